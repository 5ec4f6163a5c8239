"""The twin-t families as NumPyro distributions."""

from twint_jax.distributions._families import (
    AzzaliniTwinT,
    GeneralizedTwinT,
    JonesFaddyTwinT,
    MultivariateGeneralizedTwinT,
    MultivariateTwinT,
    TwinT,
    TwoPieceTwinT,
)
from twint_jax.distributions._half import HalfTwinT
from twint_jax.distributions._restricted import Censored, Truncated

__all__ = [
    "AzzaliniTwinT",
    "Censored",
    "GeneralizedTwinT",
    "HalfTwinT",
    "JonesFaddyTwinT",
    "MultivariateGeneralizedTwinT",
    "MultivariateTwinT",
    "Truncated",
    "TwinT",
    "TwoPieceTwinT",
]
