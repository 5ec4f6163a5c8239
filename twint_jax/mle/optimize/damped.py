"""Newton's method in a box, with the damping of Levenberg (1944) and Marquardt (1963).

Where a step fails, a multiple of a diagonal metric is added to the Hessian. That shortens the next
step and also turns it, as a curved valley needs. Neither metric depends on any coordinate's unit.
The Hessian may be an approximation, such as that of Gauss and Newton.

A run creeps when its maximum is at the end of an infinite coordinate: the value levels off as
-exp(-x) does, so each step is as long as the last. `Damping.limit` says where such a run would end.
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
_LOOSENING = 1.6  # of the tolerance in each step, once patience has run out
_LEAST_SHARE = 0.5  # of a step; one that a trust region cuts further should turn as well
_MILESTONE = 0.1  # a gain that is about half of a standard error from the peak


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
    milestone: Array  # the value when it last rose by `_MILESTONE`
    steps_at_milestone: Array


class _Proposal(NamedTuple):
    """The damped Newton step from an anchor."""

    direction: Array
    slope: Array  # along the whole of that
    allowed: Array  # the share of it that the limits on a step allow
    step: Array  # as much of it as the box and the limits allow
    target: Array  # where that ends
    expected: Array  # gain
    is_concave: Array


class _Verdict(NamedTuple):
    drops_damping: Array
    is_over: Array  # there is nothing more to gain
    is_peak: Array  # and not a saddle or a cliff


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
            milestone=zero - jnp.inf,
            steps_at_milestone=jnp.int32(0),
        )
        return state, point

    def _tolerance(self, point: Array, steps: Array) -> Array:
        """No less than what the rounding of the gradient would seem to promise."""
        noise = jnp.finfo(point.dtype).eps * self.objective.term_size(point)
        tolerance = self.settings.tolerance
        patience = self.settings.patience
        if patience is not None:
            overtime = jnp.maximum(steps - patience.strict_steps, 0).astype(point.dtype)
            tolerance = jnp.clip(patience.loosest, tolerance, tolerance * _LOOSENING**overtime)
        return jnp.maximum(tolerance, point.size * noise * noise)

    def _gain(self, state: DampedState, point: Array, derivatives: Derivatives) -> Array:
        """The last step's gain, or NaN. One too small for the values is read from the slopes."""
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

    def _proposal(self, anchor: Array, here: Derivatives, added_curvatures: Array) -> _Proposal:
        box = self.objective.box
        damped = here._replace(hessian=here.hessian - jnp.diag(added_curvatures))
        direction, is_concave = newton_direction(anchor, damped, box)
        slope = jnp.sum(here.gradient * direction)

        fraction, allowed, wall, reaches_wall = longest_stride(self.objective, anchor, direction)
        step = fraction * direction
        rise = fraction * slope
        bend = jnp.sum(here.hessian * step[:, None] * step[None])
        return _Proposal(
            direction=direction,
            slope=slope,
            allowed=allowed,
            step=step,
            target=box.clip(jnp.where(reaches_wall, wall, anchor + step)),
            expected=jnp.clip(rise + bend / 2, rise / 2, rise),
            is_concave=is_concave,
        )

    def _verdict(self, state: DampedState, proposal: _Proposal, tolerance: Array) -> _Verdict:
        """Damping may hide a gain along a valley, so it is dropped once before it is believed."""
        enough = jnp.maximum(tolerance, self.settings.rough_gain)
        little = _REAL_PROGRESS * enough
        is_damped = state.damping > 0
        drops_damping = (proposal.slope < 2 * little) & is_damped & (state.progress > little)
        has_more_to_gain = proposal.slope >= 2 * jnp.where(is_damped, tolerance, enough)

        value, gradient, _ = state.derivatives
        gains_left = jnp.where(proposal.direction == 0, 0, gradient**2 / (2 * state.metric))
        leaves_little = jnp.all(gains_left < self.settings.most_left)
        return _Verdict(
            drops_damping=drops_damping,
            is_over=~has_more_to_gain & ~drops_damping,
            is_peak=proposal.is_concave & (value > -jnp.inf) & leaves_little,
        )

    def _with_pending(self, state: DampedState, proposal: _Proposal) -> DampedState:
        """The proposal is the next step, unless it is far outside a trust region.

        Then the damping rises, and the run stays where it is for one step.
        """
        pending = state._replace(
            step=proposal.step,
            expected=proposal.expected,
            is_concave=proposal.is_concave,
            stays=jnp.asarray(False),
        )
        if not self.settings.keeps_to_limits:
            return pending
        factor = jnp.clip(proposal.allowed, *SHRINK_RANGE)
        added = _to_shorten(proposal.direction, proposal.slope, state.metric, factor)
        stays = proposal.allowed < _LEAST_SHARE
        return pending._replace(
            damping=jnp.where(stays, state.damping + added, state.damping),
            step=jnp.where(stays, 0, proposal.step),
            expected=jnp.where(stays, 0, proposal.expected),
            stays=stays,
        )

    def _after_trial(
        self, state: DampedState, point: Array, derivatives: Derivatives
    ) -> tuple[DampedState, Array]:
        """The state once the pending step is accepted or rejected; and whether it met noise."""
        gain = self._gain(state, point, derivatives)
        is_noise = self._has_crept_into_noise(state, gain)
        accepted = (gain >= _ACCEPTABLE * state.expected) & ~is_noise
        anchor, here = choose(accepted, (point, derivatives), (state.anchor, state.derivatives))
        is_milestone = here.value > state.milestone + _MILESTONE
        judged = state._replace(
            anchor=anchor,
            derivatives=here,
            metric=self._metric(anchor, here, jnp.where(accepted, _MEMORY, 1) * state.metric),
            damping=self._next_damping(state, gain),
            creep=jnp.where(is_noise, state.creep, self._creep(state, gain)),
            progress=state.progress + jnp.where(accepted, gain, 0),
            steps=state.steps + 1,
            milestone=jnp.where(is_milestone, here.value, state.milestone),
            steps_at_milestone=jnp.where(is_milestone, state.steps, state.steps_at_milestone),
        )
        return judged, is_noise

    def _is_hopeless(self, state: DampedState) -> Array:
        """Whether the run has long been crawling along a valley that may have no end."""
        if self.settings.patience is None:
            return jnp.asarray(False)
        return state.steps - state.steps_at_milestone > self.settings.patience.idle_steps

    def step(
        self, state: DampedState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[DampedState]:
        judged, is_noise = self._after_trial(state, point, derivatives)
        anchor = judged.anchor
        here = judged.derivatives
        proposal = self._proposal(anchor, here, judged.damping * judged.metric)
        verdict = self._verdict(judged, proposal, self._tolerance(point, state.steps))

        has_peaked = verdict.is_over & verdict.is_peak
        is_rash = has_peaked & jnp.logical_not(self.settings.is_short(anchor, proposal.target))
        target = jnp.where(is_rash, anchor, proposal.target)
        is_over = verdict.is_over | self._is_hopeless(judged)
        settled = has_peaked | is_noise
        if self.settings.rough_gain:  # any end will do
            settled = is_over | (state.steps >= self.steps_per_run)
            target = jnp.where(settled & ~has_peaked, anchor, target)
        last_step = jnp.where(jnp.any(judged.creep != 0), judged.creep, proposal.step)
        end = self.settings.limit(jnp.where(is_noise, anchor, target), last_step, here)

        pending = self._with_pending(judged, proposal)
        pending = pending._replace(
            damping=jnp.where(verdict.drops_damping, 0, pending.damping),
            progress=jnp.where(verdict.drops_damping, 0, pending.progress),
        )
        return Move(
            state=pending,
            point=jnp.where(pending.stays, anchor, jnp.where(settled, end, target)),
            accepted=anchor,
            value=here.value + jnp.where(is_noise | is_rash, 0, proposal.expected),
            settled=settled,
            stuck=is_over & ~settled,
        )
