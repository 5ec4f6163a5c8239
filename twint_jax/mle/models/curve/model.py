"""Nonlinear regression: the mode of y is a user's curve, f(x, *coef)."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import SCALE, Bounded, Parameter, Parameters
from twint_jax.mle.core.status import BOUNDARY, CONVERGED, NON_FINITE, first_status
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import Parametrisation
from twint_jax.mle.families.tuned import Discounting
from twint_jax.mle.models.common import univariate
from twint_jax.mle.models.common.designs import (
    Basis,
    coordinates_under,
    orthonormalise,
)
from twint_jax.mle.models.common.location_scale import LocationScaleModel
from twint_jax.mle.models.common.standardise import summarise, typical_size
from twint_jax.mle.models.common.starts import Placement
from twint_jax.mle.models.curve.exact_curves import exact_curve, precision_of
from twint_jax.mle.models.curve.first_curves import FirstCurves, first_curves
from twint_jax.mle.models.curve.likelihood import FEW_ROWS, Axes, CurveLikelihood
from twint_jax.mle.models.curve.sample import Sample, Tangent, root_mean_square, tangent_of
from twint_jax.mle.models.interface.abilities import HasRowLaws, RowLaw
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.rows import Data, Rows, count_free, read_rows
from twint_jax.mle.models.interface.user_function import FunctionModel, Question
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Box, Patience
from twint_jax.stats._family import Values

_NEARLY_COLLINEAR = 1e3  # a column's size over what is new in it; a Hessian loses its square
_IN_THE_FIT = 1e3  # spreads; the rounding of an outlier further off does not matter
_TRACED_ROWS = 1024  # what a small curve is padded to, so that one lowering serves twice

# Least squares is promised to the last digits, and has only one run.
_LEAST_SQUARES_PATIENCE = Patience(strict_steps=0, loosest=0.0, idle_steps=1500)
# A gain of 1e-9 leaves 1/20,000 of a standard error. More would pass a run-off for a peak.
_LIKELIHOOD_PATIENCE = Patience(strict_steps=30, loosest=1e-9, idle_steps=150)


def _search_transform(sample: Sample, jacobian: Array, basis: Basis) -> Array:
    """The orthonormal one if the columns need it and no bound forbids it; or a diagonal one."""
    sizes = root_mean_square(jacobian, sample.weights)
    is_needed = jnp.any(sizes * jnp.diagonal(basis.transform) > _NEARLY_COLLINEAR)
    has_bounds = jnp.any(sample.free & (jnp.isfinite(sample.lower) | jnp.isfinite(sample.upper)))
    inverse_sizes = jnp.where(jnp.isfinite(1 / sizes), 1 / sizes, 1)
    diagonal = jnp.diag(jnp.where(sample.free, inverse_sizes, 0))
    return jnp.where(is_needed & ~has_bounds & ~basis.collinear, basis.transform, diagonal)


class _Plane(NamedTuple):
    """What the search takes from the curve's tangent plane at its origin."""

    values: Array
    axes: Axes
    constant: Placement  # the coordinates that come nearest to raising the whole curve by 1
    rounding: Array  # of a typical residual, in spreads


def _tangent_plane(sample: Sample, origin: Array, spread: Array) -> _Plane:
    tangent = sample.tangent(origin)
    jacobian = tangent.jacobian
    basis = orthonormalise(jacobian, sample.weights, sample.free)
    axes = Axes(origin, _search_transform(sample, jacobian, basis), spread)
    level = coordinates_under(axes.transform, dot(basis.transform, basis.constant()))
    is_near = jnp.abs(sample.y - tangent.values) < _IN_THE_FIT * spread
    return _Plane(
        values=tangent.values,
        axes=axes,
        constant=Placement(level, jnp.ones(1, spread.dtype)),
        rounding=jnp.sum(basis.share * is_near * sample.rounding(origin, tangent)) / spread,
    )


class Groundwork(NamedTuple):
    """What any estimator of a curve starts from."""

    rows: Rows
    sigma: Array
    sample: Sample
    first: FirstCurves
    origin: Array  # the resistant curve's coefficients, or the exact one's
    spread: Array  # the unit of the residuals
    is_exact: Array
    defect: Array  # of data that cannot give even an exact curve


@dataclass(frozen=True)
class CurveModel(FunctionModel, LocationScaleModel, HasRowLaws, kind="curve"):
    """The one covariate is "design", which has a column for each predictor."""

    size: int  # the number of coefficients
    # How f takes x: as a vector if None; as a matrix with so many rows; or as a dict of these keys.
    predictors: int | tuple[Hashable, ...] | None = None
    rows: int | None = None  # the only number that f may be given, if it mixes them
    indices: tuple[int, ...] = ()  # the predictors that f indexes with, and so gets as integers

    title = "curve"
    reads_measurement = True
    usual_patience: ClassVar[Patience] = _LIKELIHOOD_PATIENCE

    def parameters(self) -> Sequence[Parameter]:
        coef = Bounded(
            "coef", shape=(self.size,), labels="coef", is_coefficient=True, bounds=self.bounds
        )
        return [coef, SCALE, *self._shape_parameters()]

    @property
    def workload(self) -> Workload:
        usual = super().workload
        two_rounds_from = math.inf if usual.takes_many_steps else FEW_ROWS
        is_simple = issubclass(FAMILIES[self.family].parametrisation, Discounting)
        return usual._replace(
            is_plain_arithmetic=is_simple and self.function.is_plain_arithmetic,
            two_rounds_from=two_rounds_from,
            exact_length=self.rows,
            keeps_lengths_apart=self.is_spoilt_by_padding,
        )

    def law_of_rows(
        self, estimates: Mapping[str, np.ndarray], lines: Mapping[str, np.ndarray]
    ) -> RowLaw:
        shapes = self._shapes_among(estimates)
        return RowLaw(shapes, estimates["scale"], lines["design"], centre_is_mode=True)

    def is_on_cusp(self, estimates: Mapping[str, np.ndarray]) -> np.ndarray:
        cusps = FAMILIES[self.family].parametrisation.cusps
        return super().is_on_cusp(estimates) if cusps is None else ~(estimates[cusps.power] > 1)

    @property
    def width(self) -> int:
        """The number of predictors."""
        return len(self.predictors) if isinstance(self.predictors, tuple) else self.predictors or 1

    def traced_shape(self) -> tuple[int, int]:
        return self.rows or _TRACED_ROWS, self.width

    def inputs(self, data: Data[Values]) -> Values:
        return data.covariates["design"]

    @property
    def input_names(self) -> Sequence[Hashable]:
        if isinstance(self.predictors, int):
            return [f"x[{k}]" for k in range(self.predictors)]
        return self.predictors or ["x"]

    def call(self, flat: Array | Sequence[Array], columns: Array) -> Array:
        return jnp.asarray(self.function(self._as_x(columns), *flat))

    def _as_x(self, columns: Array) -> object:
        listed = [
            jnp.nan_to_num(column).astype(int) if k in self.indices else column
            for k, column in enumerate(columns.T)
        ]
        if self.predictors is None:
            return listed[0]
        if isinstance(self.predictors, tuple):
            return dict(zip(self.predictors, listed))
        return tuple(listed) if self.indices else columns.T  # a matrix has only one dtype

    def target(self, data: Data[np.ndarray]) -> np.ndarray:
        return data.y

    def tangent(self, coef: Array, design: Array) -> Tangent:
        return tangent_of(lambda listed: self.call(listed, design).astype(coef.dtype), coef)

    def curve_and_slopes(self, design: Array, coef: Array) -> list[Array]:
        values, columns = self.tangent(coef, design)
        return [values, *columns]

    def questions(self, rows: int, dtype: np.dtype) -> tuple[Question, ...]:
        return (Question("curve_and_slopes", ((self.size,),), ((rows,),) * (1 + self.size)),)

    def without_function(self) -> Self:
        bare = super().without_function()
        return dataclasses.replace(bare, predictors=None, rows=None, indices=())

    def _sample(
        self, data: Data[Array], rows: Rows, sigma: Array, free: Array, bounds: Box[Parameters]
    ) -> Sample:
        counts = rows.weights > 0
        inverse_sigma = 1 / sigma

        @jax.jit  # so that f is traced once, however many stages use it
        def tangent(coef: Array) -> Tangent:
            raw = self.ask("curve_and_slopes", data, coef)
            values, *columns = (jnp.where(counts, rows * inverse_sigma, 0) for rows in raw)
            return Tangent(values, columns)

        return Sample(
            y=jnp.where(counts, data.y, 0) * inverse_sigma,
            weights=rows.weights,
            tangent=tangent,
            lower=bounds.lower["coef"],
            upper=bounds.upper["coef"],
            free=free,
        )

    @property
    def _patience(self) -> Patience:
        is_least_squares = FAMILIES[self.family].parametrisation.is_least_squares
        return _LEAST_SQUARES_PATIENCE if is_least_squares else self.usual_patience

    def _spread_of(self, residuals: Array, sample: Sample) -> Array:
        return typical_size(residuals, sample.weights)

    def _unit(self, spread: Array, residuals: Array, sample: Sample) -> Array:
        """The likelihood's unit, given the spread of the first curve's residuals."""
        return spread

    def _groundwork(self, problem: Problem, family: Parametrisation) -> Groundwork:
        data, fixed, given, bounds, *_ = problem
        assert given is not None and bounds is not None
        rows = read_rows(data)
        counts = rows.weights > 0
        sigma = data.measurement.sigma
        sigma = jnp.ones_like(data.y) if sigma is None else jnp.where(counts, sigma, 1)
        free = jnp.isnan(fixed["coef"])
        sample = self._sample(data, rows, sigma, free, bounds)

        start = jnp.where(free, given["coef"], fixed["coef"])
        start_curve = sample.tangent(start).values
        at_start = first_status((~jnp.all(jnp.isfinite(sample.y - start_curve)), NON_FINITE))
        defect = rows.defect(jnp.sum(free))
        defect = jnp.where(defect == CONVERGED, at_start, defect)
        is_sound = defect == CONVERGED

        # The resistant fit gives the likelihood its origin and its unit.
        precision = precision_of(jnp.where(counts, data.y, 0)).astype(data.y.dtype)
        resists = False if family.is_least_squares else ~family.has_light_tails()
        spread_of = functools.partial(self._spread_of, sample=sample)
        first = first_curves(sample, start, start_curve, precision, is_sound, resists, spread_of)
        residuals = sample.y - first.resistant_curve
        summary = summarise(residuals, rows.weights)
        spread = jnp.hypot(*univariate.centre_and_spread(summary, family))
        spread = self._unit(spread, residuals, sample)
        may_be_exact = is_sound & jnp.isnan(fixed["scale"])
        origin, is_exact, _ = exact_curve(
            sample, first, jnp.where(may_be_exact, spread, jnp.nan), precision, resists
        )
        spread = jnp.where((spread > 0) & ~is_exact, spread, 1)
        return Groundwork(rows, sigma, sample, first, origin, spread, is_exact, defect)

    def _likelihood_on(
        self, groundwork: Groundwork, family: Parametrisation, held_scale: Array, defect: Array
    ) -> CurveLikelihood:
        rows, sigma, sample, first, origin, spread, is_exact, _ = groundwork
        plane = _tangent_plane(sample, origin, spread)
        axes = plane.axes
        summary = summarise(sample.y - first.resistant_curve, rows.weights)
        line = coordinates_under(axes.transform, (first.least_squares - origin) / spread)
        deviation = first.deviation / spread
        held_coef = jnp.where(sample.free, jnp.nan, jnp.zeros_like(origin))
        return CurveLikelihood(
            rows=rows,
            defect=defect,
            units=axes.units(jnp.log(sigma)),
            family=family,
            held_placement=Placement(held_coef, jnp.log(held_scale / spread)[None]),
            guess=univariate.first_guess(summary, line, deviation, plane.constant, is_rough=False),
            y=univariate.standardised(sample.y - plane.values, 0.0, spread, rows),
            constant=plane.constant,
            measured=None,
            sample=sample,
            axes=axes,
            at_origin=plane.values,
            rounding=plane.rounding,
            is_exact=is_exact,
            first_steps=first.steps,
            patience=self._patience,
            has_no_error=~sample.free,
        )

    def likelihood(self, problem: Problem) -> CurveLikelihood:
        family = self.parametrisation(problem.fixed)
        groundwork = self._groundwork(problem, family)
        defect = groundwork.rows.defect(count_free(problem.fixed))
        defect = jnp.where(defect == CONVERGED, groundwork.defect, defect)
        # Too few rows for the errors' parameters may still be enough for a curve with no noise.
        defect = jnp.where(groundwork.is_exact, BOUNDARY, defect)
        return self._likelihood_on(groundwork, family, problem.fixed["scale"], defect)
