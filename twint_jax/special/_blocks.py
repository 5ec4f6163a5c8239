"""Elementwise work on large arrays, a block at a time, so that a CPU's cache holds temporaries."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._loops import fori_loop
from twint_jax.special._modes import is_spread_over_devices

Result = TypeVar("Result")

_BLOCK = 2**15  # 256 kB of float64, so that a few such temporaries fit a core's second-level cache
_LEAST_BLOCKS = 8  # with fewer, the loop costs what it saves


def _size(*args: Array) -> int:
    return math.prod(jnp.broadcast_shapes(*(arg.shape for arg in args)))


def wants_blocks(*args: Array) -> bool:
    """Whether these are scalars, or large arrays of one size, all on one device."""
    size = _size(*args)
    large = size >= _LEAST_BLOCKS * _BLOCK
    alike = all(arg.size in (1, size) for arg in args)
    return large and alike and not any(map(is_spread_over_devices, args))


def _block_by_block(function: Callable[..., Result], *args: Array) -> Result:
    shape = jnp.broadcast_shapes(*(arg.shape for arg in args))
    size = _size(*args)
    flat = [arg.ravel() for arg in args]

    @functools.partial(jax.jit, inline=True)
    def block(start: Array) -> Result:
        parts = [a if a.size == 1 else lax.dynamic_slice(a, (start,), (_BLOCK,)) for a in flat]
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (_BLOCK,)), function(*parts))

    def fill(index: Array, results: Result) -> Result:
        start = jnp.minimum(index * _BLOCK, size - _BLOCK)  # the last block overlaps
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice(whole, part, (start,)),
            results,
            block(start),
        )

    types = jax.eval_shape(block, jnp.asarray(0))
    empty = jax.tree.map(lambda like: jnp.empty(size, like.dtype), types)
    results = fori_loop(math.ceil(size / _BLOCK), fill, empty)
    return jax.tree.map(lambda result: result.reshape(shape), results)


def in_blocks(function: Callable[..., Result], *args: Array) -> Result:
    """An elementwise `function`, in blocks if the arrays want it and it is lowered for a CPU."""
    if not wants_blocks(*args):
        return function(*args)
    shape = jnp.broadcast_shapes(*(arg.shape for arg in args))

    def at_once(*args: Array) -> Result:
        return jax.tree.map(lambda result: jnp.broadcast_to(result, shape), function(*args))

    by_blocks = functools.partial(_block_by_block, function)
    return lax.platform_dependent(*args, cpu=by_blocks, default=at_once)
