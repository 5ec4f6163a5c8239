"""The value, gradient and Hessian of a sum of terms, by forward-mode differentiation alone.

Each term is differentiated before it is masked, so one that is NaN spoils no other. In reverse mode
it would spoil the whole gradient.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.core.sums import fused_sums, stored_on_cpu
from twint_jax.mle.optimize.objective import Derivatives

_MOST_UNROLLED = 6  # parameters; for more, a loop over the Hessian's rows compiles much sooner

Terms = Callable[[Array], Array]


def _in_one_pass(terms: Terms, weighted: Terms, point: Array) -> Derivatives:
    size = len(point)
    directions = list(np.eye(size, dtype=point.dtype))

    def with_slopes(point: Array) -> list[Array]:
        values, linear = jax.linearize(terms, point)
        return [values, *map(linear, directions)]

    first, linear = jax.linearize(with_slopes, point)
    second = [linear(direction)[1:] for direction in directions]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    rows = [*first, *(second[i][j] for i, j in pairs)]
    value, *sums = fused_sums(stored_on_cpu([weighted(row) for row in rows]))
    curvatures = dict(zip(pairs, sums[size:]))
    hessian = [[curvatures[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
    return Derivatives(value=value, gradient=jnp.stack(sums[:size]), hessian=jnp.array(hessian))


def _row_by_row(terms: Terms, weighted: Terms, point: Array) -> Derivatives:
    def total(point: Array) -> Array:
        return jnp.sum(weighted(terms(point)))

    def slope_and_curvatures(direction: Array) -> tuple[Array, Array]:
        def slope(point: Array) -> tuple[Array, Array]:
            _, derivative = jax.jvp(total, (point,), (direction,))
            return derivative, derivative

        curvatures, derivative = jax.jacfwd(slope, has_aux=True)(point)
        return derivative, curvatures

    gradient, hessian = lax.map(slope_and_curvatures, jnp.eye(len(point), dtype=point.dtype))
    return Derivatives(value=total(point), gradient=gradient, hessian=hessian)


def summed(terms: Terms, point: Array, weights: Array) -> Derivatives:
    """The derivatives of the weighted sum of the terms. One of weight 0 may be anything."""

    def weighted(values: Array) -> Array:
        return weights * jnp.where(weights > 0, values, 0)

    return (_in_one_pass if len(point) <= _MOST_UNROLLED else _row_by_row)(terms, weighted, point)
