"""Argument promotion and precision-dependent constants."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")


class SupportsArray(Protocol):
    """What NumPy can read, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = ArrayLike | SupportsArray | Sequence["Numbers"]  # what a user may pass
Scalar: TypeAlias = Array | float  # a traced value, or one known while tracing
Formula = Callable[..., Array]


def as_array(name: str, value: object) -> Array | np.ndarray | float:
    """Pass through what `jit` accepts, and convert lists and labelled arrays."""
    if isinstance(value, Array | float):
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, list | tuple):
        return jnp.asarray(jax.tree.map(_in_native_form, value))
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, 1.0)), np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" and not is_narrow_float(array.dtype):
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return _in_native_form(array)


def is_narrow_float(dtype: np.dtype) -> bool:
    """Whether it is bfloat16 or the like, which JAX adds to NumPy and float32 holds exactly."""
    return jnp.issubdtype(dtype, jnp.floating) and not np.issubdtype(dtype, np.floating)


def _in_native_form(value: T) -> T | np.ndarray:
    """A NumPy array as JAX can read it: in this machine's byte order, and at most 64 bits wide.

    A compiled function checks the byte order on its first call only, and later misreads the bytes.
    """
    if not isinstance(value, np.ndarray):
        return value
    if is_narrow_float(value.dtype):
        return value.astype(np.float32)
    if value.dtype.kind == "f" and value.dtype.itemsize > 8:
        return value.astype(np.float64)
    return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))


def float_dtype(*args: Numbers | DTypeLike) -> np.dtype:
    """The float32 or float64 type in which to compute; Python scalars do not widen it."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*args, float)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("Arguments must be real, but one is complex; pass its real part.")
        return jnp.promote_types(dtype, jnp.float32)


def promote(*args: Numbers) -> list[Array]:
    """Give arguments one float dtype and one rank, leaving scalars cheap by not broadcasting."""
    dtype = float_dtype(*args)
    arrays = [jnp.asarray(arg, dtype) for arg in args]
    shapes = [array.shape for array in arrays]
    try:
        rank = len(jnp.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(
            f"The arguments' shapes {shapes} do not broadcast; add or move axes so that they do."
        ) from None
    return [with_rank(array, rank) for array in arrays]


def with_rank(array: Array, rank: int) -> Array:
    """Prepend axes of length one."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def by_precision(like: ArrayLike | DTypeLike, double: T, single: T) -> T:
    """Choose a constant for the precision of `like`."""
    return double if jnp.result_type(like) == jnp.float64 else single


def leading_axis(values: Iterable[float], *like: Array) -> Array:
    """Lay constants along a new leading axis that broadcasts against `like`."""
    rank = max(array.ndim for array in like)
    return jnp.asarray(list(values), like[0].dtype).reshape((-1,) + (1,) * rank)
