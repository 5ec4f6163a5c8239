"""The twin-t distribution and its variants in JAX: functions, NumPyro classes and batched fits."""

import importlib
from types import ModuleType

from twint_jax import mle, special, stats
from twint_jax.fitting import (
    Comparison,
    FitResult,
    FitWarning,
    RegressionResult,
    compare,
    fit,
    regress,
    to_scipy,
)

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "FitResult",
    "FitWarning",
    "RegressionResult",
    "compare",
    "fit",
    "mle",
    "regress",
    "special",
    "stats",
    "to_scipy",
]


def __getattr__(name: str) -> ModuleType:
    # These two load NumPyro and matplotlib, so they wait until they are used.
    if name in ("distributions", "plot"):
        return importlib.import_module(f"twint_jax.{name}")
    raise AttributeError(f"module 'twint_jax' has no attribute {name!r}")
