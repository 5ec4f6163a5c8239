"""The generalised twin-t, in one dimension or several.

Its coordinates are log beta, and the tail coordinate of the index beta gamma. If gamma is held, the
second is 1 / gamma instead, so that it stays put as beta moves.
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, only_in
from twint_jax.mle.families import radial
from twint_jax.mle.families.base import LEAST_DF, BodyFrame, NestsTwin, Start
from twint_jax.mle.families.cusps import Cusps
from twint_jax.mle.families.tuned import ClippedZ
from twint_jax.mle.families.twint import Twin, df_if_light, twin_within
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import Scalar
from twint_jax.special._elementary import positive_log

_LEAST_BETA = 0.1  # a run that gets here is collapsing onto an observation
_MOST_BETA = 100.0  # the body is then a box
_MOST_DIMENSIONS_FOR_BOXES = 5  # in more, a run from a box-like start takes hundreds of steps


def _smoothed_log_square(z: ClippedZ, smoothing: Array) -> Jet:
    """log(z^2 + smoothing^2)."""
    square = z.clipped * z.clipped + smoothing * smoothing
    log = positive_log(jnp.where(z.is_far, jnp.abs(z.unclipped), square.value))
    return square.log(log * jnp.where(z.is_far, 2, 1))


class Generalized(radial.Radial, NestsTwin):
    searched: ClassVar = {"beta": (_LEAST_BETA, _MOST_BETA), "gamma": (LEAST_DF, math.inf)}
    moderate: ClassVar = {"beta": (1.5, 3.0), "gamma": (1.5, math.inf)}
    cusps = Cusps(power="beta", log_power=lambda coordinates: coordinates[0])
    usual_steps = 16

    @property
    def _holds_gamma(self) -> Array:
        return self.held[1]

    def shapes(self, coordinates: Array) -> Array:
        log_beta, tail = coordinates
        beta = jnp.exp(log_beta)
        gamma = jnp.where(self._holds_gamma, 1 / tail, self.tail_index(tail) / beta)
        return self.vector([beta, gamma])

    def coordinates(self, shapes: Array) -> Array:
        beta, gamma = shapes
        tail = jnp.where(self._holds_gamma, 1 / gamma, self.tail_coordinate(beta * gamma))
        return self.vector([jnp.log(beta), tail])

    def bounds(self) -> tuple[Array, Array]:
        lower = self.vector([math.log(_LEAST_BETA), 0.0])
        upper = self.vector([math.log(_MOST_BETA), self.heaviest])
        return lower, upper

    def _beta_and_heaviness(self, coordinates: Array) -> tuple[Array, radial.Heaviness]:
        log_beta, tail = coordinates
        beta = jnp.exp(log_beta)
        given_gamma = self.dim * tail / (beta + self.dim * tail)
        if_held = radial.Heaviness(value=given_gamma, square=given_gamma**2)
        return beta, choose(self._holds_gamma, if_held, self.heaviness(tail))

    def frame(self, coordinates: Array) -> BodyFrame:
        beta, heaviness = self._beta_and_heaviness(coordinates)
        log_width = heaviness.log_width(beta) - coordinates[0] / beta
        return BodyFrame(log_width=log_width, shift=jnp.zeros_like(log_width))

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        return [2.0, df / 2]

    def nested_twin(self) -> Twin:
        return twin_within(self, held_df=df_if_light(self.held_shapes[1]))

    def starts_near_twin(self, df: Array) -> list[Start]:
        nested = Start(self.shapes_like_twin(df))
        pointed = Start((1.2, 2 * df), stretch=0.8)
        if self.dim > _MOST_DIMENSIONS_FOR_BOXES:
            return [nested, pointed]
        # A flat body has a peak for each set of points that it might cover.
        index = jnp.minimum(df, 4)
        flat = Start((5.0, index / 5), stretch=1.2)
        boxes = [Start((20.0, index / 20), move, stretch=1.3) for move in (0.0, -0.3, 0.3)]
        narrow_box = Start((8.0, 0.2), stretch=0.7)
        light_tailed = Start((4.0, math.inf), stretch=1.8)
        return [nested, pointed, flat, *boxes, narrow_box, light_tailed]

    def step_limits(self, coordinates: Array) -> Array:
        return self.vector([0.6, self.tail_step_limit])

    def is_spike(self, coordinates: Array) -> Array:
        log_beta, tail = coordinates
        too_pointed = ~self.held[0] & (log_beta < math.log(1.001 * _LEAST_BETA))
        return too_pointed | (~self._holds_gamma & self.is_at_heaviest(tail))

    def log_typical_square(self, coordinates: Array) -> Array:
        beta, heaviness = self._beta_and_heaviness(coordinates)
        return heaviness.log_typical_square(beta, self.dim)

    def log_density_from_log_square(self, coordinates: Array) -> Callable[[Jet], Jet]:
        def scalars(coordinates: Array) -> Sequence[Array]:
            beta, heaviness = self._beta_and_heaviness(coordinates)
            u = heaviness.u(beta, self.dim)
            return u, radial.log_height_at_centre(u, beta, self.dim), beta / 2, coordinates[0]

        u, log_height, half_beta, log_beta = self.jets_of(scalars, coordinates)
        power, _ = self.shape_variables

        def log_density(log_square: Jet) -> Jet:
            log_w = log_square * only_in(half_beta, power) - only_in(log_beta, power)
            return radial.kernel_from_log(log_w, u) + log_height

        return log_density

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        return self.log_density_from_log_square(coordinates)(_smoothed_log_square(z, smoothing))
