"""The plain fit: y = loc + scale x. Its coordinates are the mode and the log scale of the body."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle._jets import Jet, scalars_by_autodiff
from twint_jax.mle._parameters import LOC, SCALE, Parameter, Parameters
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Frame
from twint_jax.mle.models import measured, starts, univariate
from twint_jax.mle.models.assembly import as_derivatives
from twint_jax.mle.models.base import Guide
from twint_jax.mle.models.location_scale import LocationScaleModel
from twint_jax.mle.models.rows import Data, Rows, count_free, read_rows
from twint_jax.mle.models.standardise import Summary, summarise
from twint_jax.mle.models.starts import Placement, Point, StartList
from twint_jax.mle.models.units import Magnifier, Units
from twint_jax.mle.optimize.objective import Derivatives, FollowUps, Objective, Starts, choose

# With sigma, a nearly normal skew family can mimic a mean that follows it, along a curved ridge.
_STEPS_ALONG_RIDGE = 600
_MOST_SCATTER_OF_MODES = 1.0  # in scales; a start with more is far along that ridge, or off it


@dataclass(frozen=True, kw_only=True)
class PlainLikelihood(univariate.UnivariateLikelihood):
    observed: Array  # y in the data's units
    log_sigma: Array | None  # of each row, less its mean

    start_list = StartList(starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES)

    def row_placement(self, point: Point) -> tuple[Array, Array]:
        (log_scale,) = point.scale
        return point.location[0], log_scale + (0 if self.log_sigma is None else self.log_sigma)

    @property
    def _modes_differ(self) -> bool:
        """Whether the rows do not share the location coordinate."""
        return self.log_sigma is not None and not (self.family.mode_is_loc or self.family.holds_loc)

    def derivatives(self, point: Point, weights: Array, smoothing: Array) -> Derivatives:
        family = self.family
        has_intervals = self.measured is not None
        if not has_intervals and self.log_sigma is None:
            residual = self.y - point.location[0]
            total = family.summed_derivatives(
                residual, point.scale[0], point.shapes, smoothing, weights
            )
        elif self._modes_differ or (has_intervals and family.holds_loc):
            total = (self._rows_about_their_modes(point, smoothing) * weights).summed()
        else:
            total = (self.row_derivatives(family, point, smoothing) * weights).summed()
        return as_derivatives(total, [LOCATION, LOG_SCALE, *family.shape_variables])

    def _rows_about_their_modes(self, point: Point, smoothing: Array) -> Jet:
        """Each row's log-likelihood, where its mode is not the location coordinate.

        The shapes are varied with the row's mode held. With loc held instead, the least change in a
        light tail's shape would move the whole body, and spoil the finite differences.
        """
        family = self.family
        others = [LOG_SCALE, *family.shape_variables]
        values = jnp.concatenate([point.scale, point.shapes])

        def mode_above_loc(values: Array) -> list[Array]:
            scale_of_body = jnp.exp(family.log_scale_of_body(values[0], values[1:]))
            return [scale_of_body * family.frame(values[1:]).shift]

        (offset,) = scalars_by_autodiff(mode_above_loc, values, others)
        sigma = 1.0 if self.log_sigma is None else jnp.exp(self.log_sigma)
        # The coordinate is loc if that is held, and otherwise the mode at the typical sigma.
        rise = offset * (sigma if family.holds_loc else sigma - 1)
        about_mode = dataclasses.replace(family, holds_loc=False)
        rows = self.row_derivatives(about_mode, point, smoothing, rise=rise.value)
        unchanged = {name: Jet.variable(name, value) for name, value in zip(others, values)}
        mode = Jet.variable(LOCATION, point.location[0]) + rise
        return rows.at(**{LOCATION: mode}, **unchanged)

    def plausible(self, listed: Starts[Point]) -> Starts[Point]:
        """A mode far from loc, times unequal sigmas, would put each row's mode somewhere else."""
        if self.log_sigma is None or not self._modes_differ:
            return listed
        # Each row's mode lies this many shifts from the typical one, in the row's own scales.
        displacement = jnp.expm1(-self.log_sigma)
        mean_square = jnp.sum(self.rows.weights * displacement**2) / self.rows.nobs
        shifts = jax.vmap(self._frame)(listed.points.shapes).shift
        is_near = jnp.abs(shifts) * jnp.sqrt(mean_square) < _MOST_SCATTER_OF_MODES
        is_near |= jnp.any(self.family.held)  # the data may leave no choice
        return Starts(listed.points, lambda *so_far: listed.wanted(*so_far) & is_near)

    def _mode_in_scales(self, frame: Frame) -> Array | float:
        """How far the location coordinate lies above loc."""
        if self.family.mode_is_loc or self.family.holds_loc:
            return 0.0
        return frame.shift * jnp.exp(frame.log_width)

    def placing_parameters(self, placement: Placement, frame: Frame) -> Parameters:
        (scale,) = jnp.exp(placement.scale - self.log_width_in(frame))
        return {"loc": placement.location[0] - scale * self._mode_in_scales(frame), "scale": scale}

    def placement(self, parameters: Parameters, frame: Frame) -> Placement:
        scale = parameters["scale"]
        mode = parameters["loc"] + jnp.nan_to_num(scale, nan=1) * self._mode_in_scales(frame)
        return Placement(mode[None], jnp.log(scale) + self.log_width_in(frame))

    def scale_is_collapsing(self, point: Point) -> Array:
        scale_is_free = jnp.isnan(self.held_placement.scale[0])
        return scale_is_free & (point.scale[0] < univariate.least_log_scale(self.y))

    # With one location, a peak on a cusp is on one observation, and its neighbours can be tried.

    def objective(self) -> Objective[Point]:
        if self._modes_differ:
            return dataclasses.replace(super().objective(), newton_steps=_STEPS_ALONG_RIDGE)
        cusps = self.family.cusps
        if cusps is None:
            return super().objective()

        def on_neighbour(run: Array, best: Point, latest: Point) -> Point:
            point = choose(cusps.sets_out_from_best(run), best, latest)
            location = cusps.neighbour(run, self.y, self.exact_weights, point.location)
            return point._replace(location=location)

        follow_ups = FollowUps(cusps.neighbour_runs, wanted=self.is_on_cusp, start=on_neighbour)
        return dataclasses.replace(super().objective(), follow_ups=follow_ups)

    def _observation_if_on_cusp(self, point: Point, values: Array, otherwise: Array) -> Array:
        if self.family.cusps is None:
            return otherwise
        nearest = self.family.cusps.nearest(self.y, self.exact_weights, point.location)
        return jnp.where(self.is_on_cusp(point), values[nearest], otherwise)

    def tied_to_data(self, point: Point) -> Point:
        point = super().tied_to_data(point)
        return point._replace(location=self._observation_if_on_cusp(point, self.y, point.location))

    def estimates(self, point: Point) -> Parameters:
        estimates = super().estimates(point)
        loc = self._observation_if_on_cusp(point, self.observed, estimates["loc"])
        return estimates | {"loc": loc}


class _Summaries(NamedTuple):
    summary: Summary  # whose spreads are those of a row with the typical sigma
    deviations: Summary  # of the rows from its centre, each over its own sigma
    log_sigma: Array | None
    typical_sigma: Array | float


def _summaries(y: Array, sigma: Array | None, rows: Rows) -> _Summaries:
    if sigma is None:
        summary = summarise(y, rows.weights)
        return _Summaries(summary, deviations=summary, log_sigma=None, typical_sigma=1.0)
    log_sigma = rows.zeroed(jnp.log(sigma))
    log_typical = lax.stop_gradient(jnp.sum(rows.weights * log_sigma) / rows.nobs)
    log_sigma = rows.zeroed(log_sigma - log_typical)
    precision = jnp.exp(-log_sigma)
    placed = summarise(y, rows.weights * precision**2)
    deviations = summarise((y - placed.centre) * precision, rows.weights)
    summary = deviations._replace(
        centre=placed.centre,
        mean=placed.mean,
        spread=jnp.where(placed.spread > 0, jnp.hypot(deviations.spread, deviations.centre), 0),
        deviation=jnp.hypot(deviations.deviation, deviations.mean),
    )
    return _Summaries(summary, deviations, log_sigma, typical_sigma=jnp.exp(log_typical))


@dataclass(frozen=True)
class PlainModel(LocationScaleModel, kind="plain"):
    holds_loc: bool = False  # loc is held, and is not the mode

    reads_measurement = True

    def parameters(self) -> Sequence[Parameter]:
        return [*self.shape_parameters(), LOC, SCALE]

    def holding(self, names: Collection[str]) -> Self:
        off_mode = "loc" in names and not FAMILIES[self.family].parametrisation.mode_is_loc
        return dataclasses.replace(super().holding(names), holds_loc=self.holds_loc or off_mode)

    @property
    def numbers_per_row(self) -> int:
        return 1

    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> PlainLikelihood:
        family = self.parametrisation(fixed, holds_loc=self.holds_loc)
        rows = read_rows(data)
        magnifier = Magnifier.for_values(data.y, fixed["loc"], fixed["scale"])
        y = rows.zeroed(magnifier.apply(data.y))
        held_loc = magnifier.apply(fixed["loc"])
        summary, deviations, log_sigma, typical_sigma = _summaries(y, data.measurement.sigma, rows)
        precision = 1.0 if log_sigma is None else jnp.exp(-log_sigma)
        summary = measured.allowing_for_ties(
            summary,
            (y - summary.centre) * precision,
            data.measurement,
            rows,
            as_length=lambda length: magnifier.apply(length) * precision,
        )
        held_scale = magnifier.apply(fixed["scale"]) * typical_sigma

        # A held loc is the origin, and the unit then spans its distance from the data.
        centre, spread = univariate.centre_and_spread(summary, family)
        given = lax.stop_gradient(held_loc)
        spread = jnp.where(jnp.isnan(given), spread, jnp.hypot(spread, (given - centre) / 2))
        spread = jnp.where(spread > 0, spread, 1)
        centre = jnp.where(jnp.isnan(given), centre, given)

        one = jnp.ones(1, y.dtype)
        constant = Placement(location=one, scale=one)
        mean = (summary.mean - centre) / spread
        degenerate = ~(summary.spread > 0) & jnp.isnan(held_scale)
        intervals = measured.in_standard_units(
            data.measurement,
            rows,
            as_length=lambda length: magnifier.apply(length) / spread,
            as_position=lambda value: (magnifier.apply(value) / 2 - centre / 2) / spread * 2,
        )
        is_rough: Array | bool = False
        if intervals is not None:
            degenerate |= intervals.is_one_sided(rows) & jnp.isnan(held_loc)
            is_rough = intervals.misleads_summaries(rows)
        deviation = summary.deviation / spread
        return PlainLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate),
            units=Units(
                origin={"loc": centre},
                unit={"loc": spread, "scale": spread / typical_sigma},
                log_jacobian=magnifier.log_of(spread),
                magnifier=magnifier,
            ),
            family=family,
            held_placement=Placement(
                location=((held_loc - centre) / spread)[None],
                scale=jnp.log(held_scale / spread)[None],
            ),
            guess=univariate.first_guess(deviations, mean[None], deviation, constant, is_rough),
            y=univariate.standardised(y, centre, spread, rows),
            constant=constant,
            measured=intervals,
            observed=data.y,
            log_sigma=log_sigma,
        )
