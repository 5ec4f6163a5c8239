"""The Jones-Faddy twin-t, whose two tails have their own indices.

a = b is the twin-t with df = a + b, and a > b skews to the right. `a = b = inf` is the normal; one
infinite shape alone has no distribution.

The functions share these arguments, which broadcast against each other.

Args:
    a: Half the index of the left tail, above 0.
    b: Half the index of the right tail, above 0.
    loc: The origin, which is the mode only if a = b.
    scale: The unit of x, which is not the standard deviation.
    method: "auto"; or "betainc" for a tail, or "rejection" for a sample, as in the paper.

Returns:
    A JAX array, which is NaN where a parameter is outside its domain.

Examples:
    >>> from twint_jax.stats import jones_faddy
    >>> print(f"{jones_faddy.mean(a=4, b=2):.4f}")
    0.5081
"""

# Each import is private, so that an editor offers the functions and nothing else.
from jax import Array as _Array

from twint_jax.special._arrays import Numbers as _Numbers
from twint_jax.stats import _univariate
from twint_jax.stats._formulas.jones_faddy import declaration as _family
from twint_jax.stats._functions import SampleShape as _SampleShape
from twint_jax.stats._functions import checked as _checked
from twint_jax.stats._functions import compiled as _compiled

__all__ = [
    "cdf",
    "entropy",
    "expected_shortfall",
    "isf",
    "kurtosis",
    "logcdf",
    "logpdf",
    "logsf",
    "mean",
    "median",
    "mode",
    "moment",
    "pdf",
    "ppf",
    "sample",
    "sf",
    "skewness",
    "std",
    "var",
]


@_checked
def logpdf(
    x: _Numbers, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """The log density at x."""
    return _compiled(_univariate.logpdf, _family)(x, a, b, loc, scale)


@_checked
def pdf(
    x: _Numbers, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """The density at x."""
    return _compiled(_univariate.pdf, _family)(x, a, b, loc, scale)


@_checked
def logcdf(
    x: _Numbers,
    a: _Numbers,
    b: _Numbers,
    loc: _Numbers = 0.0,
    scale: _Numbers = 1.0,
    *,
    method: str = "auto",
) -> _Array:
    """log P(X <= x), accurate however far out x is."""
    return _compiled(_univariate.logcdf, _family)(x, a, b, loc, scale, method=method)


@_checked
def cdf(
    x: _Numbers,
    a: _Numbers,
    b: _Numbers,
    loc: _Numbers = 0.0,
    scale: _Numbers = 1.0,
    *,
    method: str = "auto",
) -> _Array:
    """P(X <= x)."""
    return _compiled(_univariate.cdf, _family)(x, a, b, loc, scale, method=method)


@_checked
def logsf(
    x: _Numbers,
    a: _Numbers,
    b: _Numbers,
    loc: _Numbers = 0.0,
    scale: _Numbers = 1.0,
    *,
    method: str = "auto",
) -> _Array:
    """log P(X > x), accurate however far out x is."""
    return _compiled(_univariate.logsf, _family)(x, a, b, loc, scale, method=method)


@_checked
def sf(
    x: _Numbers,
    a: _Numbers,
    b: _Numbers,
    loc: _Numbers = 0.0,
    scale: _Numbers = 1.0,
    *,
    method: str = "auto",
) -> _Array:
    """P(X > x)."""
    return _compiled(_univariate.sf, _family)(x, a, b, loc, scale, method=method)


@_checked
def ppf(
    p: _Numbers, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """The x with P(X <= x) = p; infinite where it overflows."""
    return _compiled(_univariate.ppf, _family)(p, a, b, loc, scale)


@_checked
def isf(
    p: _Numbers, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """The x with P(X > x) = p; infinite where it overflows."""
    return _compiled(_univariate.isf, _family)(p, a, b, loc, scale)


@_checked
def expected_shortfall(
    p: _Numbers, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """E[X | X <= ppf(p)]; -inf where the left tail has no mean."""
    return _compiled(_univariate.expected_shortfall, _family)(p, a, b, loc, scale)


@_checked
def mean(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The mean: infinite if one tail has none, and NaN if neither has."""
    return _compiled(_univariate.mean, _family)(a, b, loc, scale)


@_checked
def var(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The variance: inf if it diverges, and NaN if there is no finite mean."""
    return _compiled(_univariate.var, _family)(a, b, loc, scale)


@_checked
def std(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The standard deviation, which is not `scale`."""
    return _compiled(_univariate.std, _family)(a, b, loc, scale)


@_checked
def skewness(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The third standardised moment."""
    return _compiled(_univariate.skewness, _family)(a, b, loc, scale)


@_checked
def kurtosis(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The excess kurtosis, which is 0 for the normal."""
    return _compiled(_univariate.kurtosis, _family)(a, b, loc, scale)


@_checked
def mode(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The point of highest density."""
    return _compiled(_univariate.mode, _family)(a, b, loc, scale)


@_checked
def median(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The quantile at 1/2."""
    return _compiled(_univariate.median, _family)(a, b, loc, scale)


@_checked
def entropy(a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0) -> _Array:
    """The differential entropy, in nats."""
    return _compiled(_univariate.entropy, _family)(a, b, loc, scale)


@_checked
def moment(
    order: int, a: _Numbers, b: _Numbers, loc: _Numbers = 0.0, scale: _Numbers = 1.0
) -> _Array:
    """E[X^order], for a Python integer order of 0 or more."""
    return _compiled(_univariate.moment, _family)(order, a, b, loc, scale)


@_checked
def sample(
    key: _Array,
    a: _Numbers,
    b: _Numbers,
    loc: _Numbers = 0.0,
    scale: _Numbers = 1.0,
    shape: _SampleShape = None,
    *,
    method: str = "auto",
) -> _Array:
    """Random draws, differentiable in every parameter. `shape` is that of the whole output."""
    return _compiled(_univariate.sample, _family)(key, a, b, loc, scale, shape=shape, method=method)
