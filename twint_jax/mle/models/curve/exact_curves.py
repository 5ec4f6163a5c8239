"""Curves that pass through their data, but for rounding and perhaps for some outliers.

The likelihood is then unbounded as the scale falls to 0, but the coefficients are plain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.models.common.designs import orthonormalise
from twint_jax.mle.models.curve.first_curves import FirstCurves
from twint_jax.mle.models.curve.sample import Sample, root_mean_square
from twint_jax.mle.optimize.linalg import dot
from twint_jax.special._loops import while_loop

_WORTH_A_TRY = 1e-4  # the spread of the residuals, as a share of the curve's size
_ROUNDS = 5  # of Gauss-Newton; each doubles the digits
_INLIER = 10  # spreads
_ALWAYS_INLIER = 1e3  # roundings of the curve's size
_EXACT = 2  # times `Sample.rounding`; data that are made by the curve itself leave a third of it
_EXACT_IN_STORAGE = 8  # times the rounding of y, where that was computed in less precision
_LEAST_INFORMATION = 0.1  # the share of what is known of each coefficient that inliers must hold
_COARSE_STEP = 16  # multiples of its inverse may be counts or readings, however they are stored


def precision_of(y: Array) -> Array:
    """The relative rounding of the data: that of float32 if they were evidently computed in it."""
    single = jnp.finfo(jnp.float32)
    rounded = lax.reduce_precision(y, single.nexp, single.nmant)
    fits_single = jnp.all((rounded == y) | (jnp.abs(y) < single.tiny))
    is_fine = jnp.any(jnp.round(_COARSE_STEP * y) != _COARSE_STEP * y)
    return jnp.where(fits_single & is_fine, float(single.eps), jnp.finfo(y.dtype).eps)


class Polished(NamedTuple):
    coef: Array
    is_exact: Array
    rounds: Array


def exact_curve(
    sample: Sample, first: FirstCurves, spread: Array, precision: Array, resists: Array | bool
) -> Polished:
    """`spread` is that of the resistant curve's residuals; NaN asks for no attempt."""
    coef = first.resistant
    curve = first.resistant_curve
    is_blank = jnp.all(sample.y == 0)
    size = root_mean_square(curve, sample.weights)
    reach = jnp.maximum(_INLIER * spread, _ALWAYS_INLIER * precision * size)
    is_outlier = resists & ~is_blank & (jnp.abs(sample.y - curve) > reach)
    weights = jnp.where(is_outlier, 0, sample.weights)
    share = jnp.sum(weights) / jnp.sum(sample.weights)
    is_majority = 2 * jnp.sum(weights) > jnp.sum(sample.weights) + jnp.sum(sample.free)
    stored = _EXACT_IN_STORAGE * precision * jnp.where(is_blank, size, jnp.abs(sample.y))

    def polish(last: Polished) -> Polished:
        tangent = sample.tangent(last.coef)
        jacobian = tangent.jacobian
        residuals = sample.y - tangent.values
        rounding = jnp.maximum(_EXACT * sample.rounding(last.coef, tangent), stored)
        fits = root_mean_square(residuals, weights) <= root_mean_square(rounding, weights)
        # The rows of a flat baseline fit any peak exactly, and say nothing of it.
        known = share * root_mean_square(jacobian, weights) ** 2
        whole = root_mean_square(jacobian, sample.weights) ** 2
        is_informed = jnp.all(~sample.free | (known >= _LEAST_INFORMATION * whole))
        is_exact = fits & is_informed & (last.rounds > 0)

        basis = orthonormalise(jacobian, weights, sample.inside_bounds(last.coef))
        step = dot(basis.transform, basis.project(jnp.where(is_outlier, 0, residuals)))
        moved = jnp.clip(last.coef + step, sample.lower, sample.upper)
        return Polished(jnp.where(is_exact, last.coef, moved), is_exact, last.rounds + 1)

    is_near = (spread <= _WORTH_A_TRY * size) | (is_blank & ~jnp.isnan(spread))

    def unfinished(last: Polished) -> Array:
        return is_near & is_majority & ~last.is_exact & (last.rounds < _ROUNDS)

    polished = while_loop(unfinished, polish, Polished(coef, jnp.asarray(False), jnp.int32(0)))
    return polished._replace(coef=jnp.where(polished.is_exact, polished.coef, coef))
