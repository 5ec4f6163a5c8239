"""The likelihood of one series about a user's curve.

The Hessian is that of the curve's tangent plane, as in Gauss and Newton's method. So only first
derivatives of f are taken, and with normal errors the covariance is the usual one of least squares.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import BOUNDARY, first_status
from twint_jax.mle.core.sums import computed_once
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, BodyFrame
from twint_jax.mle.models.common import starts, univariate
from twint_jax.mle.models.common.assembly import MOST_UNSTORED, summed_over_columns
from twint_jax.mle.models.common.designs import (
    coordinates_under,
    entangled,
    gain_of,
    orthonormalise,
)
from twint_jax.mle.models.common.starts import PlacedShapes, Placement, StartList
from twint_jax.mle.models.curve.first_curves import FINAL_GAIN, MOST_STEPS, barely_differ
from twint_jax.mle.models.curve.sample import Sample, Tangent
from twint_jax.mle.models.interface.likelihood import Effort
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import (
    Box,
    Damping,
    Derivatives,
    Objective,
    Patience,
    Peak,
    Search,
    Starts,
    choose,
    unflatten,
)
from twint_jax.special._arrays import by_precision

FEW_ROWS = 50  # with fewer, a second peak is common enough to try every start


class Axes(NamedTuple):
    """The coefficients are `origin + spread * transform @ coordinates`."""

    origin: Array
    transform: Array  # upper triangular, and 0 for a coefficient that does not move
    spread: Array  # the unit of the residuals

    def units(self, log_sigma: Array) -> Units:
        return Units(
            origin={"coef": self.origin},
            unit={"coef": self.spread * gain_of(self.transform), "scale": self.spread},
            log_jacobian=jnp.log(self.spread) + log_sigma,
        )


def _product(tangent: Tangent, triangle: Array) -> list[Array]:
    """The Jacobian times an upper triangular matrix, in a form that fuses if it can."""
    if len(triangle) > MOST_UNSTORED:
        return list(dot(triangle.T, jnp.stack(tangent.columns)))
    return [
        sum((tangent.columns[i] * triangle[i, k] for i in range(k)), start=column * triangle[k, k])
        for k, column in enumerate(tangent.columns)
    ]


@dataclass(frozen=True, kw_only=True)
class CurveLikelihood(univariate.UnivariateLikelihood):
    """Here `y` holds the residuals from the curve at the origin."""

    sample: Sample
    axes: Axes
    at_origin: Array  # that curve
    rounding: Array  # of a typical residual, in standard units
    is_exact: Array
    first_steps: Array
    patience: Patience
    has_no_error: Array  # for each coefficient

    start_list = StartList(
        starts.FROM_RESISTANT, starts.FROM_LEAST_SQUARES[:1], always_from_least_squares=True
    )
    runs_in_first_round = 3

    def _coordinate_bounds(self) -> tuple[Array, Array]:
        """Where a coefficient has a bound, the axes are diagonal."""
        stride = self.axes.spread * jnp.diagonal(self.axes.transform)
        lower = (self.sample.lower - self.axes.origin) / stride
        upper = (self.sample.upper - self.axes.origin) / stride
        return jnp.where(stride > 0, lower, -jnp.inf), jnp.where(stride > 0, upper, jnp.inf)

    def _coef(self, location: Array) -> Array:
        origin, transform, spread = self.axes
        coef = origin + spread * jnp.sum(transform * location[None], axis=1)
        at_lower, at_upper = Box(*self._coordinate_bounds()).faces(location)
        return jnp.where(at_lower, self.sample.lower, jnp.where(at_upper, self.sample.upper, coef))

    def _tangent(self, point: PlacedShapes) -> Tangent:
        """The curve's change from the origin, in standard units, and its slope on each axis."""
        tangent = self.sample.tangent(computed_once(self._coef(point.location)))
        change = (tangent.values - self.at_origin) * (1 / self.axes.spread)
        return Tangent(change, _product(tangent, self.axes.transform))

    def row_placement(self, point: PlacedShapes) -> tuple[Array, Array]:
        return self._tangent(point).values, point.scale[0]

    def derivatives(self, point: PlacedShapes, weights: Array, smoothing: Array) -> Derivatives:
        change, columns = self._tangent(point)
        rows = self.family.row_derivatives(self.y - change, point.scale[0], point.shapes, smoothing)
        variables = [LOCATION, LOG_SCALE, *self.family.shape_variables]
        return summed_over_columns(rows * weights, variables, columns)

    def placing_parameters(self, placement: Placement, frame: BodyFrame) -> Parameters:
        (log_scale,) = placement.scale - self.log_width_in(frame)
        coef = dot(self.axes.transform / gain_of(self.axes.transform)[:, None], placement.location)
        return {"coef": coef, "scale": jnp.exp(log_scale)}

    def placement(self, parameters: Parameters, frame: BodyFrame) -> Placement:
        transform = self.axes.transform
        location = coordinates_under(transform, parameters["coef"] * gain_of(transform))
        return Placement(location, jnp.log(parameters["scale"]) + self.log_width_in(frame))

    def bounds(self) -> Box[PlacedShapes]:
        box = super().bounds()
        lower, upper = self._coordinate_bounds()
        return Box(box.lower._replace(location=lower), box.upper._replace(location=upper))

    # The search

    def placement_step_limits(self, point: PlacedShapes) -> Placement:
        unlimited = jnp.full_like(point.location, jnp.inf)  # damping keeps a step in check
        return super().placement_step_limits(point)._replace(location=unlimited)

    def scale_is_collapsing(self, point: PlacedShapes) -> Array:
        least = jnp.maximum(jnp.log(self.rounding), univariate.least_log_scale(self.y))
        return jnp.isnan(self.held_placement.scale[0]) & (point.scale[0] < least)

    def objective(self) -> Objective[PlacedShapes]:
        plain = super().objective()
        cancelling = self.rounding / jnp.finfo(self.y.dtype).eps

        def coef_at(coordinates: Array) -> Array:
            return self._coef(unflatten(coordinates, plain.box.lower).location)

        def is_short(point: Array, target: Array) -> Array:
            return barely_differ(coef_at(point), coef_at(target))

        return dataclasses.replace(
            plain,
            term_size=lambda point: plain.term_size(point) + cancelling * jnp.exp(-point.scale[0]),
            newton_steps=MOST_STEPS,
            damping=Damping(by_precision(self.y, *FINAL_GAIN), self.patience, is_short=is_short),
        )

    def starts(self) -> Starts[PlacedShapes]:
        return starts.symmetric_starts(self._situation._replace(small=FEW_ROWS), self.start_list)

    def search(self, start: Parameters | None, effort: Effort) -> Search[PlacedShapes]:
        search = super().search(start, effort)
        family = self.family
        shapes = family.coordinates_with_held(family.vector(family.shapes_like_twin(math.inf)))
        origin = PlacedShapes(jnp.zeros_like(self.axes.origin), jnp.zeros(1, shapes.dtype), shapes)
        exact = search.best._replace(point=origin, value=jnp.full_like(search.best.value, jnp.inf))
        best = choose(self.is_exact, exact, search.best)
        return search._replace(best=best, steps=search.steps + self.first_steps)

    # The peak

    def without_smoothing(self, peak: Peak[PlacedShapes]) -> Peak[PlacedShapes]:
        return choose(self.is_exact, peak, super().without_smoothing(peak))

    def estimates(self, point: PlacedShapes) -> Parameters:
        estimates = super().estimates(point)
        scale = jnp.where(self.is_exact, 0, estimates["scale"])
        return estimates | {"coef": self._coef(point.location), "scale": scale}

    def status_at(self, peak: Peak[PlacedShapes]) -> Array:
        is_on_bound = self.sample.free & ~self.sample.inside_bounds(self._coef(peak.point.location))
        return first_status((jnp.any(is_on_bound), BOUNDARY), (True, super().status_at(peak)))

    def interior(self, point: PlacedShapes) -> Array:
        is_coefficient = jnp.arange(sum(part.size for part in point)) < point.location.size
        return super().interior(point) & (is_coefficient | ~self.is_exact)

    def parameters_on_edge(self, point: PlacedShapes) -> dict[str, Array]:
        on_edge = super().parameters_on_edge(point)
        (scale_varies,) = unflatten(self.interior(point), point).scale
        return on_edge | {"coef": on_edge["coef"] | self.has_no_error, "scale": ~scale_varies}

    def for_errors(self, peak: Peak[PlacedShapes]) -> tuple[Self, Peak[PlacedShapes]]:
        """The new axes are orthonormal at the peak, and leave out what the data cannot see.

        The new likelihood holds at the peak alone, where the curve need not be evaluated again.
        """
        coef = self._coef(peak.point.location)
        tangent = self.sample.tangent(coef)
        values = tangent.values
        jacobian = tangent.jacobian
        inside = self.sample.inside_bounds(coef)
        basis = orthonormalise(jacobian, self.sample.weights, inside)
        axes = self.axes._replace(origin=coef, transform=basis.transform)
        units = axes.units(log_sigma=jnp.zeros_like(axes.spread))
        unit = {name: jnp.where(self.is_exact, 0, size) for name, size in units.unit.items()}
        moves = jnp.diagonal(basis.transform) != 0
        infinite = jnp.full_like(coef, jnp.inf)
        rebased = dataclasses.replace(
            self,
            y=jnp.where(self.is_exact, 0, self.y - (values - self.at_origin) / axes.spread),
            units=units._replace(unit=unit),
            held_placement=self.held_placement._replace(
                location=jnp.where(moves, jnp.nan, jnp.zeros_like(coef))
            ),
            sample=self.sample._replace(tangent=lambda _: tangent, lower=-infinite, upper=infinite),
            axes=axes,
            at_origin=values,
            has_no_error=~inside | entangled(jacobian, basis, inside),
        )
        point = peak.point._replace(location=jnp.zeros_like(coef))
        hessian = rebased.derivatives_at_peak(point, self.rows.weights).hessian
        return rebased, peak._replace(point=point, hessian=hessian)
