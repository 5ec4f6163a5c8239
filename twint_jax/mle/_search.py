"""Where to start, and when more starts are worth their cost."""

import copy
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle._charts import CHARTS, Start, Twin
from twint_jax.mle._driver import Climb, Peak, Plan, climb, noise
from twint_jax.mle._modal import Modal
from twint_jax.mle._problem import Likelihood, Model

# Below this many observations, a second maximum is common enough to try every start always.
SMALL_SAMPLE = 200
SMALL_SKEW_SAMPLE = 400

_UNLIMITED = 2**30


def worth_hurrying(model: Model, length: int) -> bool:
    """Whether most series of this length are done within the steps of a hurried search."""
    return length >= (SMALL_SKEW_SAMPLE if CHARTS[model.family].nests_twin else SMALL_SAMPLE)


def _points(problem: Likelihood, bodies: list[Array], starts: list[Start]) -> Array:
    """Coordinates of starts, built as one batch so that they compile as one."""
    dtype = bodies[0].dtype
    shapes, moves, factors = (jnp.asarray(part, dtype) for part in zip(*starts))

    def point(body: Array, shapes: Array, move: Array, factor: Array) -> Array:
        return jnp.concatenate(
            [problem.moved(body, move, factor), problem.chart_coordinates(shapes)]
        )

    return jax.vmap(point)(jnp.stack(bodies), shapes, moves, factors)


def _symmetric_plan(problem: Likelihood) -> tuple[Plan, Any]:
    """One start from the moments. If its end is odd, light, heavy and off-centre ones too."""
    guess, like = problem.guess, problem.chart.with_df
    resistant = [(guess.df, 0.0, 1.0), (0.8, 0.0, 0.4), (1.0, 0.7, 0.3), (1.0, -0.7, 0.3)]
    resistant += [(2.5, 0.0, 0.8), (0.4, 0.0, 0.08)]
    plain = [(math.inf, 0.0, 1.0), (5.0, 0.0, 0.85)]
    if not problem.held_shapes.size:
        resistant, plain = [], plain[:1]
    if problem.model.multivariate:
        resistant, plain = resistant[:2], plain[:1]
    bodies = [guess.resistant] * len(resistant) + [guess.least_squares] * len(plain)
    starts = _points(problem, bodies, [(like(df), *rest) for df, *rest in resistant + plain])  # type: ignore[misc]
    index = jnp.arange(len(starts))
    from_plain = index >= len(resistant)
    useful = ~(from_plain & guess.wild) | jnp.any(problem.chart.held) | (not resistant)
    always = (index == 0) | (from_plain & (problem.model.coefficients > 0))

    def doubtful(best: Peak, first_value: Array) -> Array:
        if not resistant:
            return jnp.asarray(False)
        df = problem.chart.shapes(best.theta[problem.body :])[0]
        far = ~(jnp.abs(first_value - best.value) < 0.05 * problem.nobs)
        return guess.unusual | (problem.nobs < SMALL_SAMPLE) | far | (df < 1.2)

    return Plan(starts, lambda *so_far: useful & (always | doubtful(*so_far))), doubtful


def _twin_of(problem: Likelihood) -> Likelihood:
    """The same series under the twin-t that the family nests."""
    twin, names = copy.copy(problem), problem.model.shape_names
    df = problem.held_shapes[:1]
    if "df" not in names:  # of these, only a held light-tailed limit carries over
        df = jnp.where(jnp.isinf(problem.held_shapes[-1:]), jnp.inf, jnp.nan).astype(df.dtype)
    twin.held_shapes, twin.chart, twin.hops = df, problem.chart_for(Twin, df), 0
    twin.model = dataclasses.replace(problem.model, loc_anchored=False)
    return twin


def _nested_plan(problem: Likelihood, twin: Peak, df: Array, doubtful: Array) -> Plan:
    """The twin-t's fit first, so that the richer family cannot score below it."""
    chart, found = problem.chart, twin.value < jnp.inf
    body = jnp.where(found, twin.theta[: problem.body], problem.guess.resistant)
    listed = chart.starts(jnp.where(found, df, problem.guess.df))
    # A second round starts from the data's own summary, in case the twin-t sat on one cluster.
    wide = chart.starts(jnp.asarray(4.0, body.dtype))[:3]
    bodies = [body] * len(listed) + [problem.guess.least_squares] * len(wide)
    starts = _points(problem, bodies, listed + wide)
    index = jnp.arange(len(starts))
    useful = (index < len(listed)) | (~problem.guess.wild & doubtful)
    if chart.borrows_limit:
        useful &= ~jnp.isinf(problem.held_shapes[0])

    def wanted(best: Peak, first_value: Array) -> Array:
        far = ~(jnp.abs(first_value - best.value) < 0.012 * problem.nobs)
        more = doubtful | far | (problem.nobs < SMALL_SKEW_SAMPLE)
        return useful & ((index < chart.usual_runs) | more)

    return Plan(starts, wanted)


def _with_user_start(problem: Likelihood, plan: Plan, start: Array | None) -> Plan:
    if start is None:
        return plan
    line, spread, shapes = problem.model.split((start - problem.origin) / problem.unit)
    own, box = plan.starts[0], problem.box()
    usual = jnp.asarray(problem.chart.shapes(own[problem.body :]), own.dtype)
    k = problem.chart_coordinates(jnp.where(jnp.isnan(shapes), usual, shapes))
    k = jnp.clip(k, box.lower[problem.body :], box.upper[problem.body :])
    theta = jnp.concatenate([problem.body_coordinates(line, spread, k), k])
    starts = jnp.concatenate([plan.starts, jnp.where(jnp.isfinite(theta), theta, own)[None]])
    return Plan(starts, lambda *so_far: jnp.append(plan.wanted(*so_far), True))


def _run(problem: Likelihood, plan: Plan, hurried: Array, optimizer: Any) -> Climb:
    if optimizer is None:
        runs = 3 if problem.model.coefficients else 1
        return climb(
            problem, plan, jnp.where(hurried, runs * problem.chart.usual_steps, _UNLIMITED)
        )
    # The user's optimiser finds the maximum; Newton adds the last digits and the curvature.
    rough = climb(problem, plan, jnp.asarray(_UNLIMITED), optimizer)
    last = Plan(rough.best.theta[None], lambda *_: (rough.best.value < jnp.inf)[None])
    exact = climb(problem, last, jnp.asarray(_UNLIMITED))
    return exact._replace(
        collapsed=rough.collapsed | exact.collapsed, steps=rough.steps + exact.steps
    )


def _gaussian_peak(problem: Likelihood, twin: Peak) -> Peak:
    """The twin-t's fit at df = inf, in a chart whose own runs can only approach that limit."""
    k = problem.chart_coordinates(problem.chart.with_df(math.inf))
    body = twin.hessian[: problem.body, : problem.body]
    return Peak(jnp.concatenate([twin.theta[: problem.body], k]), twin.value, jnp.pad(body, (0, 2)))


def search(problem: Likelihood, start: Array | None, hurried: Array) -> Climb:
    """The best regular maximum. When `hurried`, give up on a series that needs unusual effort."""
    chart, optimizer = problem.chart, problem.model.optimizer
    if isinstance(problem, Modal):
        points = [jnp.append(body, math.log(df)) for body, df in problem.starts()]
        plan = Plan(jnp.stack(points), lambda *_: jnp.ones(len(points), bool))
        return _run(problem, _with_user_start(problem, plan, start), jnp.asarray(False), optimizer)
    if not chart.nests_twin:
        plan = _with_user_start(problem, _symmetric_plan(problem)[0], start)
        return _run(problem, plan, hurried, optimizer)

    twin = _twin_of(problem)
    plan, doubtful = _symmetric_plan(twin)
    nested = _run(twin, plan, hurried, None)
    peak, df = nested.best, twin.chart.shapes(nested.best.theta[problem.body :])[0]
    plan = _nested_plan(problem, peak, df, doubtful(peak, peak.value))
    result = _run(problem, _with_user_start(problem, plan, start), hurried, optimizer)

    best, slack = result.best, 1e-7 + noise(problem, result.best.theta, peak.value)
    if chart.borrows_limit:
        limit = _gaussian_peak(problem, peak)
        reachable = jnp.isinf(df) & jnp.all(limit.theta[problem.body :][: chart.roots] == 0)  # type: ignore[attr-defined]
        take = reachable & (peak.value < best.value + slack)
        best = jax.tree.map(lambda a, b: jnp.where(take, a, b), limit, best)
    # If the ascent from the twin-t led to a spike, a lower maximum elsewhere is not an answer.
    comparable = ~jnp.any(chart.held) & (not problem.model.scale_anchored)
    below = comparable & (best.value > peak.value + 10 * slack)
    best = best._replace(value=jnp.where(below, jnp.inf, best.value))
    return Climb(
        best, result.collapsed, nested.steps + result.steps, nested.finished & result.finished
    )
