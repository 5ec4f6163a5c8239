"""The covariance of a peak's position, and of functions of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.optimize.linalg import dot, solve_definite
from twint_jax.special._loops import fori_loop

_TRUSTED = 16  # roundings; a variance that has cancelled to fewer is none
# Beyond this many functions, a column at a time is far too slow. The widest design has fewer.
_MOST_BY_COLUMNS = 256


class Covariance(NamedTuple):
    matrix: Array  # zero in the rows and columns that are not interior
    is_definite: Array


def inverse_curvature(hessian: Array, interior: Array) -> Covariance:
    """The inverse of minus the Hessian, in the `interior` coordinates."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    matrix, least_pivot = solve_definite(-hessian, identity, interior)
    return Covariance(matrix=matrix, is_definite=least_pivot > 0)


def sandwich(bread: Covariance, scores: Array, weights: Array, interior: Array) -> Covariance:
    """Huber's sandwich. `scores` has a column for each term's gradient, counted `weights` times."""
    influence = dot(bread.matrix, jnp.where(interior[:, None], scores, 0))
    return bread._replace(matrix=dot(influence * weights[None], influence.T))


def delta_method(covariance: Covariance, jacobian: Array) -> tuple[Array, Array]:
    """The standard deviations of functions with this Jacobian, and a root of their correlations.

    The root is Cholesky's factor.
    """
    matrix = covariance.matrix
    variances = jnp.sum(dot(jacobian, matrix) * jacobian, axis=1)
    varies = variances > 0
    divisors = jnp.sqrt(jnp.where(varies, variances, 1))
    root_of = _root_by_columns if len(jacobian) <= _MOST_BY_COLUMNS else _root_of_correlations
    return jnp.where(varies, divisors, 0), root_of(matrix, jacobian / divisors[:, None])


def _root_of_correlations(matrix: Array, jacobian: Array) -> Array:
    correlations = dot(dot(jacobian, matrix), jacobian.T)
    rounding = len(jacobian) * jnp.finfo(matrix.dtype).eps  # since they may be singular
    root = jnp.linalg.cholesky(correlations + rounding * jnp.eye(len(jacobian), dtype=matrix.dtype))
    return jnp.where(jnp.diagonal(correlations)[:, None] > 0, root, 0)


def _root_by_columns(matrix: Array, jacobian: Array) -> Array:
    """Gram and Schmidt's process on the Jacobian's rows. It never forms the correlations, since
    those of an intercept and a slope far from 0 round to -1."""
    places = jnp.arange(len(jacobian))

    def add_column(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, root = state  # the rows have lost all that those before k explain
        pulled = dot(matrix, rows[k])
        variance = jnp.sum(rows[k] * pulled)
        size = jnp.sum(rows[k] ** 2 * jnp.diagonal(matrix))
        is_new = variance > _TRUSTED * jnp.finfo(matrix.dtype).eps * size
        gain = jnp.where(is_new, lax.rsqrt(jnp.where(is_new, variance, 1)), 0)
        column = jnp.where(places >= k, gain * dot(rows, pulled), 0)
        return rows - column[:, None] * (gain * rows[k])[None], root.at[:, k].set(column)

    blank = jnp.zeros((len(jacobian),) * 2, matrix.dtype)
    _, root = fori_loop(len(jacobian), add_column, (jacobian, blank))
    return root
