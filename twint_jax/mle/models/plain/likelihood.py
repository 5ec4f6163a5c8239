"""The likelihood of a plain fit. Its coordinates are the mode and the log scale of the body."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, scalars_by_autodiff
from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, BodyFrame
from twint_jax.mle.models.common import starts, univariate
from twint_jax.mle.models.common.assembly import as_derivatives
from twint_jax.mle.models.common.starts import PlacedShapes, Placement, StartList
from twint_jax.mle.optimize.objective import Derivatives, FollowUps, Objective, Starts, choose

# With sigma, a nearly normal skew family can mimic a mean that follows it, along a curved ridge.
_STEPS_ALONG_RIDGE = 600
_MOST_SCATTER_OF_MODES = 1.0  # in scales; a start with more is far along that ridge, or off it


@dataclass(frozen=True, kw_only=True)
class PlainLikelihood(univariate.UnivariateLikelihood):
    observed: Array  # y in the data's units
    log_sigma: Array | None  # of each row, less its mean

    start_list = StartList(starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES)

    def row_placement(self, point: PlacedShapes) -> tuple[Array, Array]:
        (log_scale,) = point.scale
        return point.location[0], log_scale + (0 if self.log_sigma is None else self.log_sigma)

    @property
    def _modes_differ(self) -> bool:
        """Whether the rows do not share the location coordinate."""
        return self.log_sigma is not None and not (self.family.mode_is_loc or self.family.holds_loc)

    def derivatives(self, point: PlacedShapes, weights: Array, smoothing: Array) -> Derivatives:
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

    def _rows_about_their_modes(self, point: PlacedShapes, smoothing: Array) -> Jet:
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

    def plausible(self, listed: Starts[PlacedShapes]) -> Starts[PlacedShapes]:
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

    def _mode_in_scales(self, frame: BodyFrame) -> Array | float:
        """How far the location coordinate lies above loc."""
        if self.family.mode_is_loc or self.family.holds_loc:
            return 0.0
        return frame.shift * jnp.exp(frame.log_width)

    def placing_parameters(self, placement: Placement, frame: BodyFrame) -> Parameters:
        (scale,) = jnp.exp(placement.scale - self.log_width_in(frame))
        return {"loc": placement.location[0] - scale * self._mode_in_scales(frame), "scale": scale}

    def placement(self, parameters: Parameters, frame: BodyFrame) -> Placement:
        scale = parameters["scale"]
        mode = parameters["loc"] + jnp.nan_to_num(scale, nan=1) * self._mode_in_scales(frame)
        return Placement(mode[None], jnp.log(scale) + self.log_width_in(frame))

    def scale_is_collapsing(self, point: PlacedShapes) -> Array:
        scale_is_free = jnp.isnan(self.held_placement.scale[0])
        return scale_is_free & (point.scale[0] < univariate.least_log_scale(self.y))

    # With one location, a peak on a cusp is on one observation, and its neighbours can be tried.

    def objective(self) -> Objective[PlacedShapes]:
        if self._modes_differ:
            return dataclasses.replace(super().objective(), newton_steps=_STEPS_ALONG_RIDGE)
        cusps = self.family.cusps
        if cusps is None:
            return super().objective()

        def on_neighbour(run: Array, best: PlacedShapes, latest: PlacedShapes) -> PlacedShapes:
            point = choose(cusps.sets_out_from_best(run), best, latest)
            location = cusps.neighbour(run, self.y, self.exact_weights, point.location)
            return point._replace(location=location)

        follow_ups = FollowUps(cusps.neighbour_runs, wanted=self.is_on_cusp, start=on_neighbour)
        return dataclasses.replace(super().objective(), follow_ups=follow_ups)

    def _observation_if_on_cusp(
        self, point: PlacedShapes, values: Array, otherwise: Array
    ) -> Array:
        if self.family.cusps is None:
            return otherwise
        nearest = self.family.cusps.nearest(self.y, self.exact_weights, point.location)
        return jnp.where(self.is_on_cusp(point), values[nearest], otherwise)

    def tied_to_data(self, point: PlacedShapes) -> PlacedShapes:
        point = super().tied_to_data(point)
        return point._replace(location=self._observation_if_on_cusp(point, self.y, point.location))

    def estimates(self, point: PlacedShapes) -> Parameters:
        estimates = super().estimates(point)
        loc = self._observation_if_on_cusp(point, self.observed, estimates["loc"])
        return estimates | {"loc": loc}
