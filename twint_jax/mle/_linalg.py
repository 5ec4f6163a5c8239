"""Sums over observations and small linear solves, shaped to run well under `vmap`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, while_loop

T = TypeVar("T")

FEW_COLUMNS = 3  # up to here, unrolled sums beat a batch of tiny matrix products


@jax.custom_jvp
def fused_sums(terms: Sequence[Array]) -> list[Array]:
    """Sum equal-length vectors in one pass, so that what they share is computed once."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, lambda a, b: [x + y for x, y in zip(a, b)], (0,)))


fused_sums.defjvp(lambda args, dots: (fused_sums(*args), [jnp.sum(dot) for dot in dots[0]]))


def stored(tree: T) -> T:
    """Small values, computed once. XLA would otherwise copy their formulas into every loop that
    reads them, even one over observations; it does not do that across a sum.
    """
    flat, rebuild = ravel_pytree(tree)
    return rebuild(jnp.sum(jnp.stack([flat, jnp.zeros_like(flat)]), axis=0))


def dot(first: Array, second: Array) -> Array:
    """A matrix product at full precision, which GPUs do not give float32 by default."""
    return jnp.matmul(first, second, precision="highest")


def combine(columns: Array, coefficients: Array) -> Array:
    """`columns @ coefficients`."""
    if len(coefficients) > FEW_COLUMNS:
        return dot(columns, coefficients)
    parts = [column * coefficient for column, coefficient in zip(columns.T, coefficients)]
    return sum(parts[1:], start=parts[0])


def _eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Jordan with each pivot made positive, which adds a diagonal matrix where needed."""
    size, floor = len(matrix), by_precision(matrix, 1e-13, 1e-6)

    def pivot_on(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, least = carry
        row = table[k] / jnp.maximum(jnp.abs(table[k, k]), floor)
        reduced = table - table[:, k, None] * row[None]
        own = (jnp.arange(size) == k)[:, None]
        return jnp.where(own, row[None], reduced), jnp.minimum(least, table[k, k])

    carry = (jnp.concatenate([matrix, right], axis=1), jnp.ones((), matrix.dtype))
    # Unrolled, XLA would copy the whole elimination into everything that reads the result.
    table, least = fori_loop(size, pivot_on, carry)
    return table[:, size:], least


def _shifted_cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    constant = lax.stop_gradient(matrix)

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.maximum(8 * carry[0], 1e-3)
        return shift, jnp.linalg.cholesky(constant + shift * identity)

    first = (jnp.zeros((), matrix.dtype), jnp.linalg.cholesky(constant))
    shift, factor = while_loop(lambda c: jnp.isnan(c[1][-1, -1]) & (c[0] < 1e3), grow, first)
    solution = lax.custom_linear_solve(
        lambda x: dot(matrix + shift * identity, x),
        right,
        lambda _, b: cho_solve((factor, True), b),
        symmetric=True,
    )
    return solution, jnp.where(shift > 0, -shift, jnp.min(jnp.diagonal(factor)) ** 2)


def solve_definite(matrix: Array, right: Array, free: Array) -> tuple[Array, Array]:
    """Solve on the free rows, with the matrix made positive definite if it is not.

    Also returns the least pivot of the matrix scaled to a unit diagonal, negative if indefinite.
    """
    both, identity = free[:, None] & free[None], jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(both, matrix, identity)
    diagonal = lax.stop_gradient(jnp.abs(jnp.sum(matrix * identity, axis=1)))
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))[:, None]
    method = _eliminate if len(matrix) <= 24 else _shifted_cholesky
    solution, least = method(matrix * unit * unit.T, jnp.where(free[:, None], right, 0) * unit)
    return solution * unit, least
