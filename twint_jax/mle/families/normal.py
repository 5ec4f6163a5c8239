"""The normal, which has no shapes, and whose fit is least squares."""

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families.tuned import ClippedZ, Discounting, Innovation
from twint_jax.special._gamma import HALF_LOG_2PI


class Normal(Innovation, Discounting):
    mode_is_loc = True
    is_least_squares = True
    converges_quadratically = True
    usual_steps = 7

    def has_light_tails(self) -> Array:
        return jnp.asarray(True)

    def mean_and_deviation(self, coordinates: Array) -> tuple[Array, Array]:
        return jnp.zeros((), coordinates.dtype), jnp.ones((), coordinates.dtype)

    def discount(self, z: Array, coordinates: Array) -> Array:
        return jnp.ones_like(z)

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        return z.clipped * z.clipped * -0.5 + -HALF_LOG_2PI
