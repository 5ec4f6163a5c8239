"""The plain fit: y = loc + scale x. Its coordinates are the mode and the log scale of the body."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle._parameters import LOC, SCALE, Parameter, Parameters
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Frame
from twint_jax.mle.models import starts, univariate
from twint_jax.mle.models.assembly import as_derivatives
from twint_jax.mle.models.location_scale import LocationScaleModel
from twint_jax.mle.models.rows import Data, count_free, read_rows
from twint_jax.mle.models.standardise import summarise
from twint_jax.mle.models.starts import Placement, Point, StartList
from twint_jax.mle.models.units import Magnifier, Units
from twint_jax.mle.optimize.objective import Derivatives, FollowUps, Objective, choose


@dataclass(frozen=True, kw_only=True)
class PlainLikelihood(univariate.UnivariateLikelihood):
    observed: Array  # y in the data's units

    start_list = StartList(starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES)

    def derivatives(self, point: Point, weights: Array, smoothing: Array) -> Derivatives:
        residual = self.y - point.location[0]
        total = self.family.summed_derivatives(
            residual, point.scale[0], point.shapes, smoothing, weights
        )
        return as_derivatives(total, [LOCATION, LOG_SCALE, *self.family.shape_variables])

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
        cusps = self.family.cusps
        if cusps is None:
            return super().objective()

        def on_neighbour(run: Array, best: Point, latest: Point) -> Point:
            point = choose(cusps.sets_out_from_best(run), best, latest)
            location = cusps.neighbour(run, self.y, self.rows.weights, point.location)
            return point._replace(location=location)

        follow_ups = FollowUps(cusps.neighbour_runs, wanted=self.is_on_cusp, start=on_neighbour)
        return dataclasses.replace(super().objective(), follow_ups=follow_ups)

    def _observation_if_on_cusp(self, point: Point, values: Array, otherwise: Array) -> Array:
        if self.family.cusps is None:
            return otherwise
        nearest = self.family.cusps.nearest(self.y, self.rows.weights, point.location)
        return jnp.where(self.is_on_cusp(point), values[nearest], otherwise)

    def tied_to_data(self, point: Point) -> Point:
        point = super().tied_to_data(point)
        return point._replace(location=self._observation_if_on_cusp(point, self.y, point.location))

    def estimates(self, point: Point) -> Parameters:
        estimates = super().estimates(point)
        loc = self._observation_if_on_cusp(point, self.observed, estimates["loc"])
        return estimates | {"loc": loc}


@dataclass(frozen=True)
class PlainModel(LocationScaleModel, kind="plain"):
    holds_loc: bool = False  # loc is held, and is not the mode

    def parameters(self) -> Sequence[Parameter]:
        return [*self.shape_parameters(), LOC, SCALE]

    def holding(self, names: Collection[str]) -> Self:
        off_mode = "loc" in names and not FAMILIES[self.family].parametrisation.mode_is_loc
        return dataclasses.replace(super().holding(names), holds_loc=self.holds_loc or off_mode)

    @property
    def numbers_per_row(self) -> int:
        return 1

    def likelihood(self, data: Data[Array], fixed: Parameters) -> PlainLikelihood:
        family = self.parametrisation(fixed, holds_loc=self.holds_loc)
        rows = read_rows(data)
        magnifier = Magnifier.for_values(data.y, fixed["loc"], fixed["scale"])
        y = rows.zeroed(magnifier.apply(data.y))
        held_loc = magnifier.apply(fixed["loc"])
        held_scale = magnifier.apply(fixed["scale"])

        # A held loc is the origin, and the unit then spans its distance from the data.
        summary = summarise(y, rows.weights)
        centre, spread = univariate.centre_and_spread(summary, family)
        given = lax.stop_gradient(held_loc)
        spread = jnp.where(jnp.isnan(given), spread, jnp.hypot(spread, (given - centre) / 2))
        spread = jnp.where(spread > 0, spread, 1)
        centre = jnp.where(jnp.isnan(given), centre, given)

        one = jnp.ones(1, y.dtype)
        constant = Placement(location=one, scale=one)
        mean = (summary.mean - centre) / spread
        is_constant = ~(summary.spread > 0)
        return PlainLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate=is_constant & jnp.isnan(held_scale)),
            units=Units(
                origin={"loc": centre},
                unit={"loc": spread, "scale": spread},
                log_jacobian=magnifier.log_of(spread),
                magnifier=magnifier,
            ),
            family=family,
            held_placement=Placement(
                location=((held_loc - centre) / spread)[None],
                scale=jnp.log(held_scale / spread)[None],
            ),
            guess=univariate.first_guess(summary, mean[None], summary.deviation / spread, constant),
            y=univariate.standardised(y, centre, spread, rows),
            constant=constant,
            observed=data.y,
        )
