"""Newton's method in a box, with the damping of Levenberg (1944) and Marquardt (1963).

Where a step fails, a multiple of the Hessian's diagonal is added to it. That shortens the next step
and also turns it, as a curved valley needs, and it does not depend on any coordinate's unit. The
Hessian may be an approximation, such as that of Gauss and Newton.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.newton import backtracking_factor, longest_stride, newton_direction
from twint_jax.mle.optimize.objective import Damping, Derivatives, Move, Objective, choose

# Shares of the expected gain, the usual ones for a trust region.
_ACCEPTABLE = 1e-4
_POOR = 0.25
_GOOD = 0.75

_RELAXATION = 3  # what a good step divides the damping by
_MEMORY = 0.7  # the share of a past curvature that is kept for a step, in case it is vanishing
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
    was_released: Array  # the damping has been dropped once since the last real progress
    steps: Array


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
            was_released=jnp.asarray(False),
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

    def _next_damping(self, state: DampedState, gain: Array) -> Array:
        """After a poor step, as much as would have shortened it to the best length."""
        slope = jnp.sum(state.derivatives.gradient * state.step)
        length = jnp.sum(state.metric * state.step * state.step)
        stiffness = jnp.where(length > 0, slope / length, 0)
        raised = state.damping + stiffness * (1 / backtracking_factor(slope, gain) - 1)
        lowered = state.damping / _RELAXATION
        kept = jnp.where(gain > _GOOD * state.expected, lowered, state.damping)
        return jnp.where(gain >= _POOR * state.expected, kept, raised)

    def step(
        self, state: DampedState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[DampedState]:
        box = self.objective.box
        tolerance = self._tolerance(point)
        gain = self._gain(state, point, derivatives)
        accepted = gain >= _ACCEPTABLE * state.expected
        damping = self._next_damping(state, gain)
        anchor, here = choose(accepted, (point, derivatives), (state.anchor, state.derivatives))
        curvatures = jnp.abs(jnp.diagonal(here.hessian))
        metric = jnp.maximum(curvatures, jnp.where(accepted, _MEMORY, 1) * state.metric)
        metric = jnp.where(metric > 0, metric, here.gradient * here.gradient)

        damped = here._replace(hessian=here.hessian - jnp.diag(damping * metric))
        direction, concave = newton_direction(anchor, damped, box)
        fraction, wall, reaches_wall = longest_stride(self.objective, anchor, direction)
        target = box.clip(jnp.where(reaches_wall, wall, anchor + fraction * direction))
        step = fraction * direction
        slope = jnp.sum(here.gradient * step)
        bend = jnp.sum(here.hessian * step[:, None] * step[None])
        expected = jnp.clip(slope + bend / 2, slope / 2, slope)

        # Damping may hide a gain along a valley, so it is dropped once before it is believed.
        is_level = jnp.sum(here.gradient * direction) < 2 * tolerance
        was_released = state.was_released & ~(gain > _REAL_PROGRESS * tolerance)
        releases = is_level & (damping > 0) & ~was_released
        is_over = is_level & ~releases
        gains_left = jnp.where(direction == 0, 0, here.gradient**2 / (2 * metric))
        is_peak = concave & (here.value > -jnp.inf) & jnp.all(gains_left < _MOST_LEFT)
        settled = is_over & is_peak
        if self.settings.is_rough:
            settled = is_over | (state.steps >= self.steps_per_run)
            target = jnp.where(settled & ~is_peak, anchor, target)

        new = DampedState(
            anchor=anchor,
            derivatives=here,
            metric=metric,
            damping=jnp.where(releases, 0, damping),
            step=jnp.where(releases, 0, step),
            expected=jnp.where(releases, -1, expected),  # so that staying put is accepted
            was_released=was_released | releases,
            steps=state.steps + 1,
        )
        following = jnp.where(settled, self.settings.limit(target, here), target)
        return Move(
            state=new,
            point=jnp.where(releases, anchor, following),
            accepted=anchor,
            value=here.value + expected,
            settled=settled,
            stuck=is_over & ~settled,
        )
