"""Argument promotion and precision-dependent constants."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def float_dtype(*args: Any) -> Any:
    """The float32 or float64 type in which to compute; Python scalars do not widen it."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*args, float)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("Arguments must be real, but one is complex; pass its real part.")
        return jnp.promote_types(dtype, jnp.float32)


def promote(*args: Any) -> list[Array]:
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


def by_precision(like: Any, double: T, single: T) -> T:
    """Choose a constant for the precision of `like`."""
    return double if jnp.result_type(like) == jnp.float64 else single


def leading_axis(values: Any, *like: Array) -> Array:
    """Lay constants along a new leading axis that broadcasts against `like`."""
    rank = max(array.ndim for array in like)
    return jnp.asarray(values, like[0].dtype).reshape((-1,) + (1,) * rank)
