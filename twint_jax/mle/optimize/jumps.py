"""Tells a function of one variable that has kinks from a smooth one.

Over a short enough stretch, a smooth function's curvature explains the change in its slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.optimize.objective import choose
from twint_jax.special._loops import fori_loop

_HALVINGS = 20


class _Station(NamedTuple):
    """A place on a line, and the first two derivatives there."""

    place: Array
    slope: Array
    curvature: Array


def _unexplained(left: _Station, right: _Station) -> Array:
    """The change in the slope that the curvatures do not account for."""
    by_curvatures = (right.place - left.place) * (left.curvature + right.curvature) / 2
    gap = jnp.abs(right.slope - left.slope - by_curvatures)
    return jnp.where(jnp.isfinite(gap), gap, 0)


def jump_in_slope(along: Callable[[Array], Array], ends: Array) -> Array:
    """The jump at one of the kinks between two ends, by bisection; about 0 if there is none."""

    def slope(place: Array) -> Array:
        return jax.jvp(along, (place,), (jnp.ones_like(place),))[1]

    def probe(place: Array) -> _Station:
        return _Station(place, *jax.jvp(slope, (place,), (jnp.ones_like(place),)))

    def halved(unused: Array, pair: tuple[_Station, _Station]) -> tuple[_Station, _Station]:
        left, right = pair
        middle = probe((left.place + right.place) / 2)
        is_on_left = _unexplained(left, middle) > _unexplained(middle, right)
        return choose(is_on_left, (left, middle), (middle, right))

    left, right = map(_Station._make, zip(*lax.map(probe, ends)))
    return _unexplained(*fori_loop(_HALVINGS, halved, (left, right)))
