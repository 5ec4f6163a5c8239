"""Small linear solves, shaped to run well under `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, while_loop

LARGEST_ELIMINATION = 24  # up to this size, a loop of array operations beats a batch of Choleskys
# What is added to a unit diagonal to make a matrix definite: the least, its growth, and the most.
_FIRST_SHIFT = 1e-3
_SHIFT_GROWTH = 8
_LAST_SHIFT = 1e3

# XLA's product of two matrices is made for large ones. On a CPU it takes ten times as long as these
# few multiplications need, so small products are written as sums, or as a matrix times a vector.
FEW_PRODUCTS = 2**15
_SHORT_SUM = 16
# And over very many rows it is five times as quick in blocks that stay in a core's cache.
_MANY_ROWS = 2**16
_BLOCK = 256


class Solved(NamedTuple):
    solution: Array
    least_pivot: Array  # of the matrix scaled to a unit diagonal; negative if it is indefinite


def matmul(first: Array, second: Array) -> Array:
    """XLA's own product at full precision, which GPUs do not give float32 by default."""
    return jnp.matmul(first, second, precision="highest")


def dot(first: Array, second: Array) -> Array:
    """A matrix product, in the form that is quickest for a few coefficients' worth of columns.

    Larger products go to `matmul`, so this is the one to use where the sizes can be small.
    """
    if not (first.ndim == second.ndim == 2 and len(first) * second.size <= FEW_PRODUCTS):
        return matmul(first, second)
    if len(second) <= _SHORT_SUM:
        return jnp.sum(first[:, :, None] * second[None], axis=1)
    return cross_products(first, second.T, jnp.ones_like(second[:, 0]))


def _at_once(first: Array, second: Array, weights: Array) -> Array:
    return matmul(first * weights[None], second.T)


def _in_blocks(*arrays: Array) -> Array:
    def add_block(k: Array, total: Array) -> Array:
        block = (lax.dynamic_slice_in_dim(each, k * _BLOCK, _BLOCK, axis=-1) for each in arrays)
        return total + _at_once(*block)

    first, second, weights = arrays
    zeros = jnp.zeros((len(first), len(second)), weights.dtype)
    return fori_loop(len(weights) // _BLOCK, add_block, zeros)


def cross_products(first: Array, second: Array, weights: Array) -> Array:
    """The weighted sum of products of each of the `first` columns with each of the `second`.

    Both have their columns before their rows, so that each sum runs along the vector axis.
    """
    if len(weights) >= _MANY_ROWS and len(weights) % _BLOCK == 0:
        return lax.platform_dependent(first, second, weights, cpu=_in_blocks, default=_at_once)
    if len(first) * second.size > FEW_PRODUCTS:
        return _at_once(first, second, weights)
    products = (first[:, None] * second[None]).reshape(len(first) * len(second), len(weights))
    return dot(products, weights).reshape(len(first), len(second))


def gram(columns: Array, weights: Array) -> Array:
    return cross_products(columns, columns, weights)


def _eliminate(matrix: Array, right: Array) -> Solved:
    """Gauss-Jordan with each pivot made positive, which adds a diagonal matrix where needed."""
    size = len(matrix)
    smallest_pivot = by_precision(matrix, 1e-13, 1e-6)

    def pivot_on(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, least_pivot = state
        row = table[k] / jnp.maximum(jnp.abs(table[k, k]), smallest_pivot)
        reduced = table - table[:, k, None] * row[None]
        is_pivot_row = (jnp.arange(size) == k)[:, None]
        return jnp.where(is_pivot_row, row[None], reduced), jnp.minimum(least_pivot, table[k, k])

    table = jnp.concatenate([matrix, right], axis=1)
    # Unrolled, XLA would copy the whole elimination into everything that reads the result.
    table, least_pivot = fori_loop(size, pivot_on, (table, jnp.ones((), matrix.dtype)))
    return Solved(solution=table[:, size:], least_pivot=least_pivot)


def back_substitute(triangle: Array, right: Array) -> Array:
    """Solve an upper triangular system. LAPACK would take a fifth of a second to load."""
    size = len(right)
    rows = jnp.arange(size)

    def substitute(done: Array, remainder: Array) -> Array:
        k = size - 1 - done
        solved = remainder[k] / triangle[k, k]
        above = jnp.where(rows < k, remainder - triangle[:, k] * solved, remainder)
        return jnp.where(rows == k, solved, above)

    return fori_loop(size, substitute, right)


class _Factored(NamedTuple):
    shift: Array
    factor: Array


def _shifted_cholesky(matrix: Array, right: Array) -> Solved:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    constant = lax.stop_gradient(matrix)

    def failed(attempt: _Factored) -> Array:
        return jnp.isnan(attempt.factor[-1, -1]) & (attempt.shift < _LAST_SHIFT)

    def shift_further(attempt: _Factored) -> _Factored:
        shift = jnp.maximum(_SHIFT_GROWTH * attempt.shift, _FIRST_SHIFT)
        return _Factored(shift=shift, factor=jnp.linalg.cholesky(constant + shift * identity))

    unshifted = _Factored(shift=jnp.zeros((), matrix.dtype), factor=jnp.linalg.cholesky(constant))
    shift, factor = while_loop(failed, shift_further, unshifted)
    solution = lax.custom_linear_solve(
        lambda x: dot(matrix + shift * identity, x),
        right,
        lambda _, b: cho_solve((factor, True), b),
        symmetric=True,
    )
    least_pivot = jnp.where(shift > 0, -shift, jnp.min(jnp.diagonal(factor)) ** 2)
    return Solved(solution=solution, least_pivot=least_pivot)


def solve_definite(matrix: Array, right: Array, free: Array) -> Solved:
    """Solve on the `free` rows, with the matrix made positive definite if it is not."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(free[:, None] & free[None], matrix, identity)
    diagonal = lax.stop_gradient(jnp.abs(jnp.sum(matrix * identity, axis=1)))
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))[:, None]
    method = _eliminate if len(matrix) <= LARGEST_ELIMINATION else _shifted_cholesky
    scaled = method(matrix * unit * unit.T, jnp.where(free[:, None], right, 0) * unit)
    return scaled._replace(solution=scaled.solution * unit)
