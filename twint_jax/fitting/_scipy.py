"""The univariate families as SciPy distributions."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax import stats
from twint_jax.fitting._functions import evaluate_standard
from twint_jax.special._elementary import log1mexp
from twint_jax.stats import _univariate
from twint_jax.stats._family import Univariate


def _from_log_cdf(family: Univariate, log_p: Array, *params: Array) -> Array:
    return _univariate.invert_log_tails(family, log_p, log1mexp(jnp.asarray(log_p)), *params)


def _from_log_sf(family: Univariate, log_p: Array, *params: Array) -> Array:
    return _univariate.invert_log_tails(family, log1mexp(jnp.asarray(log_p)), log_p, *params)


_METHODS: dict[str, Callable[..., Array]] = {
    **{name: getattr(_univariate, name) for name in ("logpdf", "pdf", "logcdf", "cdf")},
    **{name: getattr(_univariate, name) for name in ("entropy", "median", "mode")},
    "logccdf": _univariate.logsf,
    "ccdf": _univariate.sf,
    "icdf": _univariate.ppf,
    "iccdf": _univariate.isf,
    "ilogcdf": _from_log_cdf,
    "ilogccdf": _from_log_sf,
}


def _call(
    generic: Callable[..., Array], family: Univariate, first: Any, shapes: Any, **options: Any
) -> np.ndarray:
    arrays = (*first, *(shapes[name] for name in family.shape_names))
    return evaluate_standard(generic, family, *arrays, **options)


@functools.cache
def _distribution(family: Univariate) -> Any:
    from scipy.stats import make_distribution

    def method(generic: Callable[..., Array]) -> Callable[..., np.ndarray]:
        return lambda self, *first, **shapes: _call(generic, family, first, shapes)

    def moment(self: Any, order: int, kind: str = "raw", **shapes: Any) -> np.ndarray | None:
        if kind == "raw":
            return _call(_univariate.moment, family, (), shapes, order=int(order))
        known = {("central", 2): _univariate.var, ("standardized", 3): _univariate.skewness}
        if (kind, order) == ("standardized", 4):
            return _call(_univariate.kurtosis, family, (), shapes) + 3
        return _call(known[kind, order], family, (), shapes) if (kind, order) in known else None

    def sample(self: Any, shape: tuple[int, ...], *, rng: Any, **shapes: Any) -> np.ndarray:
        tail, upper = (1 - rng.random(shape)) / 2, rng.random(shape) < 0.5
        logs = np.log(tail), np.log1p(-tail)
        pair = np.where(upper, logs[1], logs[0]), np.where(upper, *logs)
        return _call(_univariate.invert_log_tails, family, pair, shapes)

    parameters = {
        s.name: {
            "endpoints": (s.low, s.high),
            "inclusive": (s.low != 0, s.allows_inf or s.high < np.inf),
        }
        for s in family.shapes
    }
    members = {name: method(generic) for name, generic in _METHODS.items()}
    declared = {
        "__make_distribution_version__": "1.16.0",
        "parameters": parameters,
        "support": (-np.inf, np.inf),
    }
    return make_distribution(
        type(family.name, (), {**members, **declared, "moment": moment, "sample": sample})()
    )


def to_scipy(family: str | ModuleType) -> Any:
    """A univariate family, by name or module, as a class from `scipy.stats.make_distribution`.

    Shapes go by keyword, and arithmetic places it: `2 * to_scipy("twint")(df=4) + 1`.
    """
    known = {name: getattr(stats, name)._family for name in stats.__all__}
    known = {name: declared for name, declared in known.items() if isinstance(declared, Univariate)}
    name = family.__name__.rpartition(".")[2] if isinstance(family, ModuleType) else family
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"family={family!r} is not a univariate family; choose one of {', '.join(known)}."
        )
    return _distribution(known[name])
