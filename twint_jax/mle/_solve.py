"""One series from data to answer, for any model: search, status, errors and derivatives."""

import functools
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle import _dependence
from twint_jax.mle._status import (
    CONVERGED,
    DEGENERATE,
    LAST_WITH_ESTIMATE,
    MAX_STEPS,
    UNFINISHED,
    first_status,
)
from twint_jax.mle.models.base import Effort, Guide, Likelihood, Model
from twint_jax.mle.models.rows import Data
from twint_jax.mle.optimize import covariance
from twint_jax.mle.optimize.implicit import stationary_point
from twint_jax.mle.optimize.objective import Derivatives, Peak, Point, Search, flatten, unflatten
from twint_jax.mle.optimize.user_optimizer import UserOptimizer
from twint_jax.stats._family import Values


@dataclass(frozen=True)
class Settings:
    """How a model is fitted."""

    cov_type: str = "observed"  # or "sandwich", "cluster" or "hac"
    lags: int = 0
    optimizer: UserOptimizer | None = None
    start_is_peak: bool = False  # so there is no search, and only the errors are wanted


class Series(NamedTuple, Generic[Values]):
    """One data set, with flat vectors of the values to hold and to start from, NaN if not given."""

    data: Data[Values]
    fixed: Values
    start: Values | None = None
    lower: Values | None = None  # a guided model's bounds, so that new ones need no new program
    upper: Values | None = None


class Solution(NamedTuple, Generic[Values]):
    """Vectors are flat, in the model's layout. Correlations, unlike `cov`, cannot overflow."""

    values: Values
    stderr: Values
    correlation: Values
    loglik: Values
    nobs: Values
    status: Values
    steps: Values
    may_have_remote_rows: Values


def _likelihood(model: Model, series: Series[Array]) -> Likelihood:
    guide = Guide(start=series.start, lower=series.lower, upper=series.upper)
    return model.likelihood(series.data, model.layout.unflatten(series.fixed), guide)


def _search(
    model: Model, likelihood: Likelihood[Point], start: Array | None, effort: Effort
) -> Search[Point]:
    if start is None or model.is_guided:  # which has built its starts from the user's
        return likelihood.search(None, effort)
    return likelihood.search(likelihood.units.to_standard(model.layout.unflatten(start)), effort)


def _status(likelihood: Likelihood[Point], search: Search[Point]) -> Array:
    return first_status(
        (likelihood.defect != CONVERGED, likelihood.defect),
        (~search.finished, UNFINISHED),
        (~search.best.exists & search.diverged, DEGENERATE),
        (likelihood.has_levelled_off(search.best), DEGENERATE),
        (~search.best.exists, MAX_STEPS),
        (True, likelihood.status_at(search.best.point)),
    )


def _covariance(
    likelihood: Likelihood[Point], peak: Peak[Point], settings: Settings
) -> covariance.Covariance:
    """That of the coordinates."""
    interior = likelihood.interior(peak.point)
    observed = covariance.inverse_curvature(peak.hessian, interior)
    if settings.cov_type == "observed":
        return observed

    weights = likelihood.rows.weights
    scores = likelihood.scores(peak.point)
    if settings.cov_type == "sandwich":
        return covariance.sandwich(observed, scores, weights, interior)
    clusters = likelihood.rows.clusters
    if clusters is None:
        sums = _dependence.by_lags(scores * weights, settings.lags)
    else:
        sums = _dependence.by_cluster(scores * weights, weights, clusters)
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
    """Standard errors and correlations: 0 for a held parameter, NaN for one on a boundary."""
    layout = model.layout
    on_edge = layout.flatten_given(likelihood.parameters_on_edge(peak.point), jnp.asarray(False))

    def flat_parameters(coordinates: Array) -> Array:
        return layout.flatten(likelihood.parameters(unflatten(coordinates, peak.point)))

    if model.covariance_size:
        of_coordinates = _covariance(likelihood, peak, settings)
        varies = ~(held | on_edge)[:, None] & likelihood.interior(peak.point)[None]
        jacobian = jnp.where(varies, jax.jacfwd(flat_parameters)(flatten(peak.point)), 0)
        deviation, correlation = covariance.delta_method(of_coordinates, jacobian)
        deviations = layout.unflatten(jnp.where(of_coordinates.is_definite, deviation, jnp.nan))
    else:
        deviations = likelihood.errors_without_covariance(peak.point)
        correlation = jnp.zeros((0, 0), peak.value.dtype)

    stderr = layout.flatten(likelihood.units.errors_to_data(deviations))
    return jnp.where(held, 0, jnp.where(on_edge, jnp.nan, stderr)), correlation


def _report(
    model: Model,
    likelihood: Likelihood[Point],
    search: Search[Point],
    peak: Peak[Point],
    fixed: Array,
    settings: Settings,
) -> Solution[Array]:
    status = _status(likelihood, search)
    peak = likelihood.without_smoothing(peak)
    held = ~jnp.isnan(fixed)
    stderr, correlation = _errors(model, *likelihood.for_errors(peak), held, settings)
    values = jnp.where(held, fixed, model.layout.flatten(likelihood.estimates(peak.point)))
    loglik = peak.value - likelihood.log_jacobian()

    def if_estimated(number: Array) -> Array:
        return jnp.where(status <= LAST_WITH_ESTIMATE, number, jnp.nan)

    return Solution(
        values=if_estimated(values),
        stderr=if_estimated(stderr),
        correlation=if_estimated(correlation),
        loglik=if_estimated(loglik),
        nobs=likelihood.rows.nobs,
        status=status,
        steps=search.steps,
        may_have_remote_rows=jnp.asarray(likelihood.may_have_remote_rows),
    )


def _given_peak(model: Model, likelihood: Likelihood[Point], estimates: Array) -> Search[Point]:
    usual = jax.tree.map(lambda listed: listed[0], likelihood.starts().points)
    standard = likelihood.units.to_standard(model.layout.unflatten(estimates))
    coordinates = flatten(likelihood.coordinates(standard, usual))
    point, derivatives = _derivatives_at(likelihood, coordinates)
    return Search(
        best=Peak(point=point, value=derivatives.value, hessian=derivatives.hessian),
        diverged=jnp.asarray(False),
        finished=jnp.asarray(True),
        steps=jnp.int32(0),
    )


def solve(
    model: Model, settings: Settings, series: Series[Array], first_round: Array
) -> Solution[Array]:
    """The estimate for one series, not differentiable. `first_round` is that of `Effort`."""
    likelihood = _likelihood(model, series)
    if settings.start_is_peak and series.start is not None:
        search = _given_peak(model, likelihood, series.start)
    else:
        search = _search(model, likelihood, series.start, Effort(settings.optimizer, first_round))
    return _report(model, likelihood, search, search.best, series.fixed, settings)


def _derivatives_at(likelihood: Likelihood[Point], coordinates: Array) -> tuple[Point, Derivatives]:
    point = likelihood.tied_to_data(unflatten(coordinates, likelihood.held()))
    return point, likelihood.derivatives_at_peak(point, likelihood.rows.weights)


def _evaluate(model: Model, series: Series[Array], coordinates: Array) -> Derivatives:
    _, derivatives = _derivatives_at(_likelihood(model, series), coordinates)
    return derivatives


def solve_differentiably(
    model: Model, settings: Settings, series: Series[Array]
) -> Solution[Array]:
    """The estimate for one series, with derivatives in its data, weights and held values."""
    constant_series = lax.stop_gradient(series)
    constant = _likelihood(model, constant_series)
    effort = Effort(settings.optimizer, first_round=jnp.asarray(False))
    search = _search(model, constant, constant_series.start, effort)

    found = search.best.point
    evaluate = functools.partial(_evaluate, model)
    coordinates = stationary_point(evaluate, series, flatten(found), constant.interior(found))
    likelihood = _likelihood(model, series)
    point, derivatives = _derivatives_at(likelihood, coordinates)
    peak = Peak(point=point, value=derivatives.value, hessian=derivatives.hessian)
    return _report(model, likelihood, search, peak, series.fixed, settings)
