"""A multivariate fit's standard errors from the expected information, with no p x p matrix.

Write the true root as L (I + A), with A lower triangular. By symmetry the centre, each element of A
below its diagonal, and the diagonal less its mean are uncorrelated with all else, and each has a
variance that is one expectation over the distance. That leaves the overall scale and the shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.models.multivariate.distances import Distances, Radius
from twint_jax.mle.optimize import covariance
from twint_jax.mle.optimize.linalg import matmul
from twint_jax.mle.optimize.objective import flatten, unflatten
from twint_jax.stats._quadrature import line_rule

# In the log of the squared distance: about the spread of a normal's in 1,000 dimensions.
_FINEST_FEATURE = 0.03


class _Information(NamedTuple):
    """The information in one observation, in the units of z."""

    centre: Array  # on each coordinate
    shear: Array  # on each element of A below its diagonal; a contrast along it has twice this
    radius: Array  # a matrix, on the size and the shapes


def _information(distances: Distances, radius: Radius) -> _Information:
    family = distances.family
    dim = family.dim
    typical = family.log_typical_square(radius.shapes)
    if family.holds_scale:  # distances are then those of x
        typical += 2 * family.frame(radius.shapes).log_width
    log_squares, lengths = line_rule(typical, jnp.full_like(typical, _FINEST_FEATURE))
    nodes = distances.at(log_squares, lengths)
    rows = nodes.row_derivatives(radius)
    probability = jax.nn.softmax(rows.value + dim / 2 * log_squares + jnp.log(lengths))

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.where(probability > 0, probability * values, 0), axis=-1)

    slope, _ = nodes.in_log_square(radius)
    scores = jnp.stack([rows.slope(variable) for variable in nodes.variables])
    return _Information(
        centre=mean(4 * slope * slope * jnp.exp(-log_squares)) / dim,
        shear=mean(4 * slope * slope) / (dim * (dim + 2)),
        radius=mean(scores[:, None] * scores[None]),
    )


def standard_errors(
    distances: Distances, *, shapes: Array, body_root: Array, nobs: Array
) -> Parameters:
    """The errors in standard units. `body_root` is the Cholesky factor that standardises z."""
    family = distances.family
    radius = Radius(size=distances.log_typical_square(shapes), shapes=shapes)
    information = _information(distances, radius)

    def log_width(shapes: Array) -> Array | float:
        return 0.0 if family.holds_scale else family.frame(shapes).log_width

    def log_scale_and_shapes(vector: Array) -> Array:
        at = unflatten(vector, radius)
        log_scale = distances.log_stretch(at) - log_width(at.shapes)
        return jnp.append(log_scale, family.shapes(at.shapes))

    interior = distances.box().interior(radius)
    of_radius = covariance.inverse_curvature(-nobs * information.radius, interior)
    jacobian = jax.jacfwd(log_scale_and_shapes)(flatten(radius))
    jacobian = jnp.where(interior[None] & jnp.isfinite(jacobian), jacobian, 0)
    deviations, _ = covariance.delta_method(of_radius, jacobian)
    deviations = jnp.where(of_radius.is_definite, deviations, jnp.nan)

    squares = (body_root * jnp.exp(-log_width(shapes))) ** 2
    further_right = matmul(squares, jnp.tril(jnp.ones_like(squares), -1))  # sums within each row
    shear_variance = 1 / (nobs * information.shear)
    diagonal_variance = deviations[0] ** 2 + shear_variance * (1 - 1 / family.dim) / 2
    return {
        **dict(zip(family.declaration.shape_names, deviations[1:])),
        "loc": jnp.sqrt(jnp.sum(body_root**2, axis=1) / (nobs * information.centre)),
        "scale_tril": jnp.sqrt(squares * diagonal_variance + further_right * shear_variance),
    }
