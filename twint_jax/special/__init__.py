"""Special functions with logs and with derivatives in every argument."""

from twint_jax.special._gamma import betaln
from twint_jax.special._generalized import generalized_exp, generalized_log
from twint_jax.special._incomplete_beta import log_betainc, log_betaincc

__all__ = ["betaln", "generalized_exp", "generalized_log", "log_betainc", "log_betaincc"]
