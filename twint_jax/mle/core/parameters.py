"""A model's named parameters, and the one place where they become a flat vector."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jax import Array

from twint_jax.mle.core.triangles import entry_count, lower_entries, lower_matrix, module_of
from twint_jax.stats._family import POSITIVE, REAL, Domain, Values

# By name. Where they are what a user holds or starts from, NaN marks an element that is not given.
Parameters: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Parameter:
    """What the rest of the library needs to know of one parameter."""

    name: str
    domain: Domain = REAL
    shape: tuple[int, ...] = ()
    labels: str | None = None  # the field of a result's `Labels` that names its elements
    is_coefficient: bool = False  # its elements may be held one by one, and get z tests
    is_tail_index: bool = False  # the likelihood levels off as it grows
    searched: tuple[float, float] | None = None  # for a family's shape, where fits look
    has_profile: bool = True

    @property
    def size(self) -> int:
        """The parameter's length in the flat vector."""
        return math.prod(self.shape)

    @property
    def is_shape(self) -> bool:
        return self.searched is not None

    @property
    def is_held_in_part(self) -> bool:
        """Whether NaN among its held values leaves an element free."""
        return self.is_coefficient

    def contains(self, value: Values) -> Values:
        return self.domain.contains(value)

    def describe(self) -> str:
        return self.domain.describe()

    def fits_shape(self, shape: tuple[int, ...]) -> bool:
        """Whether a value of this shape may be broadcast to it."""
        return True

    def element_domains(self) -> list[Domain]:
        return [self.domain] * self.size

    def element_indices(self) -> Iterator[tuple[int, ...]]:
        """Where each element of the flat vector is within the parameter."""
        return np.ndindex(self.shape)

    def flatten(self, value: Values) -> Values:
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], self.size)

    def unflatten(self, flat: Values) -> Values:
        return flat.reshape(flat.shape[:-1] + self.shape)


@dataclass(frozen=True)
class CholeskyFactor(Parameter):
    """A lower triangular matrix with a positive diagonal, flattened row by row."""

    @property
    def size(self) -> int:
        return entry_count(self.shape[0])

    def contains(self, value: Values) -> Values:
        row, column = np.indices(self.shape).reshape((2,) + (1,) * (value.ndim - 2) + self.shape)
        lower_triangular = (value == 0) | (column <= row)
        positive_diagonal = (value > 0) | (column != row)
        return REAL.contains(value) & lower_triangular & positive_diagonal

    def describe(self) -> str:
        return "lower triangular with a positive diagonal"

    def fits_shape(self, shape: tuple[int, ...]) -> bool:
        return shape[-2:] == self.shape

    def element_domains(self) -> list[Domain]:
        return [POSITIVE if row == column else REAL for row, column in self.element_indices()]

    def element_indices(self) -> Iterator[tuple[int, ...]]:
        return ((row, column) for row in range(self.shape[0]) for column in range(row + 1))

    def flatten(self, value: Values) -> Values:
        return lower_entries(value)

    def unflatten(self, flat: Values) -> Values:
        return lower_matrix(flat, self.shape[0])


@dataclass(frozen=True)
class Closed(Parameter):
    """A scalar that may lie on either end of its domain, even an end at 0."""

    def contains(self, value: Values) -> Values:
        return (value >= self.domain.low) & (value <= self.domain.high)


@dataclass(frozen=True)
class Bounded(Parameter):
    """A parameter whose elements have bounds from a user, which a value may lie on."""

    bounds: tuple[tuple[float, float], ...] = ()  # of each element

    @property
    def is_held_in_part(self) -> bool:
        return bool(self.shape)

    def contains(self, value: Values) -> Values:
        low, high = np.transpose(self.bounds).reshape(2, *self.shape)
        return (value >= low) & (value <= high)

    def describe(self) -> str:
        if len(set(self.bounds)) > 1:
            return "within its bounds"
        low, high = self.bounds[0]
        return f"between {low:g} and {high:g}"

    def element_domains(self) -> list[Domain]:
        return [Domain(low, high) for low, high in self.bounds]


SCALE = Parameter("scale", POSITIVE)
LOC = Parameter("loc")


@dataclass(frozen=True)
class Layout:
    """A model's parameters, in the order that results show them."""

    parameters: tuple[Parameter, ...]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    @functools.cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self]

    @functools.cached_property
    def size(self) -> int:
        return sum(parameter.size for parameter in self)

    @functools.cached_property
    def _places(self) -> dict[str, slice]:
        ends = itertools.accumulate(parameter.size for parameter in self)
        return {p.name: slice(end - p.size, end) for p, end in zip(self, ends)}

    def place(self, name: str) -> slice:
        """Where a parameter is in the flat vector."""
        return self._places[name]

    def owners(self) -> list[Parameter]:
        """The parameter that each element of the flat vector belongs to."""
        return [parameter for parameter in self for _ in range(parameter.size)]

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of each element's domain."""
        domains = [domain for parameter in self for domain in parameter.element_domains()]
        return np.array([domain.low for domain in domains]), np.array(
            [domain.high for domain in domains]
        )

    def flatten(self, values: Mapping[str, Values], batch: tuple[int, ...] = ()) -> Values:
        """One vector for each series of a batch. Values broadcast, and must all be given."""
        module = module_of(next(iter(values.values())))
        parts = [
            parameter.flatten(module.broadcast_to(values[parameter.name], batch + parameter.shape))
            for parameter in self
        ]
        return module.concatenate(parts, axis=-1)

    def flatten_given(
        self, given: Mapping[str, Values], blank: Values, batch: tuple[int, ...] = ()
    ) -> Values:
        """`flatten`, with the scalar `blank` for each parameter that is not given."""
        return self.flatten(dict.fromkeys(self.names, blank) | dict(given), batch)

    def unflatten(self, flat: Values) -> dict[str, Values]:
        return {p.name: p.unflatten(flat[..., self.place(p.name)]) for p in self}
