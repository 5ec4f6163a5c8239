"""Argument promotion and precision-dependent constants."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

_CPU_BLOCK = 2**15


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


def wants_blocks(*args: Array) -> bool:
    """Whether these are large arrays of one size, or scalars, on a CPU."""
    size = math.prod(jnp.broadcast_shapes(*(arg.shape for arg in args)))
    alike = all(arg.size in (1, size) for arg in args)
    return alike and size >= 8 * _CPU_BLOCK and jax.default_backend() == "cpu"


def in_blocks(fn: Callable[..., Any], *args: Array) -> Any:
    """An elementwise `fn`, taken a block at a time so that its temporaries stay in cache."""
    if not wants_blocks(*args):
        return fn(*args)
    shape = jnp.broadcast_shapes(*(arg.shape for arg in args))
    size = math.prod(shape)
    flat = [arg.ravel() for arg in args]

    @functools.partial(jax.jit, inline=True)
    def block(start: Any) -> Any:
        return fn(
            *(a if a.size == 1 else lax.dynamic_slice(a, (start,), (_CPU_BLOCK,)) for a in flat)
        )

    def fill(index: Array, results: Any) -> Any:
        start = jnp.minimum(index * _CPU_BLOCK, size - _CPU_BLOCK)  # the last block overlaps
        parts = jax.tree.map(lambda part: jnp.broadcast_to(part, (_CPU_BLOCK,)), block(start))
        return jax.tree.map(lambda r, p: lax.dynamic_update_slice(r, p, (start,)), results, parts)

    empty = jax.tree.map(
        lambda like: jnp.empty(size, like.dtype), jax.eval_shape(block, jnp.asarray(0))
    )
    results = lax.fori_loop(0, -(-size // _CPU_BLOCK), fill, empty)
    return jax.tree.map(lambda result: result.reshape(shape), results)
