"""A user's curve by the robust estimator.

Near some coefficients a curve is its tangent plane, and so a linear model. The robust fit of that
gives each row a weight, and the curve's own least squares with those weights gives new
coefficients. The two alternate until the weights settle, which takes a few turns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.ranks import ranked
from twint_jax.mle.core.status import BOUNDARY, CONVERGED, MAX_STEPS, first_status
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.tuned import Discounting
from twint_jax.mle.models.common import univariate
from twint_jax.mle.models.common.designs import entangled, orthonormalise
from twint_jax.mle.models.common.robust import report
from twint_jax.mle.models.common.robust.line import Fit, Line, change_in
from twint_jax.mle.models.common.robust.linear import (
    errors_of,
    least_variance,
    ties_that_matter,
    with_prior,
    within_range,
)
from twint_jax.mle.models.common.robust.ties import Ties
from twint_jax.mle.models.curve.first_curves import SHORT_PATIENCE
from twint_jax.mle.models.curve.model import CurveModel, Groundwork
from twint_jax.mle.models.curve.sample import Sample, Tangent, root_mean_square
from twint_jax.mle.models.interface.abilities import SolvesItself
from twint_jax.mle.models.interface.likelihood import Effort
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop

_NORMAL_QUARTILE = 0.6745
_SETTLED = (1e-4, 1e-2)  # the relative change in any weight, in float64 and float32
_MOST_TURNS = 8
# A gain in units of the noise's variance, or five standard errors. Where a curve has run off to a
# step, its tangent plane gains only what one or two rows can give.
_LARGE_GAIN = 25.0
_FEW_DF = 10.0  # with fewer, that variance is poorly known, and far more gain is asked


class _Climbed(NamedTuple):
    coef: Array
    has_peak: Array
    steps: Array


class _Turn(NamedTuple):
    number: Array
    climbed: _Climbed
    fit: Fit  # of the tangent plane, before that climb
    is_settled: Array


@dataclass(frozen=True)
class _Planes:
    """The curve's tangent planes, as linear models."""

    groundwork: Groundwork
    family: Discounting
    ties: Ties
    problem: Problem
    is_sampled: bool

    @property
    def steps(self) -> Array:
        """The grid that y lies on, in each row's standard units."""
        return self.ties.step / (self.groundwork.sigma * self.groundwork.spread)

    def residuals(self, tangent: Tangent) -> Array:
        sample = self.groundwork.sample
        residuals = sample.y - tangent.values
        return univariate.standardised(residuals, 0.0, self.groundwork.spread, self.groundwork.rows)

    def at(self, coef: Array, tangent: Tangent) -> Line:
        sample = self.groundwork.sample
        unit = self.groundwork.spread
        rounding = sample.rounding(coef, tangent) / unit
        # Counts, and readings with a relative error, are noisiest where the curve is highest.
        heights = jnp.stack(
            [jnp.ones_like(sample.y), tangent.values * self.groundwork.sigma], axis=1
        )
        line = Line.of(
            orthonormalise(tangent.jacobian, sample.weights, sample.inside_bounds(coef)),
            within_range(self.residuals(tangent)),
            sample.weights,
            is_sampled=self.is_sampled,
            spread_follows=orthonormalise(heights, sample.weights, jnp.ones(2, bool)),
            family=self.family,
            coefficients=jnp.sum(sample.free, dtype=coef.dtype),
            repeats=self.ties.repeats,
            held_log_scale=jnp.log(self.problem.fixed["scale"] / unit),
            blur=jnp.maximum(self.steps / 2, jnp.clip(rounding, jnp.finfo(coef.dtype).eps, 1)),
        )
        return with_prior(line, self.problem, unit)


def _is_stalled(line: Line, fit: Fit) -> Array:
    """Whether the tangent plane fits far better than the curve, as it cannot at a peak.

    A search can creep so far down a curved valley that no step of its own gains any more.
    """
    weights = line.counts * fit.weights
    of_curve = jnp.sum(weights * line.y**2)
    of_plane = jnp.sum(weights * (line.weighted(fit.weights).residuals ** 2))
    blur = jnp.sum(weights * line.noise_model.blur**2)
    large = _LARGE_GAIN * (1 + (_FEW_DF / line.residual_df) ** 3)
    return of_curve - of_plane > large * (of_plane / line.residual_df + blur)


@dataclass(frozen=True)
class RobustCurveModel(CurveModel, SolvesItself, kind="robust_curve"):
    usual_patience = SHORT_PATIENCE

    @property
    def workload(self) -> Workload:
        usual = super().workload
        is_least_squares = FAMILIES[self.family].parametrisation.is_least_squares
        if is_least_squares:
            return usual
        return report.workload(usual)._replace(is_plain_arithmetic=usual.is_plain_arithmetic)

    @property
    def detail_sizes(self) -> dict[str, int]:
        return report.detail_sizes(self, self.size, spread_columns=2)

    def _spread_of(self, residuals: Array, sample: Sample) -> Array:
        """A curve can pass through k points, so this is from the median of the other residuals."""
        middle = (jnp.sum(sample.weights) + jnp.sum(sample.free)) / 2
        sizes, _, up_to = ranked(jnp.abs(residuals), sample.weights)
        return jnp.min(jnp.where(up_to > middle, sizes, jnp.max(sizes))) / _NORMAL_QUARTILE

    def _unit(self, spread: Array, residuals: Array, sample: Sample) -> Array:
        return jnp.maximum(spread, self._spread_of(residuals, sample))

    def _least_squares(
        self, groundwork: Groundwork, start: Array, curve: Array, weights: Array, is_wanted: Array
    ) -> _Climbed:
        """The curve's, with these factors on the rows' weights. `curve` is near the start's."""
        sample = groundwork.sample._replace(weights=groundwork.sample.weights * weights)
        rows = groundwork.rows._replace(weights=sample.weights, nobs=jnp.sum(sample.weights))
        deviation = root_mean_square(sample.y - curve, sample.weights)
        from_start = groundwork._replace(
            sample=sample,
            rows=rows,
            origin=start,
            is_exact=jnp.asarray(False),
            first=groundwork.first._replace(
                least_squares=start, deviation=deviation, steps=jnp.int32(0)
            ),
        )
        no_scale = jnp.full_like(groundwork.spread, jnp.nan)
        normal = FAMILIES["normal"].holding({"scale": no_scale}, 1, False, False)
        skipped = jnp.where(is_wanted, CONVERGED, MAX_STEPS).astype(jnp.int32)
        likelihood = self._likelihood_on(from_start, normal, no_scale, defect=skipped)
        search = likelihood.search(None, Effort(None, first_round=jnp.asarray(False)))
        found = likelihood.estimates(search.best.point)["coef"]
        has_peak = search.best.exists
        return _Climbed(jnp.where(has_peak, found, start), has_peak | search.diverged, search.steps)

    def _alternated(self, planes: _Planes, is_sound: Array) -> tuple[_Climbed, Fit]:
        groundwork = planes.groundwork
        sample = groundwork.sample
        first = groundwork.first

        def take_turn(last: _Turn) -> _Turn:
            coef = last.climbed.coef
            tangent = sample.tangent(coef)
            is_first = last.number == 0
            fit = planes.at(coef, tangent).best_fit(last.fit, is_first, is_sound)
            change = change_in(last.fit.weights, fit.weights)
            is_settled = ~is_first & ~(change > by_precision(change, *_SETTLED))

            # If no row is discounted, the first least squares may be the better start.
            misfit = root_mean_square(sample.y - tangent.values, sample.weights)
            is_better = is_first & jnp.all(fit.weights == 1) & (first.deviation <= misfit)
            start = jnp.where(is_better, first.least_squares, coef)
            climbed = self._least_squares(
                groundwork, start, tangent.values, fit.weights, ~is_settled
            )
            climbed = climbed._replace(steps=last.climbed.steps + climbed.steps)
            climbed = choose(is_settled, last.climbed, climbed)
            return _Turn(last.number + 1, climbed, fit, is_settled | ~climbed.has_peak)

        blank = Tangent(sample.y, [jnp.zeros_like(sample.y)] * self.size)
        beginning = _Turn(
            number=jnp.int32(0),
            climbed=_Climbed(groundwork.origin, jnp.asarray(True), first.steps),
            fit=planes.at(groundwork.origin, blank).from_least_squares(),
            is_settled=~is_sound,
        )
        last = while_loop(lambda t: ~t.is_settled & (t.number < _MOST_TURNS), take_turn, beginning)
        return last.climbed, last.fit

    def solution(self, problem: Problem, kind: ErrorKind) -> Solution[Array]:
        data, fixed, *_ = problem
        family = self.parametrisation(fixed)
        assert isinstance(family, Discounting)
        groundwork = self._groundwork(problem, family)
        sample = groundwork.sample
        ties = ties_that_matter(data.y, sample.weights, family)
        planes = _Planes(groundwork, family, ties, problem, kind.is_sampled)
        is_sound = (groundwork.defect == CONVERGED) & ~groundwork.is_exact

        if family.is_least_squares:
            ones = jnp.ones_like(sample.y)
            climbed = self._least_squares(
                groundwork, groundwork.origin, groundwork.first.resistant_curve, ones, is_sound
            )
        else:
            climbed, fit = self._alternated(planes, is_sound)
        coef = climbed.coef
        tangent = sample.tangent(coef)
        line = planes.at(coef, tangent)
        if family.is_least_squares:
            fit = line.from_least_squares()
        else:
            climbed = climbed._replace(has_peak=climbed.has_peak & ~_is_stalled(line, fit))

        is_inside = sample.inside_bounds(coef)
        outcome = report.Outcome(
            name="coef",
            coef=coef,
            residuals=planes.residuals(tangent),
            unit=groundwork.spread,
            sigma=groundwork.sigma,
            defect=first_status(
                (groundwork.is_exact, BOUNDARY),
                (groundwork.defect != CONVERGED, groundwork.defect),
                (~climbed.has_peak, MAX_STEPS),
                (jnp.any(sample.free & ~is_inside), BOUNDARY),
            ),
            is_exact=groundwork.is_exact,
            has_no_error=~is_inside | entangled(tangent.jacobian, line.basis, is_inside),
            steps=climbed.steps,
        )
        least = least_variance(planes.steps, sample.weights)
        sandwich = errors_of(line, fit, kind, least, coef / groundwork.spread)
        solution = report.solution_of(self.layout, problem, sandwich, outcome)
        return solution._replace(nobs=groundwork.rows.nobs)


@dataclass(frozen=True)
class PooledCurveModel(RobustCurveModel, kind="pooled_curve"):
    @property
    def detail_sizes(self) -> dict[str, int]:
        return report.pooled_detail_sizes(super().detail_sizes)
