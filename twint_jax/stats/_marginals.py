"""The public functions of one coordinate of a multivariate family."""

from jax import Array
from jax.typing import ArrayLike

from twint_jax.stats import _univariate
from twint_jax.stats._family import Elliptical
from twint_jax.stats._formulas.marginal import declare

_STANDARD = (0.0, 1.0)  # loc and scale


def logpdf(family: Elliptical, value: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    return _univariate.logpdf(declare(family, dim), value, *shapes, *_STANDARD)


def cdf(family: Elliptical, value: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    return _univariate.cdf(declare(family, dim), value, *shapes, *_STANDARD)


def sf(family: Elliptical, value: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    return _univariate.sf(declare(family, dim), value, *shapes, *_STANDARD)


def ppf(family: Elliptical, p: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    return _univariate.ppf(declare(family, dim), p, *shapes, *_STANDARD)


def expected_shortfall(family: Elliptical, p: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    return _univariate.expected_shortfall(declare(family, dim), p, *shapes, *_STANDARD)
