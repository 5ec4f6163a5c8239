"""How a fit can end. docs/fitting.md says what each status means to a user."""

import jax.numpy as jnp
from jax import Array

STATUSES = (
    "converged",
    "gaussian_limit",
    "boundary",
    "degenerate",
    "too_few",
    "non_finite",
    "max_steps",
)
"""The names that an integer `status` indexes."""

CONVERGED, GAUSSIAN_LIMIT, BOUNDARY, DEGENERATE, TOO_FEW, NON_FINITE, MAX_STEPS = range(7)
UNFINISHED = 7  # a search ran out of its budget of steps, and will be repeated; never shown

LAST_WITH_ESTIMATE = BOUNDARY


def first_status(*checks: tuple[Array | bool, Array | int]) -> Array:
    """The status that goes with the first true condition, or else CONVERGED."""
    status = jnp.int32(CONVERGED)
    for condition, code in reversed(checks):
        status = jnp.where(condition, jnp.int32(code), status)
    return status
