"""The one loop that climbs an objective from a list of starts.

A run is the climb from one start. Each problem moves through its own runs at its own pace, so under
`vmap` a batch takes as long as its slowest member, rather than the sum of the slowest runs.
"""

import dataclasses
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.damped import Damped
from twint_jax.mle.optimize.newton import Newton
from twint_jax.mle.optimize.objective import (
    Derivatives,
    Move,
    Objective,
    Peak,
    Point,
    Search,
    Starts,
    choose,
    flatten,
    unflatten,
)
from twint_jax.mle.optimize.optax_rule import OptaxRule
from twint_jax.mle.optimize.secant import Secant
from twint_jax.mle.optimize.user_optimizer import UserOptimizer
from twint_jax.special._loops import while_loop

State = TypeVar("State")

UNLIMITED = 2**30  # as a budget of steps; each run has a limit of its own, so the loop still ends
_WINNING_MARGIN = 1e-8  # a later run must win by this, so that equal peaks resolve the same way
_OPTIMISM = 4  # a run is allowed this many times the gain that its next step expects
_CLEAR_DEFEAT = 0.01
_SAME_PEAK = 0.1  # standard errors; and in the coordinates too, in case the peak is flat


class StepRule(Protocol[State]):
    """How a run moves. The loop never asks which rule it has."""

    @property
    def steps_per_run(self) -> int: ...

    def begin(self, point: Array) -> tuple[State, Array]: ...

    def step(
        self, state: State, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[State]: ...


class _Progress(NamedTuple, Generic[State]):
    run: Array  # the listed starts are numbered first, and then any follow-ups
    point: Array
    rule_state: State
    level: Array  # of smoothing
    steps_in_run: Array
    first_value: Array
    search: Search[Array]


@dataclass(frozen=True)
class _Runs(Generic[State]):
    """A search on flattened points."""

    objective: Objective[Array]
    starts: Starts[Array]
    rule: StepRule[State]
    first_level: float
    last_level: float

    @property
    def listed(self) -> int:
        return len(self.starts.points)

    @property
    def total(self) -> int:
        follow_ups = self.objective.follow_ups
        return self.listed + (0 if follow_ups is None else follow_ups.runs)

    def next_run(self, after: Array | int, best: Peak[Array], first_value: Array) -> Array:
        """The number of the next run that is wanted, or `total` if there is none."""
        wanted = self.starts.wanted(best, first_value)
        follow_ups = self.objective.follow_ups
        if follow_ups is not None:
            follow = best.exists & follow_ups.wanted(best.point)
            wanted = jnp.concatenate([wanted, jnp.full(follow_ups.runs, follow)])
        runs = jnp.arange(self.total)
        return jnp.min(jnp.where(wanted & (runs > after), runs, self.total)).astype(jnp.int32)

    def listed_start(self, run: Array) -> Array:
        # A masked sum, since under `vmap` an index would become a slow gather.
        is_own = jnp.arange(self.listed) == run
        return jnp.sum(jnp.where(is_own[:, None], self.starts.points, 0), axis=0)

    def start_of(self, run: Array, best: Array, latest: Array) -> Array:
        if self.objective.follow_ups is None:
            return self.listed_start(run)
        follow_up = self.objective.follow_ups.start(run - self.listed, best, latest)
        return jnp.where(run >= self.listed, follow_up, self.listed_start(run))

    def is_outclassed(self, now: _Progress[State], value: Array, expected: Array) -> Array:
        """Whether a follow-up, which begins beside its peak, is plainly not going to win."""
        if self.objective.follow_ups is None:
            return jnp.asarray(False)
        at_most = value + _OPTIMISM * jnp.abs(expected - value)
        return (now.run >= self.listed) & (at_most < now.search.best.value - _CLEAR_DEFEAT)

    def is_repeating(self, now: _Progress[State], following: Array) -> Array:
        """Whether a run is about to land on the best peak, which another has already climbed."""
        best = now.search.best
        offset = jnp.abs(following - best.point)
        distance = jnp.sum(jnp.abs(best.hessian) * offset[:, None] * offset[None])
        is_near = (distance < _SAME_PEAK**2) & (jnp.sum(offset) < _SAME_PEAK)
        return best.exists & is_near & (now.run < self.listed)

    def begin(self) -> _Progress[State]:
        _, size = self.starts.points.shape
        dtype = self.starts.points.dtype
        no_peak = Peak(
            point=self.starts.points[0],
            value=jnp.asarray(-jnp.inf, dtype),
            hessian=jnp.zeros((size, size), dtype),
        )
        run = self.next_run(-1, no_peak, no_peak.value)
        rule_state, point = self.rule.begin(self.listed_start(run))
        return _Progress(
            run=run,
            point=point,
            rule_state=rule_state,
            level=jnp.asarray(self.first_level, dtype),
            steps_in_run=jnp.int32(0),
            first_value=no_peak.value,
            search=Search.before_any_step(no_peak, finished=run == self.total),
        )

    def advance(self, now: _Progress[State]) -> _Progress[State]:
        """Take one step; and if that ends a run or a level of smoothing, set up the next."""
        derivatives = self.objective.evaluate(now.point, now.level)
        move = self.rule.step(now.rule_state, now.point, now.level, derivatives)
        first_value = jnp.where(now.search.steps == 0, derivatives.value, now.first_value)

        diverging = self.objective.diverging(move.accepted)
        level_is_done = move.settled & ~diverging & (now.level > self.last_level)
        peaked = move.settled & ~diverging & ~level_is_done
        out_of_steps = now.steps_in_run >= self.rule.steps_per_run
        outclassed = self.is_outclassed(now, derivatives.value, move.value)
        pointless = outclassed | self.is_repeating(now, move.point)
        run_is_over = peaked | diverging | move.stuck | out_of_steps | pointless

        margin = _WINNING_MARGIN + self.objective.rounding(move.point, move.value) / 4
        wins = peaked & (move.value > now.search.best.value + margin)
        found = Peak(point=move.point, value=move.value, hessian=derivatives.hessian)
        best = choose(wins, found, now.search.best)

        run = jnp.where(run_is_over, self.next_run(now.run, best, first_value), now.run)
        latest = jnp.where(peaked, move.point, jnp.where(outclassed, now.point, best.point))
        start = jnp.where(run_is_over, self.start_of(run, best.point, latest), move.point)
        restarting = run_is_over | level_is_done
        rule_state, point = choose(restarting, self.rule.begin(start), (move.state, move.point))

        level = now.level
        if self.objective.continuation is not None and self.first_level > self.last_level:
            following = self.objective.continuation.following(move.point, level)
            # A follow-up begins beside a peak of the sharpest objective, and stays on that one.
            fresh = jnp.where(run >= self.listed, self.last_level, self.first_level)
            level = jnp.where(run_is_over, fresh, jnp.where(level_is_done, following, level))

        search = Search(
            best=best,
            diverged=now.search.diverged | diverging,
            finished=run == self.total,
            steps=now.search.steps + 1,
        )
        return _Progress(
            run=run,
            point=point,
            rule_state=rule_state,
            level=level.astype(now.level.dtype),
            steps_in_run=jnp.where(restarting, 0, now.steps_in_run + 1),
            first_value=first_value,
            search=search,
        )

    def complete(self, step_budget: Array | int) -> Search[Array]:
        def unfinished(now: _Progress[State]) -> Array:
            return ~now.search.finished & (now.search.steps < step_budget)

        return while_loop(unfinished, self.advance, self.begin()).search


def _levels(objective: Objective[Array]) -> tuple[float, float]:
    continuation = objective.continuation
    return (0.0, 0.0) if continuation is None else (continuation.first, continuation.last)


def _own_rule(objective: Objective[Array]) -> StepRule:
    if objective.has_kinks:
        return Secant(objective)
    return Newton(objective) if objective.damping is None else Damped(objective, objective.damping)


def _by_own_rule(
    objective: Objective[Array], starts: Starts[Array], step_budget: Array | int
) -> Search[Array]:
    return _Runs(objective, starts, _own_rule(objective), *_levels(objective)).complete(step_budget)


def _by_user_optimizer(
    objective: Objective[Array], starts: Starts[Array], optimizer: UserOptimizer
) -> Search[Array]:
    """The user's optimiser finds the smoothest objective's peak, and Newton's method the rest."""
    smoothest, _ = _levels(objective)
    rule = OptaxRule(objective, optimizer.transformation)
    listed_only = dataclasses.replace(objective, follow_ups=None)
    rough = _Runs(listed_only, starts, rule, smoothest, smoothest).complete(UNLIMITED)

    from_there = Starts(rough.best.point[None], lambda best, first_value: rough.best.exists[None])
    exact = _by_own_rule(objective, from_there, UNLIMITED)
    return exact._replace(diverged=rough.diverged | exact.diverged, steps=rough.steps + exact.steps)


def maximize(
    objective: Objective[Point],
    starts: Starts[Point],
    *,
    optimizer: UserOptimizer | None = None,
    step_budget: Array | int = UNLIMITED,
) -> Search[Point]:
    """The best peak that the wanted starts lead to. A run that diverges yields none.

    `step_budget` limits Newton's steps over all runs. A user's `optimizer` has no such limit.
    """

    def named(peak: Peak[Array]) -> Peak[Point]:
        point = unflatten(peak.point, objective.box.lower)
        return Peak(point=point, value=peak.value, hessian=peak.hessian)

    on_vectors = objective.on_vectors()
    lower, upper = on_vectors.box
    vector_starts: Starts[Array] = Starts(
        points=jnp.clip(jax.vmap(flatten)(starts.points), lower[None], upper[None]),
        wanted=lambda best, first_value: starts.wanted(named(best), first_value),
    )
    if optimizer is None:
        search = _by_own_rule(on_vectors, vector_starts, step_budget)
    else:
        search = _by_user_optimizer(on_vectors, vector_starts, optimizer)
    return Search(named(search.best), search.diverged, search.finished, search.steps)
