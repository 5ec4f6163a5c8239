"""Whether a function treats each row on its own, and so may be given padded data.

It is traced with a symbolic number of rows, and each operation that meets them must be of a kind
that keeps rows apart. Anything else counts as mixing, which costs only a program for each length.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, export
from jax.extend import core

from twint_jax.mle.tracing.programs import equations

# An operation that has no options but these is elementwise.
_ELEMENTWISE_OPTIONS = frozenset(
    ["accuracy", "new_dtype", "out_dtype", "rounding_method", "sharding", "weak_type", "y"]
)
# These keep rows apart if the rows are still there, whole, in their results.
_REARRANGING = frozenset(
    [
        "broadcast_in_dim",
        "concatenate",
        "slice",
        "split",
        "squeeze",
        "stack",
        "transpose",
        "unstack",
    ]
)
_REDUCING = frozenset(["dot_general", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"])
_CALLS = frozenset(["closed_call", "custom_jvp_call", "jit"])  # which are judged by their insides
_READING_POSITIONS = frozenset(["dim_as_value", "dynamic_update_slice", "iota"])


@functools.cache  # a new symbol would miss every cache of JAX's, and add to each
def _symbolic_rows() -> tuple[object, ...]:
    return tuple(export.symbolic_shape("rows"))


def _row_axes(variable: core.Var | core.Literal) -> list[str]:
    shape = getattr(variable.aval, "shape", ())
    return [str(size) for size in shape if export.is_symbolic_dim(size)]


def _keeps_rows_apart(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    inputs = [_row_axes(variable) for variable in equation.invars]
    outputs = [_row_axes(variable) for variable in equation.outvars]
    if not any(inputs + outputs):
        return name != "dim_as_value"
    if name in _READING_POSITIONS or any(axes not in ([], ["rows"]) for axes in inputs + outputs):
        return False
    if name == "scan":
        return not export.is_symbolic_dim(equation.params["length"])
    if name == "gather":  # each row's entry in a table; or all rows of some columns
        table, places = inputs
        return not table or (not places and all(outputs))
    is_known = name in _REARRANGING | _REDUCING or _ELEMENTWISE_OPTIONS.issuperset(equation.params)
    return name in _CALLS or (is_known and all(outputs))


def acts_row_by_row(
    function: Callable[[Array, Array], Array], size: int, width: int, dtype: np.dtype
) -> bool:
    """`function` takes a vector of this `size`, and a matrix of rows of this `width`."""
    vector = jax.ShapeDtypeStruct((size,), dtype)
    matrix = jax.ShapeDtypeStruct((*_symbolic_rows(), width), dtype)
    try:
        traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(vector, matrix)
    except Exception:  # it needs the number of rows, and may say so in any way
        return False
    (values,) = traced.out_avals
    is_real_vector = [str(axis) for axis in values.shape] == ["rows"] and values.dtype.kind != "c"
    return is_real_vector and all(map(_keeps_rows_apart, equations(traced.jaxpr)))
