"""The search of a likelihood with a cusp at every observation, as |z|^beta has for beta <= 1.

|z| is smoothed to sqrt(z^2 + smoothing^2), and the smoothing is withdrawn in stages. Each
observation is then a local peak for the location, so those beside the best are tried too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision

FIRST_SMOOTHING = 0.03  # in scales
_SHARPENING = 12  # from one stage to the next; with more, Newton's method overshoots the cusp
_NEARLY_SMOOTH_POWER = 1.5  # above this, the smoothing can go in one stage
_NEIGHBOURS = 6  # observations to try on each side of the best


def last_smoothing(like: Array) -> float:
    return by_precision(like, 1e-8, 1e-4)


def no_smoothing(like: Array) -> float:
    """The least smoothing whose square is above zero."""
    return by_precision(like, 1e-150, 1e-18)


@dataclass(frozen=True)
class Cusps:
    power: str  # the name of the shape that is beta
    log_power: Callable[[Array], Array]  # log beta, from the shape coordinates

    neighbour_runs = 2 * _NEIGHBOURS  # upwards from the best observation, and then downwards

    def are_present(self, coordinates: Array) -> Array:
        return self.log_power(coordinates) <= 0

    def next_smoothing(self, coordinates: Array, smoothing: Array) -> Array:
        last = last_smoothing(smoothing)
        is_sharp = self.log_power(coordinates) < math.log(_NEARLY_SMOOTH_POWER)
        return jnp.where(is_sharp, jnp.maximum(smoothing / _SHARPENING, last), last)

    def nearest(self, y: Array, weights: Array, location: Array) -> Array:
        """The index of the observation whose cusp `location` is on."""
        return jnp.argmin(jnp.where(weights > 0, jnp.abs(y - location), jnp.inf))

    def sets_out_from_best(self, run: Array) -> Array:
        """Whether this run is the first on its side. Any other carries on from the one before."""
        return (run == 0) | (run == _NEIGHBOURS)

    def neighbour(self, run: Array, y: Array, weights: Array, location: Array) -> Array:
        """The next observation on this run's side of `location`, or `location` if there is none."""
        upward = run < _NEIGHBOURS
        gap = jnp.where(upward, y - location, location - y)
        is_beyond = (gap > 10 * last_smoothing(y)) & (weights > 0)
        step = jnp.min(jnp.where(is_beyond, gap, jnp.inf))
        return location + jnp.where(step < jnp.inf, jnp.where(upward, step, -step), 0)
