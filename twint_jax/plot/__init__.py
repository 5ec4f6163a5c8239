"""Figures from results. Each function draws on the Axes given, or new ones, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError('twint_jax.plot needs matplotlib; run pip install ".[plot]".') from error

from twint_jax.plot._batches import volcano
from twint_jax.plot._distributions import density, qq
from twint_jax.plot._profiles import profile
from twint_jax.plot._regressions import curve, diagnostics
from twint_jax.plot._volatility import volatility

__all__ = ["curve", "density", "diagnostics", "profile", "qq", "volatility", "volcano"]
