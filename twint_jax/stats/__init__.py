"""The twin-t families as differentiable functions, in the manner of `jax.scipy.stats`."""

from twint_jax.stats import (
    azzalini,
    generalized,
    jones_faddy,
    multivariate,
    multivariate_generalized,
    twint,
    two_piece,
)

__all__ = [
    "azzalini",
    "generalized",
    "jones_faddy",
    "multivariate",
    "multivariate_generalized",
    "twint",
    "two_piece",
]
