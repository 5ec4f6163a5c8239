"""Newton's method in a box, with the damping of Levenberg (1944) and Marquardt (1963).

Where a step fails, a multiple of a diagonal metric is added to the Hessian. That shortens the next
step and also turns it, as a curved valley needs. Neither metric depends on any coordinate's unit.
The Hessian may be an approximation, such as that of Gauss and Newton.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.newton import (
    SHRINK_RANGE,
    backtracking_factor,
    longest_stride,
    newton_direction,
)
from twint_jax.mle.optimize.objective import Damping, Derivatives, Move, Objective, choose

# Shares of the expected gain, the usual ones for a trust region.
_ACCEPTABLE = 1e-4
_POOR = 0.25
_GOOD = 0.75

_RELAXATION = 3  # what a good step divides the damping by
_LEAST_RISE = 2  # and the least that a poor one multiplies it by
_LEAST_IF_CONVEX = 0.3  # the least after a poor step that was taken without a peak to aim at
_MEMORY = 0.7  # the share of a past curvature that is kept for a step, in case it is vanishing
_CREEPING_GAIN = (1.1, 1.45)  # over what was expected; for -exp(-x) it is 2 - 2 / e
_MOST_NOISE = 1e-3  # in a value
_REAL_PROGRESS = 100  # tolerances
# Where no step helps, as at a kink or in a function's own noise, the point is taken for a peak if
# no coordinate alone could seem to gain more than this.
_MOST_LEFT = 0.5


class DampedState(NamedTuple):
    """The last accepted point, and the step that is pending from it."""

    anchor: Array
    derivatives: Derivatives  # at the anchor
    metric: Array  # what the damping multiplies
    damping: Array
    step: Array
    expected: Array  # gain
    is_concave: Array  # with the damping
    stays: Array  # no step is pending, since the damping had to rise first
    creep: Array  # a step that seemed to be on its way to a limit, or 0
    progress: Array  # gained since the damping was last dropped
    steps: Array


def _to_shorten(step: Array, slope: Array, metric: Array, factor: Array) -> Array:
    """The further damping that would have shortened a step by this factor."""
    length = jnp.sum(metric * step * step)
    return jnp.where(length > 0, slope / length, 0) * (1 / factor - 1)


@dataclass(frozen=True)
class Damped:
    """A step rule with the methods of `Newton`."""

    objective: Objective[Array]
    settings: Damping

    @property
    def steps_per_run(self) -> int:
        return self.objective.newton_steps

    def begin(self, point: Array) -> tuple[DampedState, Array]:
        zero = jnp.zeros((), point.dtype)
        zeros = jnp.zeros_like(point)
        state = DampedState(
            anchor=point,
            derivatives=Derivatives(zero - jnp.inf, zeros, jnp.diag(zeros)),
            metric=zeros,
            damping=zero,
            step=zeros,
            expected=zero,
            is_concave=jnp.asarray(True),
            stays=jnp.asarray(False),
            creep=zeros,
            progress=zero + jnp.inf,
            steps=jnp.int32(0),
        )
        return state, point

    def _tolerance(self, point: Array) -> Array:
        """No less than what the rounding of the gradient would seem to promise."""
        noise = jnp.finfo(point.dtype).eps * self.objective.term_size(point)
        return jnp.maximum(self.settings.tolerance, point.size * noise * noise)

    def _gain(self, state: DampedState, point: Array, derivatives: Derivatives) -> Array:
        """Of the step just taken, or NaN. One too small for the values is read from the slopes."""
        value, gradient, hessian = derivatives
        change = value - state.derivatives.value
        rounding = self.objective.rounding(point, jnp.fmax(value, state.derivatives.value))
        by_slopes = jnp.sum((state.derivatives.gradient + gradient) * state.step) / 2
        is_lost = (jnp.abs(change) < rounding) & (state.expected < rounding)
        finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(hessian))
        return jnp.where(finite, jnp.where(is_lost, by_slopes, change), jnp.nan)

    def _heads_for_limit(self, state: DampedState, step: Array) -> Array:
        return jnp.any(self.settings.limit(state.anchor, step, state.derivatives) != state.anchor)

    def _has_crept_into_noise(self, state: DampedState, gain: Array) -> Array:
        """Towards a limit a function may lose its digits, as a t's does when df is in the millions.

        Until then each step gains about what it expects.
        """
        is_as_expected = jnp.abs(gain - state.expected) < state.expected / 2
        return self._heads_for_limit(state, state.creep) & ~is_as_expected

    def _creep(self, state: DampedState, gain: Array) -> Array:
        """The last step that gained as one along a vanishing exponential does, until they slow."""
        least, most = _CREEPING_GAIN
        is_typical = (gain > least * state.expected) & (gain < most * state.expected)
        earlier = jnp.where(self._heads_for_limit(state, state.step), state.creep, 0)
        return jnp.where(is_typical & state.is_concave & (gain < _MOST_NOISE), state.step, earlier)

    def _next_damping(self, state: DampedState, gain: Array) -> Array:
        """After a poor step, as much as would have shortened it to the best length."""
        slope = jnp.sum(state.derivatives.gradient * state.step)
        added = _to_shorten(state.step, slope, state.metric, backtracking_factor(slope, gain))
        raised = jnp.maximum(state.damping + added, _LEAST_RISE * state.damping)
        raised = jnp.where(state.is_concave, raised, jnp.maximum(raised, _LEAST_IF_CONVEX))
        lowered = state.damping / _RELAXATION
        kept = jnp.where(gain > _GOOD * state.expected, lowered, state.damping)
        changed = jnp.where(gain >= _POOR * state.expected, kept, raised)
        return jnp.where(state.stays, state.damping, changed)

    def _metric(self, anchor: Array, here: Derivatives, remembered: Array) -> Array:
        """Marquardt's is the Hessian's diagonal. Levenberg's is even, here in units of the limits.

        The second is slower near a peak. But far from one, it does not let a coordinate that has
        little effect run off to where it has none.
        """
        curvatures = jnp.abs(jnp.diagonal(here.hessian))
        if self.settings.keeps_to_limits:
            squares = self.objective.step_limits(anchor) ** 2
            return jnp.max(curvatures * squares) / squares
        metric = jnp.maximum(curvatures, remembered)
        return jnp.where(metric > 0, metric, here.gradient * here.gradient)

    def step(
        self, state: DampedState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[DampedState]:
        box = self.objective.box
        gain = self._gain(state, point, derivatives)
        is_noise = self._has_crept_into_noise(state, gain)
        accepted = (gain >= _ACCEPTABLE * state.expected) & ~is_noise
        damping = self._next_damping(state, gain)
        anchor, here = choose(accepted, (point, derivatives), (state.anchor, state.derivatives))
        metric = self._metric(anchor, here, jnp.where(accepted, _MEMORY, 1) * state.metric)

        damped = here._replace(hessian=here.hessian - jnp.diag(damping * metric))
        direction, concave = newton_direction(anchor, damped, box)
        fraction, wall, reaches_wall = longest_stride(self.objective, anchor, direction)
        target = box.clip(jnp.where(reaches_wall, wall, anchor + fraction * direction))
        whole_slope = jnp.sum(here.gradient * direction)
        step = fraction * direction
        slope = fraction * whole_slope
        bend = jnp.sum(here.hessian * step[:, None] * step[None])
        expected = jnp.clip(slope + bend / 2, slope / 2, slope)

        # Damping may hide a gain along a valley, so it is dropped once before it is believed.
        tolerance = self._tolerance(point)
        enough = jnp.maximum(tolerance, self.settings.rough_gain)
        progress = state.progress + jnp.where(accepted, gain, 0)
        little = _REAL_PROGRESS * enough
        releases = (whole_slope < 2 * little) & (damping > 0) & (progress > little)
        is_over = ~(whole_slope >= 2 * jnp.where(damping > 0, tolerance, enough)) & ~releases
        gains_left = jnp.where(direction == 0, 0, here.gradient**2 / (2 * metric))
        is_peak = concave & (here.value > -jnp.inf) & jnp.all(gains_left < _MOST_LEFT)
        settled = (is_over & is_peak) | is_noise
        if self.settings.rough_gain:
            settled = is_over | (state.steps >= self.steps_per_run)
            target = jnp.where(settled & ~(is_over & is_peak), anchor, target)

        stays = jnp.asarray(False)
        if self.settings.keeps_to_limits:
            allowed = jnp.min(self.objective.step_limits(anchor) / jnp.abs(direction))
            added = _to_shorten(direction, whole_slope, metric, jnp.clip(allowed, *SHRINK_RANGE))
            stays = allowed < 1
            damping = jnp.where(stays, damping + added, damping)

        creep = jnp.where(is_noise, state.creep, self._creep(state, gain))
        new = DampedState(
            anchor=anchor,
            derivatives=here,
            metric=metric,
            damping=jnp.where(releases, 0, damping),
            step=jnp.where(stays, 0, step),
            expected=jnp.where(stays, 0, expected),
            is_concave=concave,
            stays=stays,
            creep=creep,
            progress=jnp.where(releases, 0, progress),
            steps=state.steps + 1,
        )
        last_step = jnp.where(jnp.any(creep != 0), creep, step)
        end = self.settings.limit(jnp.where(is_noise, anchor, target), last_step, here)
        following = jnp.where(settled, end, target)
        return Move(
            state=new,
            point=jnp.where(stays, anchor, following),
            accepted=anchor,
            value=here.value + jnp.where(is_noise, 0, expected),
            settled=settled,
            stuck=is_over & ~settled,
        )
