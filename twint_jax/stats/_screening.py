"""A univariate family's arguments, with harmless values in place of bad ones."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._autodiff import Tangents, perturbed
from twint_jax.special._elementary import log, stored
from twint_jax.special._loops import varying_like
from twint_jax.stats._family import Univariate


class Screened(NamedTuple):
    """Parameters, with harmless values in the elements that are not `valid`."""

    valid: Array
    shapes: list[Array]
    loc: Array
    scale: Array

    def place(self, z: Array) -> Array:
        """loc + scale z, in which an infinite z has no derivative."""
        finite = jnp.isfinite(z)
        placed = self.loc + self.scale * jnp.where(finite, z, 0)
        return self.or_nan(jnp.where(finite, placed, lax.stop_gradient(z)))

    def or_nan(self, value: Array) -> Array:
        # The NaN is typed, since a family with no shapes gives constants that are not.
        return jnp.where(self.valid, value, jnp.asarray(jnp.nan, self.scale.dtype))


def screen(family: Univariate, *params: Array) -> Screened:
    *shapes, loc, scale = params
    good_shapes, shapes = family.screen(*shapes)
    good_loc = jnp.isfinite(loc)
    good_scale = (scale > 0) & (scale < jnp.inf)
    return Screened(
        valid=good_shapes & good_loc & good_scale,
        shapes=shapes,
        loc=jnp.where(good_loc, loc, 0),
        scale=jnp.where(good_scale, scale, 1),
    )


def _finite_or_zero(ratio: Array) -> tuple[Array, Array]:
    finite = jnp.abs(ratio) < jnp.inf
    return finite, jnp.where(finite, ratio, 0)


@jax.custom_jvp
def _rescaled(offset: Array, scale: Array) -> tuple[Array, Array]:
    """offset / scale and log(scale), in one shape, so that their slopes in scale share a sum."""
    ratio = offset / scale
    return ratio, varying_like(jnp.broadcast_to(log(scale), ratio.shape), ratio)


@functools.partial(_rescaled.defjvp, symbolic_zeros=True)
def _rescaled_rule(
    args: tuple[Array, Array], tangents: Tangents
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # JAX's own rule squares the scale, which overflows in extreme units.
    ratio, log_scale = _rescaled(*args)
    ratio = stored(ratio)
    _, z = _finite_or_zero(ratio)

    def per_scale(position: int) -> Array:
        if position not in perturbed(tangents):
            return jnp.zeros_like(z)
        return jnp.broadcast_to(tangents[position] * (1 / args[1]), z.shape)

    shift, stretch = per_scale(0), per_scale(1)
    return (ratio, log_scale), varying_like((shift - z * stretch, stretch), ratio)


class StandardValues(NamedTuple):
    finite: Array  # where the law is valid, and (x - loc) / scale is finite
    z: Array  # that value, or 0
    log_scale: Array


def standardise(x: Array, law: Screened) -> StandardValues:
    ratio, log_scale = _rescaled(jnp.where(law.valid, x - law.loc, jnp.inf), law.scale)
    return StandardValues(*_finite_or_zero(ratio), log_scale)
