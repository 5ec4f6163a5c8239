"""Coordinates for parameters that have a user's bounds, and start at a user's values.

A bounded parameter moves by the log of its distance from one bound, or the logit between two, so
that a function is never called on a bound or beyond it. An unbounded one moves in units of its
start. Every coordinate is 0 at the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.objective import Derivatives
from twint_jax.special._arrays import by_precision

_OFF_THE_BOUND = 0.01  # how far in a start on a bound is moved, as a share of a size that is known
_FAR = (100.0, 30.0)  # in float64 and float32; a coordinate this large stands for its bound
# Towards a maximum on a bound the likelihood levels off as exp(-k coordinate), so Newton's step
# stays at 1 / k. That is 1 for most, and 1/2 for the twin-t's df. At any other maximum it vanishes.
_CREEPING_STEP = 0.1
_FLAT = 1e-2  # a curvature, which puts the bound within a tenth of a standard error


class Stretch(NamedTuple):
    start: Array
    lower: Array
    upper: Array

    @staticmethod
    def around(start: Array, lower: Array, upper: Array) -> "Stretch":
        nudge = _OFF_THE_BOUND * jnp.minimum(upper - lower, jnp.where(start == 0, 1, abs(start)))
        inside = jnp.where(start <= lower, lower + nudge, start)
        return Stretch(jnp.where(start >= upper, upper - nudge, inside), lower, upper)

    @property
    def is_bounded(self) -> Array:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    @property
    def far(self) -> float:
        return by_precision(self.start, *_FAR)

    def values(self, coordinates: Array) -> Array:
        """Each is measured from the nearest of its start and its bounds, so that none cancels."""
        start, lower, upper = self
        below = jnp.where(self.is_bounded, start - lower, 1)
        above = jnp.where(self.is_bounded, upper - start, 1)
        logs = jnp.where(self.is_bounded, coordinates, 0)
        unit = jnp.minimum(below, above)
        divisor = unit / below + jnp.exp(logs) * (unit / above)
        narrowing = (unit / below + unit / above) / divisor
        from_start = start + unit * jnp.expm1(logs) / divisor
        past_lower = jnp.nan_to_num(below, posinf=0) * jnp.exp(logs) * narrowing
        short_of_upper = jnp.nan_to_num(above, posinf=0) * narrowing

        is_near_lower = jnp.isfinite(lower) & (past_lower < below / 2)
        is_near_upper = jnp.isfinite(upper) & (short_of_upper < above / 2)
        bounded = jnp.where(is_near_lower, lower + past_lower, from_start)
        bounded = jnp.where(is_near_upper, upper - short_of_upper, bounded)
        unbounded = start + coordinates * jnp.where(start == 0, 1, jnp.abs(start))
        return jnp.where(self.is_bounded, bounded, unbounded)

    def slopes(self, coordinates: Array) -> tuple[Array, Array]:
        """Each value's derivative in its coordinate, and its second derivative over that."""
        _, slope = jax.jvp(self.values, (coordinates,), (jnp.ones_like(coordinates),))
        log_odds = coordinates + jnp.log(self.start - self.lower) - jnp.log(self.upper - self.start)
        return slope, jnp.where(self.is_bounded, -jnp.tanh(log_odds / 2), 0)

    def is_on_bound(self, coordinates: Array) -> Array:
        return self.is_bounded & (jnp.abs(coordinates) >= self.far)

    def with_bounds_reached(self, coordinates: Array) -> Array:
        """`values`, with the bound itself for a coordinate that stands for one."""
        bound = jnp.where(coordinates > 0, self.upper, self.lower)
        return jnp.where(self.is_on_bound(coordinates), bound, self.values(coordinates))

    def limit(self, coordinates: Array, step: Array, derivatives: Derivatives) -> Array:
        """Where a climb that has nothing left to gain would end, if it went on for ever."""
        is_flat = jnp.abs(jnp.diagonal(derivatives.hessian)) < _FLAT
        creeps = self.is_bounded & is_flat & (step * jnp.sign(coordinates) > _CREEPING_STEP)
        return jnp.where(creeps, jnp.sign(coordinates) * self.far, coordinates)
