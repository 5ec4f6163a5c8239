"""The multivariate twin-t.

The paper's matrix V is `scale_tril @ scale_tril.T`, which is not the covariance.

The functions share these arguments, which broadcast against each other.

Args:
    df: The index of the tails, above 0; inf is the normal.
    loc: The centre, of shape (..., d).
    scale_tril: A lower triangular factor with a positive diagonal, of shape (..., d, d).
    method: "auto"; or "betainc" for a tail, or "rejection" for a sample.

Returns:
    A JAX array, which is NaN where a parameter is outside its domain.

Examples:
    >>> from twint_jax.stats import multivariate
    >>> print(f"{multivariate.logpdf([1, 2], 4, [0, 0], [[1, 0], [0.5, 1]]):.4f}")
    -3.7774
"""

# Each import is private, so that an editor offers the functions and nothing else.
from jax import Array as _Array

from twint_jax.special._arrays import Numbers as _Numbers
from twint_jax.stats import _elliptical, _marginals
from twint_jax.stats._formulas.multivariate import twin as _family
from twint_jax.stats._functions import SampleShape as _SampleShape
from twint_jax.stats._functions import checked as _checked
from twint_jax.stats._functions import compiled as _compiled

__all__ = [
    "cov",
    "entropy",
    "logpdf",
    "marginal_cdf",
    "marginal_expected_shortfall",
    "marginal_logpdf",
    "marginal_ppf",
    "marginal_sf",
    "mean",
    "pdf",
    "radial_cdf",
    "radial_ppf",
    "radial_sf",
    "sample",
]


@_checked
def logpdf(x: _Numbers, df: _Numbers, loc: _Numbers, scale_tril: _Numbers) -> _Array:
    """The log density at x, whose last axis holds the coordinates."""
    return _compiled(_elliptical.logpdf, _family)(x, df, loc, scale_tril)


@_checked
def pdf(x: _Numbers, df: _Numbers, loc: _Numbers, scale_tril: _Numbers) -> _Array:
    """The density at x, whose last axis holds the coordinates."""
    return _compiled(_elliptical.pdf, _family)(x, df, loc, scale_tril)


@_checked
def mean(df: _Numbers, loc: _Numbers, scale_tril: _Numbers) -> _Array:
    """`loc`, or NaN where the tails are too heavy for a mean."""
    return _compiled(_elliptical.mean, _family)(df, loc, scale_tril)


@_checked
def cov(df: _Numbers, loc: _Numbers, scale_tril: _Numbers) -> _Array:
    """The covariance matrix: infinite where it diverges, and NaN where it is undefined."""
    return _compiled(_elliptical.cov, _family)(df, loc, scale_tril)


@_checked
def entropy(df: _Numbers, loc: _Numbers, scale_tril: _Numbers) -> _Array:
    """The differential entropy, in nats."""
    return _compiled(_elliptical.entropy, _family)(df, loc, scale_tril)


@_checked
def sample(
    key: _Array,
    df: _Numbers,
    loc: _Numbers,
    scale_tril: _Numbers,
    shape: _SampleShape = None,
    *,
    method: str = "auto",
) -> _Array:
    """Random draws, differentiable in every parameter. `shape` leaves out the coordinates' axis."""
    return _compiled(_elliptical.sample, _family)(
        key, df, loc, scale_tril, shape=shape, method=method
    )


@_checked
def radial_cdf(r: _Numbers, df: _Numbers, dim: int, *, method: str = "auto") -> _Array:
    """P(R <= r), for the Mahalanobis distance R (not squared) in `dim` dimensions."""
    return _compiled(_elliptical.radial_cdf, _family)(r, df, dim=dim, method=method)


@_checked
def radial_sf(r: _Numbers, df: _Numbers, dim: int, *, method: str = "auto") -> _Array:
    """P(R > r), for the Mahalanobis distance R (not squared) in `dim` dimensions."""
    return _compiled(_elliptical.radial_sf, _family)(r, df, dim=dim, method=method)


@_checked
def radial_ppf(p: _Numbers, df: _Numbers, dim: int) -> _Array:
    """The Mahalanobis distance r with P(R <= r) = p in `dim` dimensions."""
    return _compiled(_elliptical.radial_ppf, _family)(p, df, dim=dim)


@_checked
def marginal_logpdf(x: _Numbers, df: _Numbers, dim: int) -> _Array:
    """The log density of one of `dim` coordinates, at loc 0 and the identity for scale_tril."""
    return _compiled(_marginals.logpdf, _family)(x, df, dim=dim)


@_checked
def marginal_cdf(x: _Numbers, df: _Numbers, dim: int) -> _Array:
    """P(X <= x), for one of `dim` standard coordinates."""
    return _compiled(_marginals.cdf, _family)(x, df, dim=dim)


@_checked
def marginal_sf(x: _Numbers, df: _Numbers, dim: int) -> _Array:
    """P(X > x), for one of `dim` standard coordinates."""
    return _compiled(_marginals.sf, _family)(x, df, dim=dim)


@_checked
def marginal_ppf(p: _Numbers, df: _Numbers, dim: int) -> _Array:
    """The x with P(X <= x) = p, for one of `dim` standard coordinates."""
    return _compiled(_marginals.ppf, _family)(p, df, dim=dim)


@_checked
def marginal_expected_shortfall(p: _Numbers, df: _Numbers, dim: int) -> _Array:
    """The mean below `marginal_ppf(p)`, for one of `dim` standard coordinates."""
    return _compiled(_marginals.expected_shortfall, _family)(p, df, dim=dim)
