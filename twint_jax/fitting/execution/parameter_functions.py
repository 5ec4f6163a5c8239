"""A user's function of one series' parameters, and its slopes, on every series of a batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks, limits
from twint_jax.fitting.execution.environment import FLOAT64, own_settings
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.fitting.execution.shapes import rows_at_once
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.execution.tracing import explaining_faults
from twint_jax.fitting.inputs import spelling
from twint_jax.mle.models.interface.user_function import UserFunction
from twint_jax.mle.tracing.lowering import calls_lapack, operations

_WHAT = "The function given to derive"
_MOST_FORWARDS = 256  # parameters; a pass for each of more would cost more than one for each value


# Operations that are level but for their jumps; and those by which a function may also jump.
_STEPS = frozenset(["argmax", "argmin", "ceil", "floor", "round"])
_CHOICES = frozenset(
    [
        "ge",
        "gt",
        "le",
        "le_to",
        "lt",
        "lt_to",
        "sign",
        "sort",
        "stop_gradient",
        "top_k",
        "rem",
        "gather",
        "dynamic_slice",
    ]
)


@jax.tree_util.register_pytree_node_class
class _ByName(dict[Hashable, object]):
    """A dict that lists its names when it is asked for another."""

    def __missing__(self, name: Hashable) -> object:
        raise KeyError(
            f"{_WHAT} asks for {name!r}, where the names are {list(self)}."
            + spelling.suggestion(name, self)
        )

    def tree_flatten(self) -> tuple[list[object], tuple[Hashable, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], values: list[object]) -> _ByName:
        return cls(zip(names, values))


def _as_params(task: Task, flat: Array) -> _ByName:
    params = _ByName(task.model.layout.unflatten(flat))
    for parameter in task.model.layout:
        names = task.labels.of_elements(parameter)
        # pandas' default 0, 1, 2, ... are no names, and nor are any that repeat.
        if parameter.is_coefficient and names is not None and names.is_unique:
            is_default = list(names) == list(range(len(names)))
            vector: Array = params[parameter.name]  # type: ignore[assignment]
            params[parameter.name] = vector if is_default else _ByName(zip(names, vector))
    return params


def _as_array(output: object) -> Array:
    listed = list(output.values()) if isinstance(output, Mapping) else output
    wanted = f"{_WHAT} must return a real scalar, a vector, or a dict of scalars"
    try:
        array = jnp.asarray(listed)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, not this {type(output).__name__}.") from error
    if array.ndim > 1 or not array.size or jnp.iscomplexobj(array):
        raise TypeError(f"{wanted}, not an array of {array.dtype} with shape {array.shape}.")
    return array.astype(float)


class ParameterFunction(NamedTuple):
    """The function as it was traced, so that it keeps the values of a loop's variables."""

    of_flat: Callable[[Array], Array]  # it always gives a vector
    shape: tuple[int, ...]  # of what the user's function returns
    names: list[Hashable] | None  # if that is a dict
    calls_lapack: bool
    has_steps: bool  # see `_STEPS`
    may_jump: bool


def traced(task: Task, function: Callable[[Any], object], example: np.ndarray) -> ParameterFunction:
    """`example` is one series' flat estimates."""
    from jax.extend import core  # which loads slowly

    from twint_jax.mle.tracing.indexing import indexes_past_the_end

    as_given = UserFunction(function)
    names: list[Hashable] = []

    def of_flat(flat: Array) -> Array:
        output = as_given(_as_params(task, flat))
        names.extend(output if isinstance(output, Mapping) else ())
        return _as_array(output)

    with own_settings(), explaining_faults(_WHAT):
        program, output = jax.make_jaxpr(of_flat, return_shape=True)(example)
        evaluate = core.jaxpr_as_fun(program)

        def as_vector(flat: Array) -> Array:
            with as_given.as_it_is_now():  # a custom derivative is traced only when it is used
                return jnp.ravel(evaluate(flat)[0])

        if indexes_past_the_end(as_vector, example[None]):  # as R's last index is
            raise IndexError(f"{_WHAT} indexes past the end of a vector; count from 0.")
    used = operations(program.jaxpr)
    return ParameterFunction(
        of_flat=as_vector,
        shape=output.shape,
        names=names or None,
        calls_lapack=calls_lapack(program.jaxpr),
        has_steps=not used.isdisjoint(_STEPS),
        may_jump=not used.isdisjoint(_STEPS | _CHOICES),
    )


@dataclass(frozen=True)
class _Values(Kernel):
    function: Callable[[Array], Array]
    calls_lapack: bool

    is_built_in = False

    def __call__(self, *arguments: Array) -> Array:
        return jax.vmap(self._of_one_series)(*arguments)

    def _of_one_series(self, flat: Array) -> Array:
        return self.function(flat)


class _Slopes(_Values):
    def _of_one_series(self, flat: Array) -> Array:
        from twint_jax.mle.tracing import absorbing_zeros  # whose `jax.extend` loads slowly

        jacobian = jax.jacfwd if len(flat) <= _MOST_FORWARDS else jax.jacrev
        # The slope in a parameter that is infinite, as df may be, must not spoil the others.
        return absorbing_zeros.evaluate(jacobian(self.function), flat).T


def _evaluate(kernel: _Values, estimates: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    count, size = estimates.shape
    numbers = max(size, math.prod(shape))
    what = f"{_WHAT}, at {numbers:,} numbers for each of {count:,} series,"
    cure = "return fewer values, or ask about fewer series"
    limits.check(what, count * numbers, cure, given=estimates.size)
    rows = rows_at_once(count, numbers, is_users=True, calls_lapack=kernel.calls_lapack)
    signature = Signature.on_default_device(kernel, [(rows, size)], FLOAT64)
    with explaining_faults(_WHAT):
        return chunks.evaluate(signature, estimates, shape=shape)


def values_at(function: ParameterFunction, estimates: np.ndarray) -> np.ndarray:
    """A row of values for each series' flat estimates. It is NaN for a series that has none."""
    kernel = _Values(function.of_flat, function.calls_lapack)
    values = _evaluate(kernel, estimates, (math.prod(function.shape),))
    return np.where(np.isnan(estimates).all(axis=1, keepdims=True), np.nan, values)


def slopes_at(function: ParameterFunction, estimates: np.ndarray) -> np.ndarray:
    """The derivatives of `values_at`, with the shape (series, estimate, value)."""
    shape = (estimates.shape[1], math.prod(function.shape))
    return _evaluate(_Slopes(function.of_flat, function.calls_lapack), estimates, shape)
