"""Linear regression: the mode of y is linear in one design, and log scale^2 may be in another.

The coordinates are those of orthonormal bases, measured from a resistant line.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import SCALE, Parameter, Parameters
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, BodyFrame
from twint_jax.mle.models.common import measured, starts, univariate
from twint_jax.mle.models.common.assembly import summed_over_designs
from twint_jax.mle.models.common.designs import (
    Basis,
    coordinates_under,
    gain_of,
    held_at_origin,
    is_lopsided,
    misfit_without_worst_row,
    orthonormalise,
    resistant_fit,
)
from twint_jax.mle.models.common.location_scale import LocationScaleModel
from twint_jax.mle.models.common.standardise import summarise
from twint_jax.mle.models.common.starts import PlacedShapes, Placement, StartList
from twint_jax.mle.models.interface.abilities import HasDesigns, HasRowLaws, RowLaw
from twint_jax.mle.models.interface.model import Problem
from twint_jax.mle.models.interface.rows import Rows, Series, count_free, read_rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Derivatives

_COLUMN_STEP = 8  # small designs are padded to a multiple of this


def coefficients(name: str, count: int) -> Parameter:
    return Parameter(name, shape=(count,), labels=name, is_coefficient=True)


class _Dispersion(NamedTuple):
    """log scale, in standard units, is `basis.combine(coordinates) + offset`."""

    basis: Basis
    offset: Array
    origin: Array  # the coefficients at coordinates of zero


def _dispersion(design: Array, held_coef: Array, rows: Rows, log_unit: Array) -> _Dispersion:
    free = jnp.isnan(held_coef)
    given = jnp.where(free, 0, held_coef)
    basis = orthonormalise(design, rows.weights, free)
    offset = dot(design, given) / 2 - log_unit
    # As much of the offset as the free columns span goes into the origin; twice, for accuracy.
    absorbed = basis.project(offset)
    absorbed += basis.project(offset - dot(absorbed, basis.columns))
    return _Dispersion(
        basis=basis,
        offset=rows.zeroed(offset - dot(absorbed, basis.columns)),
        origin=given - 2 * dot(basis.transform, absorbed),
    )


@dataclass(frozen=True, kw_only=True)
class LinearLikelihood(univariate.UnivariateLikelihood):
    basis: Basis
    dispersion: _Dispersion | None
    rounding: Array  # of each row of y
    is_lopsided: Array | bool  # so that remote rows could capture the search

    start_list = StartList(
        starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES, always_from_least_squares=True
    )
    runs_in_first_round = 3

    def _log_scale(self, point: PlacedShapes) -> Array:
        if self.dispersion is None:
            return point.scale[0]
        return self.dispersion.basis.combine(point.scale) + self.dispersion.offset

    def row_placement(self, point: PlacedShapes) -> tuple[Array, Array]:
        return self.basis.combine(point.location), self._log_scale(point)

    def derivatives(self, point: PlacedShapes, weights: Array, smoothing: Array) -> Derivatives:
        rows = self.row_derivatives(self.family, point, smoothing)
        designs = {LOCATION: self.basis.columns.T}
        if self.dispersion is not None:
            designs[LOG_SCALE] = self.dispersion.basis.columns.T
        variables = [LOCATION, LOG_SCALE, *self.family.shape_variables]
        return summed_over_designs(rows * weights, variables, designs)

    def placing_parameters(self, placement: Placement, frame: BodyFrame) -> Parameters:
        coef = dot(
            self.basis.transform / gain_of(self.basis.transform)[:, None], placement.location
        )
        log_scale = placement.scale - self.log_width_in(frame)
        if self.dispersion is None:
            return {"coef": coef, "scale": jnp.exp(log_scale[0])}
        return {
            "coef": coef,
            "dispersion_coef": 2 * dot(self.dispersion.basis.transform, log_scale),
        }

    def placement(self, parameters: Parameters, frame: BodyFrame) -> Placement:
        if self.dispersion is None:
            log_scale = jnp.log(parameters["scale"])
        else:
            log_scale = coordinates_under(
                self.dispersion.basis.transform, parameters["dispersion_coef"] / 2
            )
        transform = self.basis.transform
        location = coordinates_under(transform, parameters["coef"] * gain_of(transform))
        return Placement(location, log_scale + self.log_width_in(frame))

    def scale_is_collapsing(self, point: PlacedShapes) -> Array:
        """Whether a free scale has fallen to nothing, or to the rounding of the residuals."""
        least = univariate.least_log_scale(self.y)
        if self.dispersion is None:
            mean_rounding = jnp.sum(self.basis.share * self.rounding)
            too_small = self._log_scale(point) < jnp.maximum(jnp.log(mean_rounding), least)
        else:
            floor = jnp.maximum(jnp.log(self.rounding), least)
            too_small = jnp.any((self._log_scale(point) < floor) & (self.rows.weights > 0))
        return jnp.any(jnp.isnan(self.held_placement.scale)) & too_small

    def details(self, point: PlacedShapes) -> dict[str, Array]:
        return {"is_lopsided": jnp.atleast_1d(self.is_lopsided)}


@dataclass(frozen=True)
class LinearModel(LocationScaleModel, HasDesigns, HasRowLaws, kind="linear"):
    """The covariates are "design" and, if `dispersion_columns` is not 0, "dispersion"."""

    columns: int
    dispersion_columns: int = 0

    title = "regression"
    reads_measurement = True
    lengths = ("coef", "scale")

    def parameters(self) -> Sequence[Parameter]:
        by_design = coefficients("dispersion_coef", self.dispersion_columns)
        scale = by_design if self.dispersion_columns else SCALE
        return [coefficients("coef", self.columns), scale, *self._shape_parameters()]

    def holding(self, names: Collection[str], series: Series[np.ndarray] | None = None) -> Self:
        if self.dispersion_columns and series is not None and not self._has_free_constant(series):
            names = [*names, "scale"]
        return super().holding(names)

    def _has_free_constant(self, series: Series[np.ndarray]) -> bool:
        """The usual coordinates move a factor into the scale, which needs such a column."""
        design = series.data.covariates["dispersion"]
        low = np.fmin.reduce(design, axis=-2, dtype=float, initial=np.nan)
        high = np.fmax.reduce(design, axis=-2, dtype=float, initial=np.nan)
        is_constant = ~(low < high) & (low != 0)
        is_free = np.isnan(series.fixed[..., self.layout.place("dispersion_coef")])
        return bool(np.all(np.any(is_free & is_constant, axis=-1)))

    def law_of_rows(
        self, estimates: Mapping[str, np.ndarray], lines: Mapping[str, np.ndarray]
    ) -> RowLaw:
        scale = np.exp(lines["dispersion"] / 2) if self.dispersion_columns else estimates["scale"]
        return RowLaw(self._shapes_among(estimates), scale, lines["design"], centre_is_mode=True)

    @property
    def reads_start_weights(self) -> bool:
        return not FAMILIES[self.family].parametrisation.is_least_squares  # which has one peak

    @property
    def detail_sizes(self) -> dict[str, int]:
        return {"is_lopsided": 1}

    @property
    def design_columns(self) -> dict[str, int]:
        dispersion = {"dispersion": self.dispersion_columns} if self.dispersion_columns else {}
        return {"design": self.columns, **dispersion}

    def with_spare_columns(self) -> Self:
        return dataclasses.replace(
            self,
            columns=self.columns + -self.columns % _COLUMN_STEP,
            dispersion_columns=self.dispersion_columns + -self.dispersion_columns % _COLUMN_STEP,
        )

    def likelihood(self, problem: Problem) -> LinearLikelihood:
        data, fixed, *_ = problem
        family = self.parametrisation(fixed)
        rows = read_rows(data)
        # Dividing each row by its known error leaves a regression with one scale.
        sigma = data.measurement.sigma
        sigma = jnp.ones((), data.y.dtype) if sigma is None else jnp.where(rows.usable, sigma, 1)

        def per_sigma(length: Array) -> Array:
            return length / sigma

        start_weights = jnp.ones_like(data.y) if data.start_weights is None else data.start_weights
        design = rows.zeroed(data.covariates["design"] / sigma[..., None])
        line = resistant_fit(
            y=rows.zeroed(per_sigma(data.y)),
            design=design,
            held_coef=fixed["coef"],
            weights=rows.weights * rows.zeroed(start_weights),
        )
        basis = line.basis

        summary = summarise(line.residual, rows.weights)
        summary = measured.allowing_for_ties(
            summary, line.residual - summary.centre, data.measurement, rows, as_length=per_sigma
        )
        spread = jnp.hypot(*univariate.centre_and_spread(summary, family))
        spread = jnp.where(spread > 0, spread, 1)
        y = univariate.standardised(line.residual, 0.0, spread, rows)

        origin = {"coef": line.coef}
        collinear = basis.collinear
        if self.dispersion_columns:
            of_scale = rows.zeroed(data.covariates["dispersion"])
            log_unit = jnp.log(spread) - problem.log_gain  # as the coefficients are not magnified
            dispersion = _dispersion(of_scale, fixed["dispersion_coef"], rows, log_unit)
            held_scale = held_at_origin(fixed["dispersion_coef"])
            constant = Placement(basis.constant(), dispersion.basis.constant())
            origin["dispersion_coef"] = dispersion.origin
            collinear |= dispersion.basis.collinear
        else:
            dispersion = None
            held_scale = jnp.log(fixed["scale"] / spread)[None]
            constant = Placement(basis.constant(), jnp.ones(1, y.dtype))

        mean_rounding = jnp.sum(basis.share * line.rounding)
        is_exact = summary.spread <= mean_rounding
        intervals = measured.in_standard_units(
            data.measurement,
            rows,
            as_length=lambda length: per_sigma(length) / spread,
            as_position=lambda value: (per_sigma(value) - line.fitted) / spread,
        )
        if intervals is None and not family.is_least_squares:
            misfit = misfit_without_worst_row(y, rows.weights, basis) * spread
            is_exact |= family.can_discount_outliers() & (misfit <= mean_rounding)
        degenerate = collinear | (is_exact & jnp.isnan(held_scale[0]))
        is_rough: Array | bool = False
        if intervals is not None:
            is_rough = intervals.misleads_summaries(rows)

        least_squares = summarise(basis.residuals(y), rows.weights)
        deviation = jnp.hypot(least_squares.deviation, least_squares.mean)
        return LinearLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate),
            units=Units(
                origin=origin,
                unit={"coef": spread * gain_of(basis.transform), "scale": spread},
                log_jacobian=jnp.log(spread) + jnp.log(sigma),
            ),
            is_lopsided=is_lopsided(design, basis) if self.reads_start_weights else False,
            family=family,
            held_placement=Placement(held_at_origin(fixed["coef"]), held_scale),
            guess=univariate.first_guess(summary, basis.project(y), deviation, constant, is_rough),
            y=y,
            constant=constant,
            measured=intervals,
            basis=basis,
            dispersion=dispersion,
            rounding=line.rounding / spread,
        )
