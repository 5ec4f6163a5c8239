"""Maximum likelihood under `jit`, `vmap` and `grad`."""

from twint_jax.mle._estimate import Estimate, estimate
from twint_jax.mle.core.status import STATUSES

__all__ = ["STATUSES", "Estimate", "estimate"]
