"""The twin-t distribution and its variants in JAX: functions, NumPyro classes and batched fits."""

import importlib as _importlib
import typing as _typing

from twint_jax import mle, special, stats
from twint_jax._arch import to_arch
from twint_jax._scipy import to_scipy
from twint_jax.fitting import (
    Comparison,
    CurveResult,
    FitResult,
    FitWarning,
    GarchResult,
    GoodnessOfFit,
    MaximizeResult,
    RegressionResult,
    compare,
    curve_fit,
    fit,
    garch,
    maximize,
    regress,
)

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "CurveResult",
    "FitResult",
    "FitWarning",
    "GarchResult",
    "GoodnessOfFit",
    "MaximizeResult",
    "RegressionResult",
    "compare",
    "curve_fit",
    "fit",
    "garch",
    "maximize",
    "mle",
    "regress",
    "special",
    "stats",
    "to_arch",
    "to_scipy",
]

# These two load NumPyro and matplotlib, so they wait until they are used. A type checker sees plain
# imports instead, since it takes any name at all to be valid in a module with a `__getattr__`.
_LAZY_MODULES = ("distributions", "plot")

if _typing.TYPE_CHECKING:
    from twint_jax import distributions as distributions
    from twint_jax import plot as plot
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_MODULES:
            return _importlib.import_module(f"twint_jax.{name}")
        raise AttributeError(f"module 'twint_jax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY_MODULES})
