"""Linear regression: the mode of y is linear in one design, and log scale^2 may be in another.

The coordinates are those of orthonormal bases, measured from a resistant line.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._parameters import SCALE, Parameter, Parameters
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Frame
from twint_jax.mle.models import measured, starts, univariate
from twint_jax.mle.models.assembly import summed_over_designs
from twint_jax.mle.models.base import Guide
from twint_jax.mle.models.designs import (
    Basis,
    is_lopsided,
    misfit_without_worst_row,
    orthonormalise,
    resistant_line,
)
from twint_jax.mle.models.location_scale import LocationScaleModel
from twint_jax.mle.models.rows import Data, Rows, count_free, read_rows
from twint_jax.mle.models.standardise import summarise
from twint_jax.mle.models.starts import Placement, Point, StartList
from twint_jax.mle.models.units import Magnifier, Units
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Derivatives

# A covariate that is a factor on each row's weight, for the choice of the origin and coordinates
# alone. By making it small, a second attempt keeps remote rows from capturing the start.
BULK = "bulk"

_COLUMN_STEP = 8  # small designs are padded to a multiple of this


def coefficients(name: str, count: int) -> Parameter:
    return Parameter(name, shape=(count,), labels=name, is_coefficient=True)


def held_at_origin(held: Array) -> Array:
    """Held coefficients are part of the origin, so their coordinates are held at 0."""
    return jnp.where(jnp.isnan(held), held, 0)


class _Line(NamedTuple):
    """A resistant line, which becomes the origin."""

    basis: Basis
    coef: Array
    fitted: Array
    residual: Array
    rounding: Array  # of each residual


def _resistant_fit(y: Array, design: Array, held_coef: Array, weights: Array) -> _Line:
    free = jnp.isnan(held_coef)
    given = jnp.where(free, 0, held_coef)
    basis = orthonormalise(design, weights, free)
    known = dot(design, given)
    rest = y - known
    coordinates = resistant_line(rest, weights, basis, free)
    fitted = dot(basis.columns, coordinates)
    coef = given + dot(basis.transform, coordinates)
    # From the orthogonalisation, and from the terms of design @ coef in the user's own y.
    sizes = 32 * jnp.abs(fitted) + 2 * dot(jnp.abs(design), jnp.abs(coef))
    rounding = jnp.finfo(y.dtype).eps * sizes
    return _Line(basis, coef, fitted=known + fitted, residual=rest - fitted, rounding=rounding)


class _Dispersion(NamedTuple):
    """log scale, in standard units, is `basis.columns @ coordinates + offset`."""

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
    absorbed += basis.project(offset - dot(basis.columns, absorbed))
    return _Dispersion(
        basis=basis,
        offset=rows.zeroed(offset - dot(basis.columns, absorbed)),
        origin=given - 2 * dot(basis.transform, absorbed),
    )


@dataclass(frozen=True, kw_only=True)
class LinearLikelihood(univariate.UnivariateLikelihood):
    basis: Basis
    coef_gain: Array  # each coefficient's unit, in spreads, so that its variance cannot overflow
    dispersion: _Dispersion | None
    rounding: Array  # of each row of y

    start_list = StartList(
        starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES, always_from_least_squares=True
    )
    runs_in_first_round = 3

    def _log_scale(self, point: Point) -> Array:
        if self.dispersion is None:
            return point.scale[0]
        return self.dispersion.basis.combine(point.scale) + self.dispersion.offset

    def row_placement(self, point: Point) -> tuple[Array, Array]:
        return self.basis.combine(point.location), self._log_scale(point)

    def derivatives(self, point: Point, weights: Array, smoothing: Array) -> Derivatives:
        rows = self.row_derivatives(self.family, point, smoothing)
        designs = {LOCATION: self.basis.columns}
        if self.dispersion is not None:
            designs[LOG_SCALE] = self.dispersion.basis.columns
        variables = [LOCATION, LOG_SCALE, *self.family.shape_variables]
        return summed_over_designs(rows * weights, variables, designs)

    def placing_parameters(self, placement: Placement, frame: Frame) -> Parameters:
        coef = dot(self.basis.transform / self.coef_gain[:, None], placement.location)
        log_scale = placement.scale - self.log_width_in(frame)
        if self.dispersion is None:
            return {"coef": coef, "scale": jnp.exp(log_scale[0])}
        return {
            "coef": coef,
            "dispersion_coef": 2 * dot(self.dispersion.basis.transform, log_scale),
        }

    def placement(self, parameters: Parameters, frame: Frame) -> Placement:
        if self.dispersion is None:
            log_scale = jnp.log(parameters["scale"])
        else:
            log_scale = self.dispersion.basis.coordinates(parameters["dispersion_coef"] / 2)
        location = self.basis.coordinates(parameters["coef"] * self.coef_gain)
        return Placement(location, log_scale + self.log_width_in(frame))

    def scale_is_collapsing(self, point: Point) -> Array:
        """Whether a free scale has fallen to nothing, or to the rounding of the residuals."""
        least = univariate.least_log_scale(self.y)
        if self.dispersion is None:
            mean_rounding = jnp.sum(self.basis.share * self.rounding)
            too_small = self._log_scale(point) < jnp.maximum(jnp.log(mean_rounding), least)
        else:
            floor = jnp.maximum(jnp.log(self.rounding), least)
            too_small = jnp.any((self._log_scale(point) < floor) & (self.rows.weights > 0))
        return jnp.any(jnp.isnan(self.held_placement.scale)) & too_small


@dataclass(frozen=True)
class LinearModel(LocationScaleModel, kind="linear"):
    """Its covariates are "design" and, if `dispersion_columns` is not 0, "dispersion"."""

    columns: int
    dispersion_columns: int = 0

    title = "regression"
    reads_measurement = True

    def parameters(self) -> Sequence[Parameter]:
        by_design = coefficients("dispersion_coef", self.dispersion_columns)
        scale = by_design if self.dispersion_columns else SCALE
        return [coefficients("coef", self.columns), scale, *self.shape_parameters()]

    @property
    def reads_bulk(self) -> bool:
        return not FAMILIES[self.family].parametrisation.is_least_squares  # which has one peak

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

    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> LinearLikelihood:
        family = self.parametrisation(fixed)
        rows = read_rows(data)
        held_lengths = [fixed[name] for name in ("coef", "scale") if name in fixed]
        magnifier = Magnifier.for_values(data.y, *held_lengths)
        # Dividing each row by its known error leaves a regression with one scale.
        sigma = data.measurement.sigma
        sigma = jnp.ones((), data.y.dtype) if sigma is None else jnp.where(rows.usable, sigma, 1)

        def per_sigma(length: Array) -> Array:
            return magnifier.apply(length) / sigma

        bulk = data.covariates[BULK][:, 0] if BULK in data.covariates else jnp.ones_like(data.y)
        design = rows.zeroed(data.covariates["design"] / sigma[..., None])
        line = _resistant_fit(
            y=rows.zeroed(per_sigma(data.y)),
            design=design,
            held_coef=magnifier.apply(fixed["coef"]),
            weights=rows.weights * rows.zeroed(bulk),
        )
        basis = line.basis

        summary = summarise(line.residual, rows.weights)
        summary = measured.allowing_for_ties(
            summary, line.residual - summary.centre, data.measurement, rows, as_length=per_sigma
        )
        spread = jnp.hypot(*univariate.centre_and_spread(summary, family))
        spread = jnp.where(spread > 0, spread, 1)
        y = univariate.standardised(line.residual, 0.0, spread, rows)
        log_spread = magnifier.log_of(spread)
        coef_gain = jnp.max(jnp.abs(basis.transform), axis=1)
        coef_gain = jnp.where(coef_gain > 0, coef_gain, 1)

        origin = {"coef": line.coef}
        collinear = basis.collinear
        if self.dispersion_columns:
            of_scale = rows.zeroed(data.covariates["dispersion"])
            dispersion = _dispersion(of_scale, fixed["dispersion_coef"], rows, log_spread)
            held_scale = held_at_origin(fixed["dispersion_coef"])
            constant = Placement(basis.constant(), dispersion.basis.constant())
            origin["dispersion_coef"] = dispersion.origin
            collinear |= dispersion.basis.collinear
        else:
            dispersion = None
            held_scale = jnp.log(magnifier.apply(fixed["scale"]) / spread)[None]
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
                unit={"coef": spread * coef_gain, "scale": spread},
                log_jacobian=log_spread + jnp.log(sigma),
                magnifier=magnifier,
            ),
            may_have_remote_rows=is_lopsided(design, basis) if self.reads_bulk else False,
            family=family,
            held_placement=Placement(held_at_origin(fixed["coef"]), held_scale),
            guess=univariate.first_guess(summary, basis.project(y), deviation, constant, is_rough),
            y=y,
            constant=constant,
            measured=intervals,
            basis=basis,
            coef_gain=coef_gain,
            dispersion=dispersion,
            rounding=line.rounding / spread,
        )
