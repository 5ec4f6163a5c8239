"""The eager front door: NumPy or pandas in, results out."""

from twint_jax.fitting._compare import Comparison, compare
from twint_jax.fitting._fit import fit
from twint_jax.fitting._regress import regress
from twint_jax.fitting._regression_result import RegressionResult
from twint_jax.fitting._result import FitResult
from twint_jax.fitting._scipy import to_scipy
from twint_jax.fitting._task import FitWarning

# Pickles name a class by its module, so that name is the public one.
for _public in (Comparison, FitResult, FitWarning, RegressionResult):
    _public.__module__ = "twint_jax"

__all__ = [
    "Comparison",
    "FitResult",
    "FitWarning",
    "RegressionResult",
    "compare",
    "fit",
    "regress",
    "to_scipy",
]
