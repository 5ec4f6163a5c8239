"""A user's function, in a form that compiled programs can be keyed by.

A Python function may read arrays and numbers that change between calls, so its own identity says
nothing. It is traced at every call, and two are equal if they and their derivatives lower to the
same program, constants included.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import threading
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jax import Array

from twint_jax.mle.models.common.model import Model
from twint_jax.mle.models.common.rows import Data
from twint_jax.special._modes import tracing_context
from twint_jax.stats._family import Values

_EMBEDDING_LIMIT = "jax_embedded_constants_max_bytes"
_changing_limit = threading.RLock()

_reading_numbers = itertools.count()


@contextlib.contextmanager
def constants_embedded() -> Iterator[None]:
    """Around the lowering of a user's function, so that its program holds a copy of each array.

    From JAX 0.12 a program only refers to a large one, which may then change under it.
    """
    if _EMBEDDING_LIMIT not in jax.config.values:  # JAX 0.10.0 embeds them all
        yield
        return
    with _changing_limit:
        usual = jax.config.values[_EMBEDDING_LIMIT]
        jax.config.update(_EMBEDDING_LIMIT, 2**62)
        try:
            yield
        finally:
            jax.config.update(_EMBEDDING_LIMIT, usual)


@dataclass(frozen=True)
class UserFunction:
    function: Callable[..., object] | None = field(compare=False)  # None if a pickle has lost it
    identity: Hashable
    # New for each one, so that no trace of the function's parts is left over from an earlier call.
    reading: int = field(default_factory=_reading_numbers.__next__, compare=False)

    @property
    def has_callback(self) -> bool:
        return isinstance(self.identity, tuple)

    def __call__(self, *arguments: object) -> object:
        assert self.function is not None
        with tracing_context(self.reading):
            return self.function(*arguments)


ABSENT = UserFunction(None, identity=None)


@dataclass(frozen=True)
class FunctionModel(Model):
    """The base of the models that hold a user's function, which nothing may keep alive for long.

    They rely on the user's start, and take the user's bounds.
    """

    function: UserFunction = field(default=ABSENT, kw_only=True, metadata={"is_stored": False})
    # Of each element of the user's parameters. Programs take them as data, and so ignore these.
    bounds: tuple[tuple[float, float], ...] = field(compare=False)
    is_spoilt_by_padding: bool = field(default=False, kw_only=True, compare=False)  # of a group

    holds_function = True

    @abstractmethod
    def call(self, flat: Array, columns: Array) -> Array:
        """The function, at the user's parameters and on a series with a column for each input."""

    @abstractmethod
    def inputs(self, data: Data[Values]) -> Values:
        """The `columns` that `call` takes, from the data of one series."""

    @property
    @abstractmethod
    def input_names(self) -> Sequence[Hashable]:
        """What the user calls each of those columns."""

    def target(self, data: Data[np.ndarray]) -> np.ndarray:
        """What the function's values are measured from: y for a curve, and 0 for a density."""
        return np.zeros(())

    @abstractmethod
    def traced_shape(self) -> tuple[int, int]:
        """The shape of the columns with which the function is told from others."""

    def is_on_cusp(self, estimates: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether the user's parameters lack standard errors for want of any curvature."""
        return np.zeros((), bool)

    def with_function(self, function: Callable[..., object], dtype: np.dtype) -> Self:
        """The model, with this function as it is now."""
        as_it_is = UserFunction(function, identity=None)
        model = dataclasses.replace(self, function=as_it_is)

        def with_slope(flat: Array, direction: Array, columns: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda point: model.call(point, columns), (flat,), (direction,))

        flat = jax.ShapeDtypeStruct((len(self.bounds),), dtype)
        columns = jax.ShapeDtypeStruct(self.traced_shape(), dtype)
        with constants_embedded():
            text = jax.jit(with_slope).lower(flat, flat, columns).as_text()
        digest = hashlib.sha256(text.encode()).hexdigest()
        # The text of a callback does not say which Python function it calls.
        identity = (digest, id(function)) if "callback" in text else digest
        return dataclasses.replace(self, function=dataclasses.replace(as_it_is, identity=identity))
