"""The location and scale that give a family a wanted mean and variance."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twint_jax.distributions._protocol import is_known
from twint_jax.special._arrays import Numbers, as_array, float_dtype, promote
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats import _elliptical, _univariate
from twint_jax.stats._family import Elliptical, Family, Univariate
from twint_jax.stats._functions import compiled

_ROUNDING = 1e-4  # of a correlation that was computed in float32, with room to spare


def _checked_shapes(family: Family, given: tuple[Numbers, ...]) -> Sequence[ArrayLike]:
    """Shapes that are being traced cannot be checked, and give NaN where there is no variance."""
    with jax.ensure_compile_time_eval():  # so that constants are checked under `jit` too
        shapes = [as_array(name, value) for name, value in zip(family.shape_names, given)]
        if not all(map(is_known, shapes)):
            return shapes
        arrays = promote(*shapes)
        if isinstance(family, Elliptical):
            index = family.law(1, *arrays).tail_index
        else:
            assert isinstance(family, Univariate)
            index = jnp.minimum(*family.tail_indices(*arrays))
    if not np.all(np.asarray(index) > 2):
        raise ValueError(
            f"from_moments needs a variance, and there is none if a tail's index is 2 or less; "
            f"here it is {np.min(np.asarray(index)):g}. Lighten the tails, or give loc and a scale "
            "to the class itself."
        )
    return shapes


@numpy_promotion()
def loc_and_scale(
    family: Family, shapes: tuple[Numbers, ...], mean: Numbers, std: Numbers
) -> tuple[Array, Array]:
    centre, spread = as_array("mean", mean), as_array("std", std)
    if is_known(spread) and not np.all(np.asarray(spread) > 0):
        raise ValueError("std must be above 0; give the standard deviation that you want.")
    checked = _checked_shapes(family, shapes)
    dtype = float_dtype(*checked, centre, spread)
    standard = *checked, jnp.zeros((), dtype), 1.0

    standard_std = compiled(_univariate.std, family)(*standard)
    has_variance = jnp.isfinite(standard_std)
    scale = spread / jnp.where(has_variance, standard_std, 1)
    if not (isinstance(family, Univariate) and family.is_symmetric):
        standard_mean = compiled(_univariate.mean, family)(*standard)
        centre = centre - scale * jnp.where(has_variance, standard_mean, 0)
    return jnp.asarray(centre), jnp.where(has_variance, scale, jnp.nan)


def _is_covariance(matrix: np.ndarray) -> bool:
    """It is judged as a correlation matrix, so that units do not matter."""
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        correlations = matrix / deviations[..., None] / deviations[..., None, :]
        is_symmetric = np.all(np.abs(correlations - np.swapaxes(correlations, -1, -2)) < _ROUNDING)
    return bool(is_symmetric and np.all(np.linalg.eigvalsh(correlations) > 0))


def _cholesky_factor(covariance: Numbers) -> Array:
    matrix = as_array("covariance_matrix", covariance)
    shape = np.shape(matrix)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"covariance_matrix has shape {shape}; pass one of shape (..., d, d).")
    if is_known(matrix) and not _is_covariance(np.asarray(matrix, float)):
        raise ValueError(
            "covariance_matrix must be symmetric and positive definite; for its Cholesky factor, "
            "pass covariance_tril=."
        )
    return jnp.linalg.cholesky(jnp.asarray(matrix, float_dtype(matrix)))


@numpy_promotion()
def scale_tril_for(
    family: Family,
    shapes: tuple[Numbers, ...],
    covariance_matrix: Numbers | None,
    covariance_tril: Numbers | None,
) -> Array:
    if (covariance_matrix is None) == (covariance_tril is None):
        raise TypeError("from_moments needs covariance_matrix or covariance_tril; give just one.")
    if covariance_matrix is None:
        factor = as_array("covariance_tril", covariance_tril)
    else:
        factor = _cholesky_factor(covariance_matrix)
    checked = _checked_shapes(family, shapes)
    return compiled(_elliptical.scale_tril_for_covariance, family)(*checked, 0.0, factor)
