"""What the models with a location, a scale and a family's shapes have in common."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import Parameter, Parameters
from twint_jax.mle.core.status import BOUNDARY, GAUSSIAN_LIMIT, first_status
from twint_jax.mle.families import FAMILIES, cusps
from twint_jax.mle.families.base import BodyFrame, NestsTwin, Parametrisation
from twint_jax.mle.models.common import starts
from twint_jax.mle.models.common.starts import Guess, PlacedShapes, Placement, Situation, StartList
from twint_jax.mle.models.interface.likelihood import Effort, Likelihood
from twint_jax.mle.models.interface.model import Model, Workload
from twint_jax.mle.models.interface.rows import Series
from twint_jax.mle.optimize.objective import (
    Box,
    Continuation,
    Derivatives,
    Objective,
    Peak,
    Search,
    Starts,
    choose,
    flatten,
    unflatten,
)
from twint_jax.mle.optimize.restarts import UNLIMITED

_SAME_PEAK = 1e-7  # log-likelihoods this close, beyond their rounding, are of one peak
_MANY_STEPS = 16


@dataclass(frozen=True)
class LocationScaleModel(Model):
    # The scale of x is held, or cannot absorb a factor; see `Parametrisation.holds_scale`.
    holds_scale: bool = dataclasses.field(default=False, kw_only=True)

    def holding(self, names: Collection[str], series: Series[np.ndarray] | None = None) -> Self:
        holds_scale = self.holds_scale or "scale" in names or "scale_tril" in names
        return dataclasses.replace(self, holds_scale=holds_scale)

    @property
    def workload(self) -> Workload:
        family = FAMILIES[self.family].parametrisation
        if family.usual_steps is None:
            return super().workload
        is_skew = issubclass(family, NestsTwin)
        return super().workload._replace(
            takes_many_steps=family.usual_steps >= _MANY_STEPS,
            two_rounds_from=starts.SMALL_SKEW_SAMPLE if is_skew else starts.SMALL_SAMPLE,
        )

    def _shape_parameters(self) -> list[Parameter]:
        return FAMILIES[self.family].shape_parameters()

    def _shapes_among(self, estimates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: estimates[name] for name in self.declaration.shape_names}

    def parametrisation(
        self, fixed: Parameters, dim: int = 1, holds_loc: bool = False
    ) -> Parametrisation:
        return FAMILIES[self.family].holding(fixed, dim, self.holds_scale, holds_loc)


@dataclass(frozen=True, kw_only=True)
class LocationScaleLikelihood(Likelihood[PlacedShapes]):
    """A subclass knows its location and scale. This class knows the shapes, and the search."""

    family: Parametrisation
    held_placement: Placement  # NaN where free
    guess: Guess

    start_list: ClassVar[StartList]
    runs_in_first_round: ClassVar[int] = 1

    @abstractmethod
    def placing_parameters(self, placement: Placement, frame: BodyFrame) -> Parameters:
        """The parameters that are not shapes, in standard units."""

    @abstractmethod
    def placement(self, parameters: Parameters, frame: BodyFrame) -> Placement:
        """The inverse of `placing_parameters`."""

    @abstractmethod
    def moved(self, placement: Placement, move: Array, stretch: Array) -> Placement:
        """The placement, moved by `move` scales, and with its scale multiplied by `stretch`."""

    @abstractmethod
    def placement_step_limits(self, point: PlacedShapes) -> Placement: ...

    @abstractmethod
    def scale_is_collapsing(self, point: PlacedShapes) -> Array: ...

    # Coordinates

    def _frame(self, shape_coordinates: Array) -> BodyFrame:
        """What lies between the model's location and scale and those of x."""
        frame = self.family.frame(shape_coordinates)
        unchanged = BodyFrame(jnp.zeros_like(frame.log_width), jnp.zeros_like(frame.shift))
        if self.family.only_approaches_normal:  # its formulas do not reach that limit
            return choose(self.family.is_normal_limit(shape_coordinates), unchanged, frame)
        return frame

    def parameters(self, point: PlacedShapes) -> Parameters:
        shapes = zip(self.family.declaration.shape_names, self.family.shapes(point.shapes))
        placement = Placement(point.location, point.scale)
        return self.placing_parameters(placement, self._frame(point.shapes)) | dict(shapes)

    def coordinates(self, parameters: Parameters, usual: PlacedShapes) -> PlacedShapes:
        family = self.family
        given = family.vector([parameters[name] for name in family.declaration.shape_names])
        shapes = jnp.where(jnp.isnan(given), family.shapes(usual.shapes), given)
        lower, upper = self._box()
        coordinates = jnp.clip(family.coordinates_with_held(shapes), lower.shapes, upper.shapes)
        return PlacedShapes(*self.placement(parameters, self._frame(coordinates)), coordinates)

    def held(self) -> PlacedShapes:
        held_coordinates = self.family.coordinates_with_held(jnp.ones_like(self.family.held_shapes))
        return PlacedShapes(
            *self.held_placement, jnp.where(self.family.held, held_coordinates, jnp.nan)
        )

    def bounds(self) -> Box[PlacedShapes]:
        location, scale = (jnp.full_like(part, jnp.inf) for part in self.held_placement)
        lower, upper = self.family.bounds()
        return Box(PlacedShapes(-location, -scale, lower), PlacedShapes(location, scale, upper))

    # The search

    def _continuation(self) -> Continuation[PlacedShapes] | None:
        pointed = self.family.cusps
        if pointed is None:
            return None
        return Continuation(
            first=cusps.FIRST_SMOOTHING,
            last=cusps.last_smoothing(self.rows.nobs),
            following=lambda peak, smoothing: pointed.next_smoothing(peak.shapes, smoothing),
        )

    def objective(self) -> Objective[PlacedShapes]:
        family = self.family
        return dataclasses.replace(
            super().objective(),
            step_limits=lambda at: PlacedShapes(
                *self.placement_step_limits(at), family.step_limits(at.shapes)
            ),
            diverging=lambda at: self.scale_is_collapsing(at) | family.is_spike(at.shapes),
            term_size=lambda at: family.term_size(at.shapes),
            converges_quadratically=family.converges_quadratically and family.dim == 1,
            continuation=self._continuation(),
        )

    @property
    def _situation(self) -> Situation:
        return Situation(self.family, self.guess, self.rows.nobs, self.moved)

    def starts(self) -> Starts[PlacedShapes]:
        return starts.symmetric_starts(self._situation, self.start_list)

    def plausible(self, listed: Starts[PlacedShapes]) -> Starts[PlacedShapes]:
        """A skew family's starts, less any that this model knows to be hopeless."""
        return listed

    def _climb_within_round(
        self, points: Starts[PlacedShapes], effort: Effort
    ) -> Search[PlacedShapes]:
        usual_steps = self.family.usual_steps
        if usual_steps is None:
            return self._climb(points, effort.optimizer)
        budget = jnp.where(effort.first_round, self.runs_in_first_round * usual_steps, UNLIMITED)
        return self._climb(points, effort.optimizer, budget)

    def _with_twin(self) -> Self:
        assert isinstance(self.family, NestsTwin)
        return dataclasses.replace(self, family=self.family.nested_twin())

    def search(self, start: Parameters | None, effort: Effort) -> Search[PlacedShapes]:
        if not isinstance(self.family, NestsTwin):
            return self._climb_within_round(self._with_start(self.starts(), start), effort)

        twin = self._with_twin()
        nested = twin.search(None, effort._replace(optimizer=None))
        (twin_df,) = twin.family.shapes(nested.best.point.shapes)
        doubtful = twin._situation.is_doubtful(nested.best, nested.best.value)
        points = starts.starts_from_twin(self._situation, nested.best, twin_df, doubtful)
        skewed = self._climb_within_round(self._with_start(self.plausible(points), start), effort)
        return Search(
            best=self._no_worse_than_twin(skewed.best, nested.best, twin_df),
            diverged=skewed.diverged,
            finished=nested.finished & skewed.finished,
            steps=nested.steps + skewed.steps,
        )

    def _with_flat_shapes(self, twin_hessian: Array) -> Array:
        """A twin-t's Hessian, with zeros for this family's shapes in place of its own."""
        return jnp.pad(twin_hessian[:-1, :-1], (0, self.family.held_shapes.size))

    def _no_worse_than_twin(
        self, best: Peak[PlacedShapes], twin: Peak[PlacedShapes], twin_df: Array
    ) -> Peak[PlacedShapes]:
        family = self.family
        slack = _SAME_PEAK + self.objective().rounding(best.point, twin.value)
        if family.only_approaches_normal:
            shapes = family.coordinates_with_held(family.vector(family.shapes_like_twin(math.inf)))
            point = twin.point._replace(shapes=shapes)
            limit = Peak(point, twin.value, self._with_flat_shapes(twin.hessian))
            reachable = jnp.isinf(twin_df) & family.is_normal_limit(shapes)
            best = choose(reachable & (twin.value > best.value - slack), limit, best)
        # If the ascent from the twin-t led to a spike, a lower peak elsewhere is not an answer.
        comparable = ~jnp.any(family.held) & (not family.holds_scale)
        below_twin = comparable & (best.value < twin.value - 10 * slack)
        return best._replace(value=jnp.where(below_twin, -jnp.inf, best.value))

    # The peak

    def is_on_cusp(self, point: PlacedShapes) -> Array:
        """Whether the location sits on a cusp, where it has no curvature."""
        if self.family.cusps is None:
            return jnp.asarray(False)
        location_is_free = jnp.any(jnp.isnan(self.held_placement.location))
        return self.family.cusps.are_present(point.shapes) & location_is_free

    def interior(self, point: PlacedShapes) -> Array:
        unidentified = self.family.only_approaches_normal & self.family.is_normal_limit(
            point.shapes
        )
        pinned = PlacedShapes(
            location=jnp.full(point.location.shape, self.is_on_cusp(point)),
            scale=jnp.zeros(point.scale.shape, bool),
            shapes=jnp.full(point.shapes.shape, unidentified),
        )
        return super().interior(point) & ~flatten(pinned)

    def status_at(self, peak: Peak[PlacedShapes]) -> Array:
        is_normal = self.family.is_normal_limit(peak.point.shapes)
        return first_status(
            (is_normal & ~self.family.has_light_tails(), GAUSSIAN_LIMIT),
            (~is_normal & (super().status_at(peak) == BOUNDARY), BOUNDARY),
        )

    def parameters_on_edge(self, point: PlacedShapes) -> dict[str, Array]:
        interior = unflatten(self.interior(point), point)
        shapes = dict(zip(self.family.declaration.shape_names, ~interior.shapes))
        return shapes | dict.fromkeys(("loc", "coef"), self.is_on_cusp(point))

    def derivatives_at_peak(self, point: PlacedShapes, weights: Array) -> Derivatives:
        if not self.family.only_approaches_normal:
            return super().derivatives_at_peak(point, weights)
        # At the normal limit the family's own formulas fail, and the twin-t's hold.
        is_normal = self.family.is_normal_limit(point.shapes)
        harmless = jnp.where(is_normal, jnp.full_like(point.shapes, 0.5), point.shapes)
        skewed = super().derivatives_at_peak(point._replace(shapes=harmless), weights)
        limit = point._replace(shapes=jnp.zeros_like(point.shapes[:1]))
        twin = self._with_twin().derivatives_at_peak(limit, weights)
        gradient = jnp.pad(twin.gradient[:-1], (0, point.shapes.size))
        normal = Derivatives(twin.value, gradient, self._with_flat_shapes(twin.hessian))
        return choose(is_normal, normal, skewed)

    def without_smoothing(self, peak: Peak[PlacedShapes]) -> Peak[PlacedShapes]:
        if self.family.cusps is None:
            return peak
        point = self.tied_to_data(peak.point)
        smoothing = jnp.asarray(cusps.no_smoothing(peak.value), peak.value.dtype)
        value = self.derivatives(point, self.rows.weights, smoothing).value
        return peak._replace(point=point, value=value)
