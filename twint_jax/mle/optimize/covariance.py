"""The covariance of a peak's position, and of functions of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.linalg import dot, solve_definite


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
    """The standard deviations and correlations of functions with this Jacobian."""
    matrix = dot(dot(jacobian, covariance.matrix), jacobian.T)
    variance = jnp.diagonal(matrix)
    varies = variance > 0
    divisor = jnp.sqrt(jnp.where(varies, variance, 1))
    return jnp.where(varies, divisor, 0), matrix / divisor[:, None] / divisor[None]
