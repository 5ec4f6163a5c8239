"""The interface of a model.

A `Model` is what is known when a fit is compiled. Given one series' data it returns a `Likelihood`,
which is all that the solver sees. Batching, chunks, devices, statuses, standard errors, intervals
and storage follow from those two. Most new models need only `automatic.AutomaticModel`.
"""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle._parameters import Layout, Parameter, Parameters
from twint_jax.mle._status import BOUNDARY, first_status
from twint_jax.mle.families import FAMILIES, is_built_in
from twint_jax.mle.models.rows import Data, Rows
from twint_jax.mle.models.units import Units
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
from twint_jax.stats._family import Family

MODELS: dict[str, type["Model"]] = {}  # by `kind`


class Effort(NamedTuple):
    """How hard to search."""

    optimizer: UserOptimizer | None
    first_round: Array  # give up on a series that needs unusual effort, for a second round to take


class Guide(NamedTuple):
    """What a user says of where the peak is, as flat vectors in the data's units."""

    start: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    def whole(self) -> tuple[Array, Array, Array]:
        """All three, which a guided model always has."""
        assert self.start is not None and self.lower is not None and self.upper is not None
        return self.start, self.lower, self.upper


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC, Generic[Point]):
    """One series' log-likelihood, as a function of a point in whatever coordinates suit it."""

    rows: Rows
    defect: Array  # the status that the data have earned before any search, or CONVERGED
    units: Units  # between the data's units and the standard ones that it works in
    may_have_remote_rows: Array | bool = False  # in a design, where they could capture the search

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
        """Those of the free coordinates."""

    @abstractmethod
    def starts(self) -> Starts[Point]: ...

    # A model overrides what follows only where it has something special to say.

    def box(self) -> Box[Point]:
        lower, upper = self.bounds()
        return Box(self._or_held(lower), self._or_held(upper))

    def _or_held(self, point: Point) -> Point:
        return jax.tree.map(
            lambda held, own: jnp.where(jnp.isnan(held), own, held), self.held(), point
        )

    def objective(self) -> Objective[Point]:
        return Objective(
            evaluate=lambda point, smoothing: self.derivatives(point, self.rows.weights, smoothing),
            box=self.box(),
            terms=self.rows.nobs,
            step_limits=lambda point: jax.tree.map(lambda k: jnp.full_like(k, jnp.inf), point),
            diverging=lambda point: jnp.asarray(False),
            term_size=lambda point: 1.0,
        )

    def search(self, start: Parameters | None, effort: Effort) -> Search[Point]:
        """The best peak. `start` is the user's own, in standard units."""
        return self.climb(self.with_start(self.starts(), start), effort.optimizer)

    def climb(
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

    def with_start(self, starts: Starts[Point], start: Parameters | None) -> Starts[Point]:
        """`starts` and then the user's, which takes from the first whatever it does not give."""
        if start is None:
            return starts

        def appended(listed: Array, given: Array) -> Array:
            own = jnp.where(jnp.isfinite(given), given, listed[0])
            return jnp.concatenate([listed, own[None]])

        usual = jax.tree.map(lambda listed: listed[0], starts.points)
        points = jax.tree.map(appended, starts.points, self.coordinates(start, usual))
        return Starts(points, lambda *so_far: jnp.append(starts.wanted(*so_far), True))

    def interior(self, point: Point) -> Array:
        """The flattened coordinates in which a peak is a stationary point with a curvature."""
        return self.box().interior(point)

    def status_at(self, point: Point) -> Array:
        """The status of a peak."""
        is_free = jnp.isnan(flatten(self.held()))
        return first_status((jnp.any(is_free & ~self.interior(point)), BOUNDARY))

    def has_levelled_off(self, peak: Peak[Point]) -> Array:
        """Whether a bounded likelihood rises for ever, if too slowly for the search to see."""
        return jnp.asarray(False)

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

        # The gradient is linear in the weights, so its Jacobian holds each row's own.
        return jax.jacrev(gradient)(self.rows.weights)

    def for_errors(self, peak: Peak[Point]) -> tuple[Self, Peak[Point]]:
        """The same likelihood and peak, in the form that standard errors are taken from."""
        return self, peak

    def errors_without_covariance(self, point: Point) -> Parameters:
        """In standard units. Needed only if the model's `covariance_size` is 0."""
        raise NotImplementedError

    def without_smoothing(self, peak: Peak[Point]) -> Peak[Point]:
        """The peak, with the last of any smoothing taken out of its value."""
        return peak

    def tied_to_data(self, point: Point) -> Point:
        """The same point, with each coordinate that the data set directly read from them."""
        return self._or_held(point)

    def log_jacobian(self) -> Array:
        """What working in standard units adds to the log-likelihood."""
        return self.rows.nobs * self.units.log_jacobian

    def estimates(self, point: Point) -> Parameters:
        """The parameters in the data's units."""
        return self.units.to_data(self.parameters(point))


@dataclass(frozen=True)
class Model(ABC):
    """A frozen dataclass whose fields are built-in values: programs are cached by it, and pickled.

    A subclass gives its name in pickles as `class Own(Model, kind="own")`.
    """

    family: str  # that of the errors

    kind: ClassVar[str]
    event_rank: ClassVar[int] = 0  # the axes of one observation
    reads_measurement: ClassVar[bool] = False  # that of its `Data`
    is_guided: ClassVar[bool] = False  # it relies on a user's start, and takes a user's bounds
    holds_function: ClassVar[bool] = False  # a user's, which nothing may keep alive for long
    title: ClassVar[str] = "fit"  # in summaries, after the family's name

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            MODELS[kind] = cls

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """In the order that results show them."""

    @abstractmethod
    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> Likelihood:
        """That of one series. `fixed` has every parameter, with NaN where it is free.

        Only a model that `is_guided` needs the guide; any other is given its start in `search`.
        """

    def stored(self) -> dict[str, object]:
        """Its fields, as a pickle holds them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def restored(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**fields)

    def holding(self, names: Collection[str]) -> Self:
        """The model in coordinates that let these parameters be held."""
        return self

    @property
    def takes_many_steps(self) -> bool:
        """Whether an ordinary series takes dozens of steps, and some take far more than others."""
        return True

    def is_worth_two_rounds(self, length: int) -> bool:
        """Whether most series of this length are done in the first round of `Effort`."""
        return False

    @property
    def numbers_per_row(self) -> int:
        """Roughly, how many times a plain fit's memory one row takes. It sizes the chunks."""
        return 1 + self.layout.size // 4

    @property
    def exact_length(self) -> int | None:
        """The one length that its series may have, if padding would change their likelihood."""
        return None

    @property
    def covariance_size(self) -> int:
        """The side of the covariance matrix that comes with a fit; 0 if none does."""
        return self.layout.size

    def with_hessian(self) -> "Model | None":
        """For a model that forms no covariance, the same one in a form that does, if any can."""
        return None

    def for_second_attempt(self, cov_type: str) -> "Model | None":
        """A slower form of this model, for the series in which it finds no peak; if it has one."""
        return self.with_hessian()

    @property
    def reads_bulk(self) -> bool:
        """Whether remote rows of its design can capture its search; see `linear.BULK`."""
        return False

    @property
    def design_columns(self) -> dict[str, int]:
        """The width of each covariate that `with_spare_columns` may widen."""
        return {}

    def with_spare_columns(self) -> Self:
        """A model with more coefficients, whose program small inputs of many widths can share."""
        return self

    @property
    def is_built_in(self) -> bool:
        """Whether the library's source and this model's `repr` are all that its program holds."""
        is_own_class = type(self).__module__.startswith("twint_jax.")
        return is_own_class and is_built_in(self.declaration)

    @functools.cached_property
    def layout(self) -> Layout:
        if self.holds_function:  # which a shared layout would keep alive
            return Layout(tuple(self.parameters()))
        return _layout(self, self.declaration)

    @property
    def declaration(self) -> Family:
        return FAMILIES[self.family].declaration

    def inconsistency(self, held: Mapping[str, Array | np.ndarray]) -> str:
        """What is wrong with these held values together, if that can be known yet."""
        family = self.declaration
        shapes = [held.get(shape.name, shape.domain.ordinary_value) for shape in family.shapes]
        if family.consistent is None or any(isinstance(shape, Array) for shape in shapes):
            return ""
        return "" if np.all(family.consistent(*shapes)) else family.if_inconsistent

    def shape_parameters(self) -> list[Parameter]:
        return FAMILIES[self.family].shape_parameters()


@functools.lru_cache(256)
def _layout(model: Model, declaration: Family) -> Layout:
    """Shared by equal models, since working it out would be a tenth of a small fit's time."""
    return Layout(tuple(model.parameters()))
