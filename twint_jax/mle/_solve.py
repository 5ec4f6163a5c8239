"""One series from data to answer: search, status, covariance and implicit derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle._driver import Climb, Peak
from twint_jax.mle._linalg import dot, solve_definite
from twint_jax.mle._linear import Linear
from twint_jax.mle._modal import Modal
from twint_jax.mle._problem import (
    BOUNDARY,
    DEGENERATE,
    GAUSSIAN_LIMIT,
    MAX_STEPS,
    UNFINISHED,
    Likelihood,
    Model,
    Series,
    first_defect,
)
from twint_jax.mle._scatter import Scatter
from twint_jax.mle._search import search
from twint_jax.special._arrays import by_precision
from twint_jax.special._modes import numpy_promotion


class Solution(NamedTuple):
    """Flat vectors in the order of `Model.blocks`. Correlations, unlike `cov`, cannot overflow."""

    values: Any
    stderr: Any
    correlation: Any
    loglik: Any
    nobs: Any
    status: Any
    steps: Any


def _likelihood(model: Model, series: Series) -> Likelihood:
    kind = Scatter if model.multivariate else Modal if model.via_skewness else Linear
    return kind(model, series)


def _interior(problem: Likelihood, theta: Array) -> Array:
    """The coordinates in which the maximum is a stationary point with a curvature."""
    at_lower, at_upper = problem.box().faces(theta)
    index = jnp.arange(theta.size)
    pinned = problem.at_cusp(theta) & (index < (problem.model.coefficients or problem.model.dim))
    if problem.chart.borrows_limit:  # at the normal limit no shape is identified
        pinned |= (theta[problem.body] == 0) & (index >= problem.body)
    return ~(at_lower | at_upper | pinned)


def _status(problem: Likelihood, result: Climb) -> Array:
    theta, none = result.best.theta, ~(result.best.value < jnp.inf)
    k, chart = theta[problem.body :], problem.chart
    edge = jnp.any(~_interior(problem, theta) & jnp.isnan(problem.held())) | problem.on_edge(theta)
    normal: Any = False
    if k.size and not chart.has_cusp and not problem.model.via_skewness:
        normal = (k[0] == 0) & ~chart.held[0]
        edge &= k[0] != 0
    found = first_defect(
        (~result.finished, UNFINISHED),
        (none & result.collapsed, DEGENERATE),
        (none, MAX_STEPS),
        (normal, GAUSSIAN_LIMIT),
        (edge, BOUNDARY),
    )
    return jnp.where(problem.defect > 0, problem.defect, found)


def _errors(problem: Likelihood, peak: Peak, given: Array, jacobian: Array) -> tuple[Array, Array]:
    """Standard errors and correlations: 0 for a held parameter, NaN for one on a boundary."""
    theta, model = peak.theta, problem.model
    interior = _interior(problem, theta)
    cov, least = solve_definite(peak.hessian, jnp.eye(theta.size, dtype=theta.dtype), interior)
    if model.sandwich:
        smoothing = jnp.asarray(problem.smoothing_range()[1], theta.dtype)
        scores = jax.jacrev(lambda w: problem.evaluate(theta, smoothing, w)[1])(problem.weights)
        influence = dot(cov, jnp.where(interior[:, None], scores, 0))
        cov = dot(influence * problem.weights[None], influence.T)
    line, lines = model.coefficients or model.dim, model.split(given)[0].size
    edge = model.join(
        jnp.full(lines, ~jnp.any(interior[:line]) & problem.at_cusp(theta)),
        jnp.zeros(problem.body - lines, bool),
        ~interior[problem.body :],
    )
    unknown = ~given & (edge | ~(least > 0) | problem.on_edge(theta))
    jacobian = jnp.where(~(given | edge)[:, None] & interior[None], jacobian, 0)
    cov = dot(dot(jacobian, cov), jacobian.T)
    variance = jnp.diagonal(cov)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    stderr = jnp.where(unknown, jnp.nan, jnp.where(variance > 0, deviation * problem.unit, 0))
    return stderr, cov / deviation[:, None] / deviation[None]


def _report(problem: Likelihood, series: Series, result: Climb, peak: Peak, cusp: Any) -> Solution:
    status, given = _status(problem, lax.stop_gradient(result)), ~jnp.isnan(series.fixed)
    jacobian, natural = jax.jacfwd(lambda t: (problem.natural(t),) * 2, has_aux=True)(peak.theta)
    finite = jnp.isfinite(natural)
    values = jnp.where(
        finite, problem.origin + problem.unit * jnp.where(finite, natural, 0), natural
    )
    if cusp is not None:
        place = problem.model.slices["loc"].start
        values = values.at[place].set(jnp.where(problem.at_cusp(peak.theta), cusp, values[place]))
    stderr, correlation = _errors(problem, peak, given, jacobian)
    loglik = -peak.value - problem.nobs * problem.log_unit
    numbers = (jnp.where(given, series.fixed, values), stderr, correlation, loglik)
    answered = (jnp.where(status <= BOUNDARY, number, jnp.nan) for number in numbers)
    return Solution(*answered, problem.nobs, status, result.steps)  # type: ignore[call-arg]


def _exact(problem: Likelihood, peak: Peak) -> tuple[Peak, Any]:
    """Take the last of the smoothing out of the value."""
    if not problem.chart.has_cusp:
        return peak, None
    theta, cusp = problem.snap(peak.theta)
    tiny = jnp.asarray(by_precision(theta, 1e-150, 1e-18), theta.dtype)
    return Peak(theta, problem.evaluate(theta, tiny, problem.weights)[0], peak.hessian), cusp


def solve(model: Model, series: Series, hurried: Array) -> Solution:
    """The estimate for one series, not differentiable."""
    problem = _likelihood(model, series)
    result = search(problem, series.start, hurried)
    return _report(problem, series, result, *_exact(problem, result.best))


def _stationary(model: Model, series: Series, theta: Array) -> tuple[Array, Array]:
    """The gradient and Hessian, with held coordinates read from the series."""
    problem = _likelihood(model, series)
    smoothing = jnp.asarray(problem.smoothing_range()[1], theta.dtype)
    return problem.evaluate(_placed(problem, theta), smoothing, problem.weights)[1:]


def _placed(problem: Likelihood, theta: Array) -> Array:
    """Coordinates that are held, or sit on an observation, move with the data directly."""
    held = problem.held()
    return problem.snap(jnp.where(jnp.isnan(held), theta, held))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(model: Model, series: Series, theta: Array) -> Array:
    """`theta`, with the derivatives in the data that the implicit function theorem gives it."""
    return theta


@_root.defjvp
@numpy_promotion()
def _root_rule(model: Model, args: Any, tangents: Any) -> tuple[Array, Array]:
    series, theta = args[0], _root(model, *args)
    _, drift, hessian = jax.jvp(
        lambda s: _stationary(model, s, theta), (series,), (tangents[0],), has_aux=True
    )
    interior = _interior(_likelihood(model, lax.stop_gradient(series)), lax.stop_gradient(theta))
    inverse = solve_definite(hessian, jnp.eye(theta.size, dtype=theta.dtype), interior)[0]
    # The outer select stops the NaN that an infinite shape sends back in reverse mode.
    return theta, jnp.where(interior, -dot(inverse, jnp.where(interior, drift, 0)), 0)


def solve_differentiably(model: Model, series: Series) -> Solution:
    """The estimate for one series, with derivatives in its data, weights and held values."""
    constant = lax.stop_gradient(series)
    result = search(_likelihood(model, constant), constant.start, jnp.asarray(False))
    problem = _likelihood(model, series)
    theta = _placed(problem, _root(model, series, result.best.theta))
    smoothing = jnp.asarray(problem.smoothing_range()[1], theta.dtype)
    value, _, hessian = problem.evaluate(theta, smoothing, problem.weights)
    return _report(problem, series, result, *_exact(problem, Peak(theta, value, hessian)))
