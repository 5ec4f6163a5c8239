"""A user's function, in a form that compiled programs can be keyed by.

A Python function may read arrays and numbers that change between calls, so its own identity says
nothing. It is traced at every call, and two are equal if they and their derivatives lower to the
same program, constants included, and share whatever that program only refers to.
"""

import contextlib
import dataclasses
import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.rows import Data
from twint_jax.mle.tracing.constants import converted_afresh
from twint_jax.mle.tracing.lowering import Lowering, lowered
from twint_jax.special._modes import tracing_context
from twint_jax.stats._family import Values

Shape: TypeAlias = tuple[int, ...]

_reading_numbers = itertools.count()


class Question(NamedTuple):
    """Something that the search asks of the function; see `FunctionModel.ask`."""

    method: str  # the model's, which takes a series' columns and then the arguments
    arguments: tuple[Shape, ...]
    reply: tuple[Shape, ...]


@dataclass(frozen=True)
class UserFunction:
    function: Callable[..., object] | None = field(compare=False)  # None if a pickle has lost it
    digest: str | None = None  # these five are its `Lowering`'s, once it has been lowered
    unseen: tuple[Hashable, ...] = ()
    has_callback: bool = False
    calls_lapack: bool = False
    is_plain_arithmetic: bool = False
    # New for each one, so that no trace of the function's parts is left over from an earlier call.
    reading: int = field(default_factory=_reading_numbers.__next__, compare=False)
    # Those that have been worked out so far, by the number of rows and the dtype.
    lowerings: dict[tuple[int, np.dtype], Lowering] = field(default_factory=dict, compare=False)

    @contextlib.contextmanager
    def as_it_is_now(self) -> Iterator[None]:
        """Around any tracing of its parts, so that JAX remembers none of them from before."""
        with tracing_context(self.reading), converted_afresh():
            yield

    def __call__(self, *arguments: object) -> object:
        assert self.function is not None
        with self.as_it_is_now():
            return self.function(*arguments)


ABSENT = UserFunction(None)


@dataclass(frozen=True)
class FunctionModel(Model):
    """The base of the models that hold a user's function, which nothing may keep alive for long.

    They rely on the user's start, and take the user's bounds.
    """

    function: UserFunction = field(default=ABSENT, kw_only=True, repr=False)
    # Of each element of the user's parameters. Programs take them as data, and so ignore these.
    bounds: tuple[tuple[float, float], ...] = field(compare=False, repr=False)
    # Of a group.
    is_spoilt_by_padding: bool = field(default=False, kw_only=True, compare=False, repr=False)
    # In a search that is compiled without the function, this takes its questions.
    relay: Callable[[str, Sequence[Array]], Sequence[Array]] | None = field(
        default=None, kw_only=True, repr=False
    )

    holds_function = True
    needs_curvature: ClassVar[bool] = False  # a fit takes second derivatives of the function

    @abstractmethod
    def call(self, flat: Array, columns: Array) -> Array:
        """The function, at the user's parameters and on a series with a column for each input."""

    @abstractmethod
    def inputs(self, data: Data[Values]) -> Values:
        """The `columns` that `call` takes, from the data of one series or of a chunk."""

    @property
    @abstractmethod
    def input_names(self) -> Sequence[Hashable]:
        """What the user calls each of those columns."""

    @abstractmethod
    def questions(self, rows: int, dtype: np.dtype) -> tuple[Question, ...]:
        """All that `ask` may be asked about a series of so many rows. Every fit asks the first."""

    def ask(self, method: str, data: Data[Array], *arguments: Array) -> Sequence[Array]:
        """A likelihood reaches the function only through this, so that the two can part."""
        if self.relay is not None:
            return self.relay(method, arguments)
        return getattr(self, method)(self.inputs(data), *arguments)

    @property
    def can_part_with_function(self) -> bool:
        """Whether its search can pause at each `ask`."""
        return True

    @property
    def calls_lapack(self) -> bool:
        return self.function.calls_lapack or super().calls_lapack

    def without_function(self) -> Self:
        """The model, less the function and whatever else matters only in calling it."""
        return dataclasses.replace(self, function=ABSENT)

    def target(self, data: Data[np.ndarray]) -> np.ndarray:
        """What the function's values are measured from: y for a curve, and 0 for a density."""
        return np.zeros(())

    @abstractmethod
    def traced_shape(self) -> tuple[int, int]:
        """The shape of the columns with which the function is told from others."""

    def is_on_cusp(self, estimates: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether the user's parameters lack standard errors for want of any curvature."""
        return np.zeros((), bool)

    def lowering(self, rows: int, dtype: np.dtype) -> Lowering:
        known = self.function.lowerings
        if (rows, dtype) not in known:
            flat = jax.ShapeDtypeStruct((len(self.bounds),), dtype)
            columns = jax.ShapeDtypeStruct((rows, self.traced_shape()[1]), dtype)
            known[rows, dtype] = lowered(self.call, flat, columns, self.needs_curvature)
        return known[rows, dtype]

    def with_function(self, function: Callable[..., object], dtype: np.dtype) -> Self:
        """The model, with this function as it is now."""
        as_it_is = UserFunction(function)
        rows, _ = self.traced_shape()
        lowering = dataclasses.replace(self, function=as_it_is).lowering(rows, dtype)
        known = dataclasses.replace(
            as_it_is,
            digest=lowering.digest,
            unseen=lowering.unseen,
            has_callback=lowering.has_callback,
            calls_lapack=lowering.calls_lapack,
            is_plain_arithmetic=lowering.is_plain_arithmetic,
        )
        return dataclasses.replace(self, function=known)
