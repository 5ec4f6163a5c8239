"""Costly work that only a few rows need, done on those rows alone."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twint_jax.distributions._protocol import at_rank, is_known
from twint_jax.special._modes import is_spread_over_devices


def _pays_to_pick(wanted: Array | np.ndarray, arrays: list[ArrayLike]) -> bool:
    """Each count of rows is compiled on its own, which is free only if the caller is compiled."""
    is_traced = not all(map(is_known, arrays))
    is_on_one_device = not any(is_spread_over_devices(a) for a in arrays if isinstance(a, Array))
    return is_known(wanted) and is_traced and is_on_one_device and not wanted.all()


def replaced_where(
    wanted: Array | np.ndarray,
    function: Callable[..., Array],
    arguments: tuple[object, ...],
    otherwise: Array,
) -> Array:
    """`jnp.where(wanted, function(*arguments), otherwise)`, for an elementwise function.

    `arguments` are arrays or distributions, and all broadcast to the shape of `otherwise`.
    `wanted` is a NumPy array, unless it is being traced.
    """
    if is_known(wanted) and not wanted.any():
        return otherwise
    if not _pays_to_pick(wanted, jax.tree.leaves(arguments)):
        return jnp.where(wanted, function(*arguments), otherwise)

    # The rows are all the axes from the first along which `wanted` varies.
    shape = otherwise.shape
    mask = np.asarray(at_rank(wanted, len(shape)))
    first = next(axis for axis, length in enumerate(mask.shape) if length > 1)
    row_shape = shape[first:]
    rows = np.flatnonzero(np.broadcast_to(mask[(0,) * first], row_shape))

    def in_rows(array: Array) -> Array:
        leading = array.shape[:first]
        return jnp.broadcast_to(array, leading + row_shape).reshape(*leading, math.prod(row_shape))

    def picked(leaf: ArrayLike) -> Array:
        array = jnp.asarray(at_rank(leaf, len(shape)))
        if math.prod(array.shape[first:]) == 1:  # a shared shape keeps its one gamma function
            return array.reshape(*array.shape[:first], 1)
        return in_rows(array)[..., rows]

    values = function(*jax.tree.map(picked, arguments))
    return in_rows(otherwise).at[..., rows].set(values, unique_indices=True).reshape(shape)
