"""One series from data to answer, for any model: search, status, errors and derivatives."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle import _subnormal
from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import (
    CONVERGED,
    DEGENERATE,
    LAST_WITH_ESTIMATE,
    MAX_STEPS,
    UNFINISHED,
    first_status,
)
from twint_jax.mle.models.interface.abilities import DefersCovariance, SolvesItself
from twint_jax.mle.models.interface.likelihood import Effort, Likelihood
from twint_jax.mle.models.interface.model import Model, Problem
from twint_jax.mle.models.interface.rows import Series
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.optimize import covariance, dependence
from twint_jax.mle.optimize.implicit import stationary_point
from twint_jax.mle.optimize.objective import (
    Box,
    Derivatives,
    Peak,
    Point,
    Search,
    flatten,
    unflatten,
)
from twint_jax.mle.optimize.user_optimizer import UserOptimizer


@dataclass(frozen=True)
class Settings:
    """How a model is fitted."""

    cov_type: str = "observed"  # or "sandwich", "cluster" or "hac"
    lags: int = 0
    is_sampled: bool = False  # the weights are no counts, and have been scaled to a mean of 1
    optimizer: UserOptimizer | None = None
    start_is_peak: bool = False  # so there is no search, and only the errors are wanted


def _problem(model: Model, given: Series[Array]) -> Problem:
    series, log_gain = _subnormal.magnified(model, given)
    vectors = series.fixed, series.start, series.lower, series.upper
    fixed, start, lower, upper = jax.tree.map(model.layout.unflatten, vectors)
    bounds = None if lower is None else Box(lower, upper)
    return Problem(series.data, fixed, start, bounds, log_gain, series.prior)


def _likelihood(model: Model, problem: Problem) -> Likelihood:
    likelihood = model.likelihood(problem)
    units = likelihood.units
    coordinates_a_row = math.prod(problem.data.y.shape[1:])
    log_jacobian = units.log_jacobian - coordinates_a_row * problem.log_gain
    return dataclasses.replace(likelihood, units=units._replace(log_jacobian=log_jacobian))


def _search(
    model: Model, likelihood: Likelihood[Point], start: Parameters | None, effort: Effort
) -> Search[Point]:
    if start is None or model.holds_function:  # which has built its starts from the user's
        return likelihood.search(None, effort)
    return likelihood.search(likelihood.units.to_standard(start), effort)


def _status(likelihood: Likelihood[Point], search: Search[Point]) -> Array:
    at_peak = likelihood.status_at(search.best)
    return first_status(
        (likelihood.defect != CONVERGED, likelihood.defect),
        (~search.finished, UNFINISHED),
        (~search.best.exists & search.diverged, DEGENERATE),
        (search.best.exists | (at_peak == DEGENERATE), at_peak),
        (True, MAX_STEPS),
    )


def _covariance(
    likelihood: Likelihood[Point], peak: Peak[Point], settings: Settings
) -> covariance.Covariance:
    """The covariance of the coordinates."""
    interior = likelihood.interior(peak.point)
    observed = covariance.inverse_curvature(peak.hessian, interior)
    if settings.cov_type == "observed":
        return observed

    weights = likelihood.rows.weights
    scores = likelihood.scores(peak.point)
    if settings.cov_type == "sandwich":
        factors = weights * weights if settings.is_sampled else weights
        return covariance.sandwich(observed, scores, factors, interior)
    clusters = likelihood.rows.clusters
    if clusters is None:
        sums = dependence.by_lags(scores * weights, settings.lags)
    else:
        sums = dependence.by_cluster(scores * weights, weights, clusters)
    factors = jnp.full_like(sums.columns[0], sums.factor)
    robust = covariance.sandwich(observed, sums.columns, factors, interior)
    return robust._replace(is_definite=robust.is_definite & ~jnp.isnan(sums.factor))


def _errors(
    model: Model,
    likelihood: Likelihood[Point],
    peak: Peak[Point],
    held: Array,
    settings: Settings,
) -> tuple[Array, Array]:
    """Standard errors, 0 if a parameter is held and NaN on a boundary; and `Solution.root`."""
    layout = model.layout
    on_edge = layout.flatten_given(likelihood.parameters_on_edge(peak.point), jnp.asarray(False))

    def flat_parameters(coordinates: Array) -> Array:
        return layout.flatten(likelihood.parameters(unflatten(coordinates, peak.point)))

    if isinstance(model, DefersCovariance):
        deviations = model.errors_without_covariance(likelihood, peak)
        if settings.is_sampled:
            widening = jnp.sqrt(jnp.sum(likelihood.rows.weights**2) / likelihood.rows.nobs)
            deviations = {name: widening * value for name, value in deviations.items()}
        root = jnp.zeros((0, 0), peak.value.dtype)
    else:
        of_coordinates = _covariance(likelihood, peak, settings)
        varies = ~(held | on_edge)[:, None] & likelihood.interior(peak.point)[None]
        jacobian = jnp.where(varies, jax.jacfwd(flat_parameters)(flatten(peak.point)), 0)
        deviation, root = covariance.delta_method(of_coordinates, jacobian)
        deviations = layout.unflatten(jnp.where(of_coordinates.is_definite, deviation, jnp.nan))

    stderr = layout.flatten(likelihood.units.errors_to_data(deviations))
    return jnp.where(held, 0, jnp.where(on_edge, jnp.nan, stderr)), root


def _report(
    model: Model,
    likelihood: Likelihood[Point],
    search: Search[Point],
    peak: Peak[Point],
    problem: Problem,
    settings: Settings,
) -> Solution[Array]:
    status = _status(likelihood, search)
    peak = likelihood.without_smoothing(peak)
    fixed = model.layout.flatten(problem.fixed)
    held = ~jnp.isnan(fixed)
    rebased, rebased_peak = likelihood.for_errors(peak)
    stderr, root = _errors(model, rebased, rebased_peak, held, settings)
    values = jnp.where(held, fixed, model.layout.flatten(likelihood.estimates(peak.point)))
    loglik = peak.value - likelihood.log_jacobian()
    return Solution(
        values=values,
        stderr=stderr,
        root=root,
        loglik=loglik,
        nobs=likelihood.rows.nobs,
        status=status,
        steps=search.steps,
        details=rebased.details(rebased_peak.point),
    )


def _finished(
    model: Model, settings: Settings, problem: Problem, solution: Solution[Array]
) -> Solution[Array]:
    """In the data's units, and with NaN where there is no estimate."""

    def if_estimated(number: Array) -> Array:
        return jnp.where(solution.status <= LAST_WITH_ESTIMATE, number, jnp.nan)

    return solution._replace(
        values=if_estimated(_subnormal.restored(model, solution.values, problem.log_gain)),
        stderr=if_estimated(_subnormal.restored(model, solution.stderr, problem.log_gain)),
        root=if_estimated(solution.root),
        loglik=if_estimated(solution.loglik),
        nobs=jnp.round(solution.nobs) if settings.is_sampled else solution.nobs,
    )


def _given_peak(likelihood: Likelihood[Point], estimates: Parameters) -> Search[Point]:
    usual = jax.tree.map(lambda listed: listed[0], likelihood.starts().points)
    standard = likelihood.units.to_standard(estimates)
    coordinates = flatten(likelihood.coordinates(standard, usual))
    return Search.before_any_step(_peak_at(likelihood, coordinates))


def _error_kind(settings: Settings, series: Series[Array]) -> ErrorKind:
    kind = ErrorKind(settings.cov_type, settings.lags, series.data.clusters, settings.is_sampled)
    if series.error_kind is None:
        return kind
    cov_type, lags = series.error_kind.astype(jnp.int32)
    return kind._replace(cov_type=cov_type, lags=lags)


def solve(
    model: Model, settings: Settings, series: Series[Array], first_round: Array
) -> Solution[Array]:
    """The estimate for one series, not differentiable. `Effort` explains `first_round`."""
    problem = _problem(model, series)
    if isinstance(model, SolvesItself):
        kind = _error_kind(settings, series)
        return _finished(model, settings, problem, model.solution(problem, kind))
    likelihood = _likelihood(model, problem)
    if settings.start_is_peak and problem.start is not None:
        search = _given_peak(likelihood, problem.start)
    else:
        search = _search(model, likelihood, problem.start, Effort(settings.optimizer, first_round))
    solution = _report(model, likelihood, search, search.best, problem, settings)
    return _finished(model, settings, problem, solution)


def _derivatives_at(likelihood: Likelihood[Point], coordinates: Array) -> tuple[Point, Derivatives]:
    point = likelihood.tied_to_data(unflatten(coordinates, likelihood.held()))
    return point, likelihood.derivatives_at_peak(point, likelihood.rows.weights)


def _peak_at(likelihood: Likelihood[Point], coordinates: Array) -> Peak[Point]:
    point, derivatives = _derivatives_at(likelihood, coordinates)
    return Peak(point=point, value=derivatives.value, hessian=derivatives.hessian)


def _evaluate(model: Model, problem: Problem, coordinates: Array) -> Derivatives:
    _, derivatives = _derivatives_at(model.likelihood(problem), coordinates)
    return derivatives


def solve_differentiably(
    model: Model, settings: Settings, series: Series[Array]
) -> Solution[Array]:
    """The estimate for one series, with derivatives in its data, weights and held values."""
    problem = _problem(model, series)
    constant_problem = lax.stop_gradient(problem)
    constant = model.likelihood(constant_problem)
    effort = Effort(settings.optimizer, first_round=jnp.asarray(False))
    search = _search(model, constant, constant_problem.start, effort)

    found = search.best.point
    evaluate = functools.partial(_evaluate, model)
    coordinates = stationary_point(evaluate, problem, flatten(found), constant.interior(found))
    likelihood = _likelihood(model, problem)
    peak = _peak_at(likelihood, coordinates)
    solution = _report(model, likelihood, search, peak, problem, settings)
    return _finished(model, settings, problem, solution)
