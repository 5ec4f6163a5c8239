"""The recursion x[t] = drive[t] + decay x[t-1], without a loop over t.

Within a block it is a product with a triangular matrix of powers. The blocks' ends follow the same
recursion with a smaller decay, and each joins the drive of the next block. So a series of any
length takes a few matrix products, which suit vector units and GPUs as a scan does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.optimize.linalg import matmul

_BLOCK = 16  # a longer one wastes more products on zeros, and a shorter one needs more levels


def lagged(values: Array, backwards: bool = False) -> Array:
    """The values, moved one place on along the last axis, with 0 in the place that is left."""
    ends = (-1, 1, 0) if backwards else (1, -1, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [ends])


def _powers(log_decay: Array, exponents: np.ndarray) -> Array:
    """0 for a negative exponent. A decay of 0 has 1 for its power 0."""
    positive = jnp.exp(np.maximum(exponents, 1).astype(log_decay.dtype) * log_decay)
    return jnp.where(exponents > 0, positive, (exponents == 0).astype(log_decay.dtype))


def _accumulated(drives: Array, log_decay: Array, backwards: bool) -> Array:
    count, length = drives.shape
    size = min(length, _BLOCK)
    ages = np.arange(size)[::-1] if backwards else np.arange(size)
    blocks = jnp.pad(drives, ((0, 0), (0, -length % size))).reshape(-1, size)
    if length > size:
        own_ends = matmul(blocks, _powers(log_decay, size - 1 - ages)).reshape(count, -1)
        ends = _accumulated(own_ends, size * log_decay, backwards)
        carried = jnp.exp(log_decay) * lagged(ends, backwards).reshape(-1, 1)
        blocks += jnp.where(ages[None] == 0, carried, 0)
    solution = matmul(blocks, _powers(log_decay, ages[None] - ages[:, None]))
    return solution.reshape(count, -1)[:, :length]


def accumulated(drives: list[Array], decay: Array, backwards: bool = False) -> list[Array]:
    """The solution for each drive, from x[-1] = 0. `decay` is between 0 and 1.

    Run `backwards`, from the last row, it is the transpose.
    """
    return list(_accumulated(jnp.stack(drives), jnp.log(decay), backwards))
