"""One series' likelihood, which is all of a model that the solver sees."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import BOUNDARY, first_status
from twint_jax.mle.models.interface.rows import Rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.optimize import restarts
from twint_jax.mle.optimize.objective import (
    Box,
    Derivatives,
    Objective,
    Peak,
    Point,
    Search,
    Starts,
    flatten,
)
from twint_jax.mle.optimize.user_optimizer import UserOptimizer


class Effort(NamedTuple):
    """How hard to search."""

    optimizer: UserOptimizer | None
    first_round: Array  # give up on a series that needs unusual effort, for a second round to take


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC, Generic[Point]):
    """One series' log-likelihood, as a function of a point in whatever coordinates suit it.

    A model writes the six abstract methods. It may override the others, which have defaults.
    """

    rows: Rows
    defect: Array  # the status that the data have earned before any search, or CONVERGED
    units: Units  # between the data's units and the standard ones that it works in

    @abstractmethod
    def derivatives(self, point: Point, weights: Array, smoothing: Array) -> Derivatives:
        """The log-likelihood with these weights on the rows, and its gradient and Hessian."""

    @abstractmethod
    def parameters(self, point: Point) -> Parameters:
        """The parameters at a point, in standard units."""

    @abstractmethod
    def coordinates(self, parameters: Parameters, usual: Point) -> Point:
        """The inverse of `parameters`. Where one is NaN, so may its coordinate be, or `usual`'s."""

    @abstractmethod
    def held(self) -> Point:
        """The coordinates that are held, and NaN for the free ones."""

    @abstractmethod
    def bounds(self) -> Box[Point]:
        """The range of each free coordinate."""

    @abstractmethod
    def starts(self) -> Starts[Point]:
        """The points to climb from."""

    # The search

    def _box(self) -> Box[Point]:
        lower, upper = self.bounds()
        return Box(self._or_held(lower), self._or_held(upper))

    def _or_held(self, point: Point) -> Point:
        return jax.tree.map(
            lambda held, free: jnp.where(jnp.isnan(held), free, held), self.held(), point
        )

    def objective(self) -> Objective[Point]:
        return Objective(
            evaluate=lambda point, smoothing: self.derivatives(point, self.rows.weights, smoothing),
            box=self._box(),
            terms=self.rows.nobs,
            step_limits=lambda point: jax.tree.map(lambda k: jnp.full_like(k, jnp.inf), point),
            diverging=lambda point: jnp.asarray(False),
            term_size=lambda point: 1.0,
        )

    def search(self, start: Parameters | None, effort: Effort) -> Search[Point]:
        """The best peak. `start` is the user's own, in standard units."""
        return self._climb(self._with_start(self.starts(), start), effort.optimizer)

    def _climb(
        self,
        starts: Starts[Point],
        optimizer: UserOptimizer | None,
        step_budget: Array | int = restarts.UNLIMITED,
    ) -> Search[Point]:
        if_sound = Starts(
            starts.points, lambda *so_far: starts.wanted(*so_far) & (self.defect == 0)
        )
        return restarts.maximize(
            self.objective(), if_sound, optimizer=optimizer, step_budget=step_budget
        )

    def _with_start(self, starts: Starts[Point], start: Parameters | None) -> Starts[Point]:
        """`starts` and then the user's, which takes from the first whatever it does not give."""
        if start is None:
            return starts

        def appended(listed: Array, given: Array) -> Array:
            completed = jnp.where(jnp.isfinite(given), given, listed[0])
            return jnp.concatenate([listed, completed[None]])

        usual = jax.tree.map(lambda listed: listed[0], starts.points)
        points = jax.tree.map(appended, starts.points, self.coordinates(start, usual))
        return Starts(points, lambda *so_far: jnp.append(starts.wanted(*so_far), True))

    # The peak

    def interior(self, point: Point) -> Array:
        """The flattened coordinates in which a peak is a stationary point with a curvature."""
        return self._box().interior(point)

    def status_at(self, peak: Peak[Point]) -> Array:
        """The status of a peak. If the search found none, only DEGENERATE is heeded."""
        is_free = jnp.isnan(flatten(self.held()))
        return first_status((jnp.any(is_free & ~self.interior(peak.point)), BOUNDARY))

    def parameters_on_edge(self, point: Point) -> dict[str, Array]:
        """Which elements have no standard error, by name. One that is left out has its error."""
        return {}

    def derivatives_at_peak(self, point: Point, weights: Array) -> Derivatives:
        """`derivatives`, as the search saw them last."""
        continuation = self.objective().continuation
        smoothing = 0.0 if continuation is None else continuation.last
        return self.derivatives(point, weights, jnp.asarray(smoothing, weights.dtype))

    def scores(self, point: Point) -> Array:
        """A column for each row's gradient at a peak."""

        def gradient(weights: Array) -> Array:
            return self.derivatives_at_peak(point, weights).gradient

        # The gradient is linear in the weights, so its Jacobian holds each row's gradient.
        return jax.jacrev(gradient)(self.rows.weights)

    def for_errors(self, peak: Peak[Point]) -> tuple[Self, Peak[Point]]:
        """The same likelihood and peak, in the form that standard errors are taken from."""
        return self, peak

    def without_smoothing(self, peak: Peak[Point]) -> Peak[Point]:
        """The peak, with the last of any smoothing taken out of its value."""
        return peak

    def tied_to_data(self, point: Point) -> Point:
        """The same point, with each coordinate that the data set directly read from them."""
        return self._or_held(point)

    def details(self, point: Point) -> dict[str, Array]:
        """The vectors that `Model.detail_sizes` lists."""
        return {}

    def log_jacobian(self) -> Array:
        """What working in standard units adds to the log-likelihood."""
        return self.rows.nobs * self.units.log_jacobian

    def estimates(self, point: Point) -> Parameters:
        """The parameters in the data's units."""
        return self.units.to_data(self.parameters(point))
