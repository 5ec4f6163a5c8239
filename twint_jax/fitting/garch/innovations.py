"""A univariate family moved and scaled to mean 0 and variance 1, as an innovation is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution.family_functions import evaluate_standard
from twint_jax.stats import _truncated, _univariate
from twint_jax.stats._family import Univariate


def loc_and_scale(family: Univariate, *shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = 1 / np.sqrt(evaluate_standard(_univariate.var, family, *shapes))
    return -scale * evaluate_standard(_univariate.mean, family, *shapes), scale


def _variance_below_mean(family: Univariate, *params: Array) -> Array:
    mean = _univariate.mean(family, *params)
    own_mean, own_variance = _truncated.mean_and_variance(family, -jnp.inf, mean, *params)
    square = (own_variance + (own_mean - mean) ** 2) * _univariate.cdf(family, mean, *params)
    return square / _univariate.var(family, *params)


def downside_share(family: Univariate, *shapes: np.ndarray) -> np.ndarray:
    """The share of the variance that comes from below the mean."""
    if family.is_symmetric:
        return np.asarray(0.5)
    return evaluate_standard(_variance_below_mean, family, *shapes)
