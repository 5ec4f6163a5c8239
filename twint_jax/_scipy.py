"""The univariate families as SciPy distributions."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution.family_functions import evaluate_standard
from twint_jax.mle._arguments import univariate_name
from twint_jax.mle.families import FAMILIES
from twint_jax.special._arrays import Formula
from twint_jax.special._elementary import log1mexp
from twint_jax.stats import _univariate
from twint_jax.stats._family import Univariate


def _from_log_cdf(family: Univariate, log_p: Array, *params: Array) -> Array:
    return _univariate.invert_log_tails(family, log_p, log1mexp(jnp.asarray(log_p)), *params)


def _from_log_sf(family: Univariate, log_p: Array, *params: Array) -> Array:
    return _univariate.invert_log_tails(family, log1mexp(jnp.asarray(log_p)), log_p, *params)


# By SciPy's names.
_METHODS: dict[str, Formula] = {
    "logpdf": _univariate.logpdf,
    "pdf": _univariate.pdf,
    "logcdf": _univariate.logcdf,
    "cdf": _univariate.cdf,
    "logccdf": _univariate.logsf,
    "ccdf": _univariate.sf,
    "icdf": _univariate.ppf,
    "iccdf": _univariate.isf,
    "ilogcdf": _from_log_cdf,
    "ilogccdf": _from_log_sf,
    "entropy": _univariate.entropy,
    "median": _univariate.median,
    "mode": _univariate.mode,
}


class _Description:
    """What `make_distribution` reads. A subclass for each family adds its `_METHODS`."""

    __make_distribution_version__ = "1.16.0"
    support = (-np.inf, np.inf)

    def __init__(self, family: Univariate):
        self._family = family
        by_name = {
            name: {
                "endpoints": (domain.low, domain.high),
                "inclusive": (domain.includes_low, domain.includes_high),
            }
            for name, domain in family.shapes
        }
        self.parameters = by_name or ()  # SciPy fails on an empty dict

    def _call(
        self, function: Formula, *first: np.ndarray, order: int | None = None, **shapes: np.ndarray
    ) -> np.ndarray:
        in_order = [shapes[name] for name in self._family.shape_names]
        return evaluate_standard(function, self._family, *first, *in_order, order=order)

    def moment(self, order: int, kind: str = "raw", **shapes: np.ndarray) -> np.ndarray | None:
        """None leaves SciPy to work it out from the raw moments."""
        match kind, order:
            case "raw", _:
                return self._call(_univariate.moment, order=int(order), **shapes)
            case "central", 2:
                return self._call(_univariate.var, order=None, **shapes)
            case "standardized", 3:
                return self._call(_univariate.skewness, order=None, **shapes)
            case "standardized", 4:
                return self._call(_univariate.kurtosis, order=None, **shapes) + 3
        return None

    def sample(
        self, shape: tuple[int, ...], *, rng: np.random.Generator, **shapes: np.ndarray
    ) -> np.ndarray:
        # A tail of at most 1/2 on a random side keeps the uniform's fine steps at both ends.
        tail = (1 - rng.random(shape)) / 2
        is_upper = rng.random(shape) < 0.5
        log_lower = np.where(is_upper, np.log1p(-tail), np.log(tail))
        log_upper = np.where(is_upper, np.log(tail), np.log1p(-tail))
        return self._call(_univariate.invert_log_tails, log_lower, log_upper, order=None, **shapes)


def _method(function: Formula) -> Callable[..., np.ndarray]:
    return lambda self, *first, **shapes: self._call(function, *first, **shapes)


@functools.cache
def _distribution(family: Univariate) -> type:
    from scipy.stats import make_distribution

    methods = {name: _method(function) for name, function in _METHODS.items()}
    return make_distribution(type(family.name, (_Description,), methods)(family))


def to_scipy(family: str | ModuleType) -> type:
    """A univariate family as a SciPy distribution.

    Args:
        family: A module of `twint_jax.stats`, or the name of a univariate family of `fit`.

    Returns:
        A class from `scipy.stats.make_distribution`, which computes in float64. Its shapes go by
        keyword, and arithmetic gives it a location and a scale.

    Examples:
        >>> import twint_jax
        >>> returns = 2 * twint_jax.to_scipy("twint")(df=4) + 0.1
        >>> print(returns.icdf(0.01).round(4))
        -5.3512
    """
    declared = {name: entry.declaration for name, entry in FAMILIES.items()}
    known = {name: each for name, each in declared.items() if isinstance(each, Univariate)}
    name = univariate_name(family, known)
    return _distribution(known[name])
