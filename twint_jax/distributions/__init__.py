"""The twin-t families as NumPyro distributions."""

from twint_jax.distributions._families import (
    AzzaliniTwinT,
    FittedStudentT,
    GeneralizedTwinT,
    JonesFaddyTwinT,
    MultivariateGeneralizedTwinT,
    MultivariateTwinT,
    TwinT,
    TwoPieceTwinT,
)
from twint_jax.distributions._half import HalfTwinT
from twint_jax.distributions._restricted import Censored, Truncated
from twint_jax.distributions._rounded import Rounded
from twint_jax.distributions._wrappers import Transformed

__all__ = [
    "AzzaliniTwinT",
    "Censored",
    "GeneralizedTwinT",
    "HalfTwinT",
    "JonesFaddyTwinT",
    "MultivariateGeneralizedTwinT",
    "MultivariateTwinT",
    "Rounded",
    "Truncated",
    "TwinT",
    "TwoPieceTwinT",
]

# Pickles name a class by its module, so that name is the public one.
for _stored in (*(globals()[name] for name in __all__), FittedStudentT, Transformed):
    _stored.__module__ = __name__
