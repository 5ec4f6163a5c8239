"""The eager front door: NumPy or pandas in, results out. Each entry point has a file.

A call reads its `inputs` into a task, hands that to `execution`, and wraps the answer in `results`.
"""

from twint_jax.fitting._compare import compare
from twint_jax.fitting._curve_fit import curve_fit
from twint_jax.fitting._fit import fit
from twint_jax.fitting._garch import garch
from twint_jax.fitting._maximize import maximize
from twint_jax.fitting._regress import regress
from twint_jax.fitting.results.comparison import Comparison
from twint_jax.fitting.results.curve_result import CurveResult
from twint_jax.fitting.results.fit_result import FitResult
from twint_jax.fitting.results.garch_result import GarchResult
from twint_jax.fitting.results.goodness import GoodnessOfFit
from twint_jax.fitting.results.maximize_result import MaximizeResult
from twint_jax.fitting.results.regression_result import RegressionResult
from twint_jax.fitting.results.warnings import FitWarning

# Pickles name a class by its module, so that name is the public one.
for _public in (
    Comparison,
    CurveResult,
    FitResult,
    FitWarning,
    GarchResult,
    GoodnessOfFit,
    MaximizeResult,
    RegressionResult,
):
    _public.__module__ = "twint_jax"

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
    "regress",
]
