"""A user's own log density, which gives a term for each row of one series.

Missing values reach the function as NaN. A term counts unless its own row misses a value, or it is
spoilt by one that another row misses, as the term after a gap is in an autoregression.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import Bounded, Parameter
from twint_jax.mle.core.triangles import module_of
from twint_jax.mle.models.custom import term_sums
from twint_jax.mle.models.custom.kinks import KinkedLikelihood
from twint_jax.mle.models.custom.likelihood import CustomLikelihood, SmoothLikelihood
from twint_jax.mle.models.custom.stretched import Stretch
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.rows import Data, Rows, count_free
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.models.interface.user_function import FunctionModel, Question
from twint_jax.mle.optimize.objective import Derivatives
from twint_jax.stats._family import Values


class Entry(NamedTuple):
    """One of the arrays of a series."""

    name: Hashable
    columns: int | None  # None for a vector
    is_whole: bool  # it was given as integers, and the function gets it so


@dataclass(frozen=True)
class CustomModel(FunctionModel, kind="custom"):
    """Here `family` is only the function's name. The first entry is y, and the rest covariates."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of each parameter, after its name
    entries: tuple[tuple[Hashable, int | None, bool], ...]  # each with the fields of `Entry`
    takes_dict: bool
    rows: int
    # Parameters that are always held. No derivative is taken in them, since it may not exist.
    constants: tuple[str, ...] = ()
    allows_kinks: bool = False
    is_for_robust_errors: bool = False  # which matters only with kinks

    title = "model"
    needs_curvature = True

    def parameters(self) -> Sequence[Parameter]:
        bounds = iter(self.bounds)
        return [
            Bounded(name, shape=shape, bounds=tuple(next(bounds) for _ in np.ndindex(shape)))
            for name, shape in self.shapes
        ]

    def inconsistency(self, held: Mapping[str, Array | np.ndarray]) -> str:
        return ""

    def for_second_attempt(self, cov_type: str) -> Self:
        is_robust = cov_type != "observed"
        return dataclasses.replace(self, allows_kinks=True, is_for_robust_errors=is_robust)

    @property
    def workload(self) -> Workload:
        _, columns = self.traced_shape()
        return Workload(
            numbers_per_row=self.layout.size + columns // 4,
            exact_length=self.rows,
            keeps_lengths_apart=self.is_spoilt_by_padding,
        )

    @property
    def calls_lapack(self) -> bool:
        return self.allows_kinks or super().calls_lapack

    def traced_shape(self) -> tuple[int, int]:
        return self.rows, sum(Entry(*entry).columns or 1 for entry in self.entries)

    def inputs(self, data: Data[Values]) -> Values:
        others: list[Values] = [data.covariates[str(k)] for k in range(1, len(self.entries))]
        return module_of(data.y).concatenate([data.y[..., None], *others], axis=-1)

    @property
    def input_names(self) -> Sequence[Hashable]:
        names = (name if self.takes_dict else "data" for name, *_ in self.entries)
        return [name for name, (_, count, _) in zip(names, self.entries) for _ in range(count or 1)]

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

    # What the search asks. `strides` are each parameter's change for a unit of its coordinate.

    def terms_with_and_without_gaps(self, columns: Array, flat: Array) -> list[Array]:
        stand_ins = jnp.nanmax(columns, axis=0, keepdims=True)
        both = jnp.stack([columns, jnp.where(jnp.isnan(columns), stand_ins, columns)])
        return list(jax.vmap(self.call, (None, 0))(flat, both).astype(flat.dtype))

    def _terms_near(self, columns: Array, flat: Array, strides: Array) -> Callable[[Array], Array]:
        return lambda change: self.call(flat + strides * change, columns).astype(flat.dtype)

    def sums(self, columns: Array, flat: Array, strides: Array, weights: Array) -> Derivatives:
        terms = self._terms_near(columns, flat, strides)
        return term_sums.summed(terms, jnp.zeros_like(flat), weights)

    def scores(self, columns: Array, flat: Array, strides: Array) -> list[Array]:
        return [jax.jacfwd(self._terms_near(columns, flat, strides))(jnp.zeros_like(flat))]

    def questions(self, rows: int, dtype: np.dtype) -> tuple[Question, ...]:
        flat = (self.layout.size,)
        terms = self.lowering(rows, dtype).shape
        return (
            Question("terms_with_and_without_gaps", arguments=(flat,), reply=(terms, terms)),
            Question("sums", arguments=(flat, flat, terms), reply=((), flat, (*flat, *flat))),
            Question("scores", arguments=(flat, flat), reply=((*terms, *flat),)),
        )

    @property
    def can_part_with_function(self) -> bool:
        return not self.allows_kinks  # whose search rewrites the function's derivatives

    def without_function(self) -> Self:
        return dataclasses.replace(super().without_function(), family="", constants=())

    def _rows(self, data: Data[Array], start: Array) -> Rows:
        """One for each term. If there are fewer terms than rows, they are those of the last."""
        is_missing = jnp.isnan(self.inputs(data))
        terms = self.ask("terms_with_and_without_gaps", data, start)
        as_given, if_complete = map(jnp.isfinite, terms)

        last = slice(len(data.y) - len(as_given), None)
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

    def likelihood(self, problem: Problem) -> CustomLikelihood:
        data, fixed, start, bounds, *_ = problem
        assert start is not None and bounds is not None
        held = self.layout.flatten(fixed)
        stretch = Stretch.around(*map(self.layout.flatten, (start, *bounds)))
        rows = self._rows(data, jnp.where(jnp.isnan(held), stretch.start, held))
        none = jnp.zeros(held.shape, bool)
        kinked = functools.partial(
            KinkedLikelihood,
            terms=lambda flat: self.call(flat, self.inputs(data)).astype(held.dtype),
            is_for_robust_errors=self.is_for_robust_errors,
        )
        build = kinked if self.allows_kinks else SmoothLikelihood
        return build(
            rows=rows,
            defect=rows.defect(count_free(fixed)),
            units=Units(origin={}, unit={}, log_jacobian=0.0),
            layout=self.layout,
            ask=lambda method, *arguments: self.ask(method, data, *arguments),
            stretch=stretch,
            fixed=held,
            is_redundant=none,
            has_no_error=none,
        )
