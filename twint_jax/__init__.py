"""The twin-t distribution and its variants in JAX: functions, NumPyro classes and batched fits."""

import importlib as _importlib
import typing as _typing

from twint_jax import mle, special, stats
from twint_jax.fitting.estimators.pooled import SharedPrior
from twint_jax.fitting.inputs.complaints import FitWarning
from twint_jax.fitting.plain.fit import fit
from twint_jax.fitting.plain.result import FitResult, GoodnessOfFit
from twint_jax.fitting.results.derived import Derived

__version__ = "0.4.0"

__all__ = [
    "Comparison",
    "CurveResult",
    "Derived",
    "FitResult",
    "FitWarning",
    "GarchResult",
    "GoodnessOfFit",
    "InversePrediction",
    "MaximizeResult",
    "RegressionResult",
    "SharedPrior",
    "WaldTest",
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

# The rest wait until they are used, since loading them all would slow a short script by a tenth.
# A result comes from its entry point's module, which loads the models that its pickles name.
_MODULE_OF = {
    "Comparison": "fitting.plain.compare",
    "compare": "fitting.plain.compare",
    "CurveResult": "fitting.curve.curve_fit",
    "curve_fit": "fitting.curve.curve_fit",
    "GarchResult": "fitting.garch.garch",
    "garch": "fitting.garch.garch",
    "MaximizeResult": "fitting.custom.maximize",
    "maximize": "fitting.custom.maximize",
    "RegressionResult": "fitting.regression.regress",
    "regress": "fitting.regression.regress",
    "InversePrediction": "fitting.regression.inverse.prediction",
    "WaldTest": "fitting.regression.hypotheses",
    "to_arch": "_arch",
    "to_scipy": "_scipy",
}
_LAZY_MODULES = ("distributions", "plot")  # which load NumPyro and matplotlib

# A type checker sees plain imports, since it takes any name at all to be valid in a module with a
# `__getattr__`.
if _typing.TYPE_CHECKING:
    from twint_jax import distributions as distributions
    from twint_jax import plot as plot
    from twint_jax._arch import to_arch
    from twint_jax._scipy import to_scipy
    from twint_jax.fitting.curve.curve_fit import curve_fit
    from twint_jax.fitting.curve.result import CurveResult
    from twint_jax.fitting.custom.maximize import maximize
    from twint_jax.fitting.custom.result import MaximizeResult
    from twint_jax.fitting.garch.garch import garch
    from twint_jax.fitting.garch.result import GarchResult
    from twint_jax.fitting.plain.compare import compare
    from twint_jax.fitting.plain.comparison import Comparison
    from twint_jax.fitting.regression.hypotheses import WaldTest
    from twint_jax.fitting.regression.inverse.prediction import InversePrediction
    from twint_jax.fitting.regression.regress import regress
    from twint_jax.fitting.regression.result import RegressionResult
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_MODULES:
            return _importlib.import_module(f"twint_jax.{name}")
        if name in _MODULE_OF:
            return getattr(_importlib.import_module(f"twint_jax.{_MODULE_OF[name]}"), name)
        raise AttributeError(f"module 'twint_jax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULE_OF, *_LAZY_MODULES})
