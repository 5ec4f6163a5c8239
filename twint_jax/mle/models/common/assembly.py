"""From jets to the gradient and Hessian of a log-likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.sums import fused_sums, stored_on_cpu
from twint_jax.mle.models.common.designs import FEW_COLUMNS
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Derivatives
from twint_jax.special._arrays import Scalar

MOST_UNSTORED = 8  # columns; up to here, unrolled sums beat a batch of matrix products


def as_derivatives(total: Jet, variables: Sequence[str]) -> Derivatives:
    """The derivatives of a sum in which each variable is one coordinate."""
    return Derivatives(
        value=total.value,
        gradient=jnp.array([total.slope(variable) for variable in variables]),
        hessian=jnp.array([[total.curvature(a, b) for b in variables] for a in variables]),
    )


class _Coefficient(NamedTuple):
    name: str
    variable: str  # that it is a coefficient of
    column: Scalar


def _in_one_pass(
    rows: Jet, variables: Sequence[str], columns: Mapping[str, Iterable[Scalar]]
) -> Derivatives:
    """Sum the rows with a term for each pair of coordinates."""
    constant: Iterable[Scalar] = [1.0]
    coordinates = [
        _Coefficient(f"{variable}[{k}]", variable, column)
        for variable in variables
        for k, column in enumerate(columns.get(variable, constant))
    ]
    slopes = {a.name: rows.slope(a.variable) * a.column for a in coordinates}
    curvatures = {
        (a.name, b.name): rows.curvature(a.variable, b.variable) * a.column * b.column
        for a, b in combinations_with_replacement(coordinates, 2)
    }
    total = Jet.of(rows.value, slopes, curvatures).summed()
    return as_derivatives(total, [a.name for a in coordinates])


def _by_matrix_products(
    rows: Jet, variables: Sequence[str], designs: Mapping[str, Array]
) -> Derivatives:
    """Sum the rows with a block for each pair of variables. Those with no design share a pass."""
    plain = [variable for variable in variables if variable not in designs]
    plain_pairs = list(combinations_with_replacement(plain, 2))
    value, *sums = fused_sums(
        [rows.value, *map(rows.slope, plain), *(rows.curvature(*pair) for pair in plain_pairs)]
    )
    plain_slopes = dict(zip(plain, sums))
    plain_curvatures = dict(zip(plain_pairs, sums[len(plain) :]))
    ones = jnp.ones_like(rows.value)[:, None]

    def slope_block(variable: str) -> Array:
        if variable in plain_slopes:
            return plain_slopes[variable][None]
        return dot(designs[variable].T * rows.slope(variable)[None], ones)[:, 0]

    def curvature_block(one: str, other: str) -> Array:
        if (one, other) in plain_curvatures:
            return plain_curvatures[one, other].reshape(1, 1)
        weighted = designs.get(one, ones).T * rows.curvature(one, other)[None]
        return dot(weighted, designs.get(other, ones))

    upper = {pair: curvature_block(*pair) for pair in combinations_with_replacement(variables, 2)}
    blocks = [
        [upper[a, b] if (a, b) in upper else upper[b, a].T for b in variables] for a in variables
    ]
    gradient = jnp.concatenate([slope_block(variable) for variable in variables])
    return Derivatives(value=value, gradient=gradient, hessian=jnp.block(blocks))


def summed_over_designs(
    rows: Jet, variables: Sequence[str], designs: Mapping[str, Array]
) -> Derivatives:
    """Sum each row's jet, where a variable that has a design is linear in its columns."""
    if sum(design.shape[1] for design in designs.values()) > FEW_COLUMNS:
        return _by_matrix_products(rows, variables, designs)
    return _in_one_pass(rows, variables, {name: design.T for name, design in designs.items()})


def summed_over_columns(rows: Jet, variables: Sequence[str], columns: list[Array]) -> Derivatives:
    """Sum each row's jet, where the first variable is linear in a user's function's columns."""
    if len(columns) > MOST_UNSTORED:
        return _by_matrix_products(rows, variables, {variables[0]: jnp.stack(columns, axis=1)})
    rows, columns = stored_on_cpu((rows, columns))
    return _in_one_pass(rows, variables, {variables[0]: columns})
