"""A user's own log density, which gives a term for each row of one series.

Missing values reach the function as NaN. A term counts unless its own row misses a value, or it is
spoilt by one that another row misses, as the term after a gap is in an autoregression.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle._parameters import Bounded, Parameter, Parameters
from twint_jax.mle._sums import computed_once
from twint_jax.mle._triangles import module_of
from twint_jax.mle.models import term_sums
from twint_jax.mle.models.base import Guide, Likelihood
from twint_jax.mle.models.designs import entangled, orthonormalise
from twint_jax.mle.models.rows import Data, Rows, count_free
from twint_jax.mle.models.stretched import Stretch
from twint_jax.mle.models.units import Units
from twint_jax.mle.models.user_function import FunctionModel
from twint_jax.mle.optimize.linalg import solve_definite
from twint_jax.mle.optimize.objective import Box, Damping, Derivatives, Objective, Peak, Starts
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import only_if
from twint_jax.stats._family import Values

# Pairs are for float64 and float32.
_TOLERANCE = (5e-10, 5e-5)  # on the gain left, as for the built-in models
_DEPENDENT_SCORES = (1e-9, 1e-4)  # the share of a parameter's scores that is its own
_NEARLY_SINGULAR = 1e-3  # a pivot; along a curved ridge it is only as near 0 as the gradient is
_MOST_STEPS = 1000
_LOG_STEP_LIMIT = 2.0


@dataclass(frozen=True, kw_only=True)
class CustomLikelihood(Likelihood[Array]):
    """A point is a flat vector of the coordinates of `Stretch`."""

    model: "CustomModel"
    terms: Callable[[Array], Array]  # from the flat parameters
    stretch: Stretch
    fixed: Array
    is_redundant: Array  # the data cannot tell these from the others, so they stay where they are
    has_no_error: Array

    def _values(self, point: Array) -> Array:
        return jnp.where(jnp.isnan(self.fixed), self.stretch.values(point), self.fixed)

    def _terms_near(self, point: Array) -> Callable[[Array], Array]:
        """As a function of a change in the coordinates, with the stretch taken as straight."""
        slopes, _ = self.stretch.slopes(point)
        slopes = jnp.where(jnp.isnan(self.fixed), slopes, 0)
        values, slopes = computed_once((self._values(point), slopes))
        return lambda change: self.terms(values + slopes * change)

    def derivatives(self, point: Array, weights: Array, smoothing: Array) -> Derivatives:
        counts = self.rows.weights > 0
        straight = term_sums.summed(self._terms_near(point), jnp.zeros_like(point), weights, counts)
        _, bends = self.stretch.slopes(point)
        return straight._replace(hessian=straight.hessian + jnp.diag(straight.gradient * bends))

    def _units(self, point: Array) -> Array:
        slopes, _ = self.stretch.slopes(point)
        return jnp.where(slopes > 0, slopes, 1)

    def parameters(self, point: Array) -> Parameters:
        return self.model.layout.unflatten(self._values(point) / self._flat_unit)

    @property
    def _flat_unit(self) -> Array:
        return self.model.layout.flatten_given(self.units.unit, jnp.ones((), self.fixed.dtype))

    def estimates(self, point: Array) -> Parameters:
        return self.model.layout.unflatten(self.stretch.with_bounds_reached(point))

    def coordinates(self, parameters: Parameters, usual: Array) -> Array:
        raise NotImplementedError("A guided model is given no start but the one that it has.")

    def held(self) -> Array:
        return jnp.where(jnp.isnan(self.fixed), self.fixed, 0)

    def bounds(self) -> Box[Array]:
        infinite = jnp.full_like(self.fixed, jnp.inf)
        return Box(-infinite, infinite)

    def starts(self) -> Starts[Array]:
        return Starts.always(jnp.zeros_like(self.fixed)[None])

    def objective(self) -> Objective[Array]:
        stretch = self.stretch
        limits = jnp.where(stretch.is_bounded, _LOG_STEP_LIMIT, jnp.full_like(self.fixed, jnp.inf))
        return dataclasses.replace(
            super().objective(),
            step_limits=lambda point: limits,
            diverging=lambda point: jnp.any(stretch.is_on_bound(point)),
            newton_steps=_MOST_STEPS,
            damping=Damping(tolerance=by_precision(self.fixed, *_TOLERANCE), limit=stretch.limit),
        )

    def interior(self, point: Array) -> Array:
        return jnp.isnan(self.fixed) & ~self.stretch.is_on_bound(point) & ~self.is_redundant

    def parameters_on_edge(self, point: Array) -> dict[str, Array]:
        return self.model.layout.unflatten(~self.interior(point) | self.has_no_error)

    def for_errors(self, peak: Peak[Array]) -> tuple[Self, Peak[Array]]:
        """In units that cannot overflow, and without what the data cannot tell apart."""
        point = peak.point
        interior = self.interior(point)

        def dependence() -> tuple[Array, Array]:
            scores = jax.jacfwd(self._terms_near(point))(jnp.zeros_like(point))
            scores = jnp.where((self.rows.weights > 0)[:, None] & interior[None], scores, 0)
            tolerance = by_precision(point, *_DEPENDENT_SCORES)
            basis = orthonormalise(scores, self.rows.weights, interior, tolerance)
            return jnp.diagonal(basis.transform) == 0, entangled(scores, basis, interior)

        _, least_pivot = solve_definite(-peak.hessian, point[:, None], interior)
        is_doubtful = peak.exists & (least_pivot < _NEARLY_SINGULAR)
        none = jnp.zeros(point.shape, bool)
        is_redundant, has_no_error = only_if(is_doubtful, dependence, (none, none))
        units = self.units._replace(unit=self.model.layout.unflatten(self._units(point)))
        rescaled = dataclasses.replace(
            self, units=units, is_redundant=is_redundant, has_no_error=has_no_error
        )
        return rescaled, peak


class Entry(NamedTuple):
    """One of the arrays of a series."""

    name: Hashable
    columns: int | None  # None for a vector
    is_whole: bool  # it was given as integers, and the function gets it so


@dataclass(frozen=True)
class CustomModel(FunctionModel, kind="custom"):
    """Its `family` is only the function's name. y is the first entry; the rest are covariates."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of each parameter, after its name
    entries: tuple[tuple[Hashable, int | None, bool], ...]  # each with the fields of `Entry`
    takes_dict: bool
    rows: int
    # Parameters that are always held. No derivative is taken in them, since it may not exist.
    constants: tuple[str, ...] = ()

    title = "model"

    def parameters(self) -> Sequence[Parameter]:
        bounds = iter(self.bounds)
        return [
            Bounded(name, shape=shape, bounds=tuple(next(bounds) for _ in np.ndindex(shape)))
            for name, shape in self.shapes
        ]

    def inconsistency(self, held: Mapping[str, Array | np.ndarray]) -> str:
        return ""

    @property
    def exact_length(self) -> int:
        return self.rows

    @property
    def numbers_per_row(self) -> int:
        return self.layout.size + self.traced_shape()[1] // 4

    def traced_shape(self) -> tuple[int, int]:
        return self.rows, sum(Entry(*entry).columns or 1 for entry in self.entries)

    def inputs(self, data: Data[Values]) -> Values:
        others: list[Values] = [data.covariates[str(k)] for k in range(1, len(self.entries))]
        return module_of(data.y).concatenate([data.y[:, None], *others], axis=1)

    def call(self, flat: Array, columns: Array) -> Array:
        series = {}
        first = 0
        for name, count, is_whole in self.entries:
            values = columns[:, first] if count is None else columns[:, first : first + count]
            series[name] = values.astype(int) if is_whole else values
            first += count or 1
        parameters = self.layout.unflatten(flat)
        parameters |= {name: jax.lax.stop_gradient(parameters[name]) for name in self.constants}
        (first_entry, *_) = series.values()
        return jnp.asarray(self.function(parameters, series if self.takes_dict else first_entry))

    def _rows(self, data: Data[Array], start: Array) -> Rows:
        """One for each term. If there are fewer terms than rows, they are those of the last."""
        columns = self.inputs(data)
        is_missing = jnp.isnan(columns)
        stand_ins = jnp.nanmax(columns, axis=0, keepdims=True)
        both = jnp.stack([columns, jnp.where(is_missing, stand_ins, columns)])
        as_given, if_complete = jnp.isfinite(jax.vmap(self.call, (None, 0))(start, both))

        last = slice(len(columns) - len(as_given), None)
        weights = jnp.ones_like(data.y[last]) if data.weights is None else data.weights[last]
        is_meant = (weights > 0) & ~jnp.any(is_missing[last], axis=1)
        weights = jnp.where(is_meant & as_given, weights, 0)
        return Rows(
            usable=is_meant & as_given,
            weights=weights,
            nobs=jnp.sum(weights),
            any_non_finite=jnp.any(is_meant & ~as_given & ~if_complete),
            clusters=None if data.clusters is None else data.clusters[last],
        )

    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> CustomLikelihood:
        held = self.layout.flatten(fixed)
        stretch = Stretch.around(*guide.whole())
        rows = self._rows(data, jnp.where(jnp.isnan(held), stretch.start, held))
        none = jnp.zeros(held.shape, bool)
        return CustomLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed)),
            units=Units.unchanged(),
            model=self,
            terms=lambda flat: self.call(flat, self.inputs(data)).astype(held.dtype),
            stretch=stretch,
            fixed=held,
            is_redundant=none,
            has_no_error=none,
        )
