"""The one loop that climbs a likelihood from a list of starts, with any optax optimiser.

Each series moves through its own starts at its own pace, so under `vmap` a batch takes as long as
its slowest series rather than the sum of the slowest runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from twint_jax.mle._newton import Box, newton, newton_direction
from twint_jax.mle._problem import Likelihood
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop


class Peak(NamedTuple):
    """A local maximum; `value`, the negative log-likelihood, is inf if there is none."""

    theta: Array
    value: Array
    hessian: Array


class Climb(NamedTuple):
    best: Peak
    collapsed: Array  # some run headed for a spike
    steps: Array
    finished: Array


class Plan(NamedTuple):
    """Starts, and `wanted(best, first value)`: which of them are worth a run, given the best."""

    starts: Array
    wanted: Callable[[Peak, Array], Array]


class _Move(NamedTuple):
    state: Any
    theta: Array
    value: Array  # expected there, once settled
    settled: Array
    stuck: Array


def _choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def noise(problem: Likelihood, theta: Array, value: Array) -> Array:
    """The rounding error to expect in a value of the objective."""
    size = jnp.abs(value) + problem.nobs * problem.chart.magnitude(theta[problem.body :])
    return 16 * jnp.finfo(theta.dtype).eps * size


class _Newton:
    """The default: the Newton transformation, which also says when a run is over."""

    patience = 120

    def __init__(self, problem: Likelihood, box: Box):
        self.problem, self.box, self.optimizer = problem, box, newton()
        # The last step is taken on trust, which leaves the square of this to gain. Only where
        # convergence is surely quadratic may it grow with the data.
        regular = problem.chart.family.name in ("twint", "t", "normal")
        loose = jnp.clip(1e-9 * problem.nobs, 1e-9, 1e-6) if regular else 1e-9
        floor = 1e5 * problem.nobs * jnp.finfo(problem.nobs.dtype).eps ** 2
        self.tolerance = jnp.maximum(by_precision(floor, loose, 1e-4), floor)

    def init(self, theta: Array) -> tuple[Any, Array]:
        return self.optimizer.init(theta), theta

    def step(self, state: Any, theta: Array, smoothing: Array, *derivatives: Array) -> _Move:
        problem, (value, grad, hessian) = self.problem, derivatives
        shapes = jnp.asarray(problem.chart.step_limits(theta[problem.body :]), theta.dtype)
        update, state = self.optimizer.update(
            grad,
            state,
            theta,
            value=value,
            hessian=hessian,
            box=self.box,
            limits=jnp.concatenate([problem.body_limits(theta), shapes]),
            noise=noise(problem, theta, jnp.fmin(value, state.value)),
            tolerance=self.tolerance,
        )
        landing = state.value + state.slope * state.fraction * (1 - state.fraction / 2)
        theta = self.box.clip(optax.apply_updates(theta, update))
        return _Move(state, theta, landing, state.settled, state.stuck)


class _Foreign:
    """Any other optimiser, on the mean log-likelihood. A sine folds the box into open space."""

    patience = 3000

    def __init__(self, problem: Likelihood, box: Box, optimizer: Any):
        self.problem, self.box = problem, box
        self.optimizer = optimizer.transformation
        self.bounded = jnp.isfinite(box.lower)
        self.middle = jnp.where(self.bounded, (box.lower + box.upper) / 2, 0)
        self.half = jnp.where(self.bounded, (box.upper - box.lower) / 2, 0)

    def _unfold(self, x: Array) -> tuple[Array, Array]:
        """The coordinates, and their derivative."""
        theta = jnp.where(self.bounded, self.middle + self.half * jnp.sin(x), x)
        return self.box.clip(theta), jnp.where(self.bounded, self.half * jnp.cos(x), 1)

    def init(self, theta: Array) -> tuple[Any, Array]:
        # On a bound the fold is stationary, so start just inside.
        sine = (theta - self.middle) / jnp.where(self.half > 0, self.half, 1)
        x = jnp.where(self.bounded, jnp.arcsin(jnp.clip(sine, -0.999, 0.999)), theta)
        state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), self.optimizer.init(x))
        return (state, x), self._unfold(x)[0]

    def step(self, state: Any, theta: Array, smoothing: Array, *derivatives: Array) -> _Move:
        problem, (inner, x), (value, grad, hessian) = self.problem, state, derivatives

        def mean_and_slope(x: Array) -> tuple[Array, Array]:
            theta, stretch = self._unfold(x)
            value, grad, _ = _evaluate(problem, self.box, theta, smoothing)
            return value / problem.nobs, grad * stretch / problem.nobs

        value_fn = jax.custom_vjp(lambda x: mean_and_slope(x)[0])
        value_fn.defvjp(mean_and_slope, lambda slope, cotangent: (cotangent * slope,))
        slope = grad * self._unfold(x)[1] / problem.nobs
        update, new = self.optimizer.update(
            slope, inner, x, value=value / problem.nobs, grad=slope, value_fn=value_fn
        )
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, inner)
        x = optax.apply_updates(x, update)

        # Judge by what a Newton step could still gain, counting a bound within reach as reached.
        wall = jnp.where(grad > 0, self.box.lower, self.box.upper)
        near = jnp.abs(wall - theta) < 1e-3
        direction, definite = newton_direction(
            jnp.where(near, wall, theta), grad, hessian, self.box
        )
        settled = definite & (
            -jnp.sum(grad * direction) < jnp.maximum(1e-4, noise(problem, theta, value))
        )
        moved = jnp.where(settled, theta, self._unfold(x)[0])
        return _Move((new, x), moved, value, settled, ~jnp.isfinite(value))


def _evaluate(problem: Likelihood, box: Box, theta: Array, smoothing: Array) -> tuple[Array, ...]:
    value, grad, hessian = problem.evaluate(theta, smoothing, problem.weights)
    free = box.lower < box.upper
    return value, jnp.where(free, grad, 0), jnp.where(free[:, None] & free[None], hessian, 0)


class _Loop(NamedTuple):
    run: Array
    theta: Array
    state: Any
    smoothing: Array
    run_steps: Array
    first_value: Array
    result: Climb


def climb(problem: Likelihood, plan: Plan, budget: Array, optimizer: Any = None) -> Climb:
    """The best regular maximum that the plan's starts lead to, within `budget` steps in all."""
    box, dtype, listed = problem.box(), plan.starts.dtype, len(plan.starts)
    rule = _Newton(problem, box) if optimizer is None else _Foreign(problem, box, optimizer)
    coarse, fine = problem.smoothing_range()
    fine, hops = (fine, problem.hops) if optimizer is None else (coarse, 0)
    starts, runs = (
        jnp.clip(plan.starts, box.lower[None], box.upper[None]),
        jnp.arange(listed + 2 * hops),
    )

    def next_run(after: Any, best: Peak, first_value: Array) -> Array:
        wanted = plan.wanted(best, first_value)
        if hops:
            on_cusp = problem.at_cusp(best.theta) & (best.value < jnp.inf)
            wanted = jnp.concatenate([wanted, jnp.full(2 * hops, on_cusp)])
        return jnp.min(jnp.where(wanted & (runs > after), runs, runs.size)).astype(jnp.int32)

    def start_of(run: Array) -> Array:
        return jnp.sum(jnp.where((runs[:listed] == run)[:, None], starts, 0), axis=0)

    def advance(s: _Loop) -> _Loop:
        derivatives = _evaluate(problem, box, s.theta, s.smoothing)
        move = rule.step(s.state, s.theta, s.smoothing, *derivatives)
        first_value = jnp.where(s.result.steps == 0, derivatives[0], s.first_value)
        # A trial point that is about to be rejected says nothing of where the run is heading.
        here = move.state.anchor if optimizer is None else s.theta
        collapsed = problem.collapsed(here) | problem.chart.spike(here[problem.body :])
        sharpen = move.settled & ~collapsed & (s.smoothing > fine)
        peaked = move.settled & ~collapsed & ~sharpen
        over = peaked | collapsed | move.stuck | (s.run_steps >= rule.patience)
        # A later run must win by more than rounding, so that equal maxima resolve the same way.
        margin = 1e-8 + noise(problem, move.theta, move.value) / 4
        better = peaked & (move.value < s.result.best.value - margin)
        best = _choose(better, Peak(move.theta, move.value, derivatives[2]), s.result.best)

        run = jnp.where(over, next_run(s.run, best, first_value), s.run)
        start, smoothing = start_of(run), s.smoothing
        if hops:
            fresh = (run == listed) | (run == listed + hops)
            hop = problem.neighbour(
                jnp.where(fresh | ~peaked, best.theta, move.theta), run < listed + hops
            )
            start = jnp.where(run >= listed, hop, start)
        if coarse > fine:
            finer = jnp.where(problem.is_sharp(move.theta), jnp.maximum(smoothing / 12, fine), fine)
            smoothing = jnp.where(sharpen, finer, smoothing)
            smoothing = jnp.where(over, jnp.where(run >= listed, fine, coarse), smoothing)
        restart = over | sharpen
        state, theta = _choose(restart, rule.init(jnp.where(over, start, move.theta)), move[:2])
        result = Climb(best, s.result.collapsed | collapsed, s.result.steps + 1, run == runs.size)
        run_steps = jnp.where(restart, 0, s.run_steps + 1)
        return _Loop(run, theta, state, smoothing.astype(dtype), run_steps, first_value, result)

    size, zero, no = starts.shape[1], jnp.int32(0), jnp.asarray(False)
    none = Peak(starts[0], jnp.asarray(jnp.inf, dtype), jnp.zeros((size, size), dtype))
    run = next_run(-1, none, none.value)
    state, theta = rule.init(start_of(run))
    result = Climb(none, no, zero, (problem.defect > 0) | (run == runs.size))
    first = _Loop(run, theta, state, jnp.asarray(coarse, dtype), zero, none.value, result)
    return while_loop(
        lambda s: ~s.result.finished & (s.result.steps < budget), advance, first
    ).result
