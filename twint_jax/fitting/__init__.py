"""The eager front door: NumPy or pandas in, results out. Each entry point has a file.

A call reads its `inputs` into a task, hands that to `execution`, and wraps the answer in `results`.
"""

from twint_jax.fitting._compare import compare
from twint_jax.fitting._fit import fit
from twint_jax.fitting._regress import regress
from twint_jax.fitting.results.comparison import Comparison
from twint_jax.fitting.results.fit_result import FitResult
from twint_jax.fitting.results.goodness import GoodnessOfFit
from twint_jax.fitting.results.regression_result import RegressionResult
from twint_jax.fitting.results.warnings import FitWarning

# Pickles name a class by its module, so that name is the public one.
for _public in (Comparison, FitResult, FitWarning, GoodnessOfFit, RegressionResult):
    _public.__module__ = "twint_jax"

__all__ = [
    "Comparison",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "RegressionResult",
    "compare",
    "fit",
    "regress",
]
