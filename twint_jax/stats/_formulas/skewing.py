"""The paper's map from x to p in (0, 1), on which the Jones-Faddy and Azzalini forms rest.

It is handled as logit(p), which is smooth through x = 0 and keeps both p and 1 - p accurate.
"""

import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import LOG2, asinh_log_limit, asinh_square, refine_asinh

_PURELY_EXPONENTIAL = 80  # beyond this logit, sinh and cosh are half of exp to rounding


def t_of(x: Array, df: Array) -> Array:
    """t = asinh(x^2 / df), for which p (1 - p) = exp(-4t) / 4."""
    return refine_asinh(x / df * x, asinh_square(x, 1 / df))


def logit_of(x: Array, df: Array) -> Array:
    """logit(p(x))."""
    square = x / df * x
    near = 4 * jnp.arcsinh(x * jnp.sqrt((square + jnp.sqrt(1 + square * square)) / df))
    far = jnp.sign(x) * (4 * asinh_square(x, 1 / df) + 2 * LOG2)
    return jnp.where(square > asinh_log_limit(square), far, near)


def from_logit(logit: Array, df: Array) -> Array:
    """The x at which logit(p(x)) is `logit`."""
    near = jnp.sinh(logit / 4) / jnp.cosh(logit / 2) ** 0.25
    far = jnp.sign(logit) * jnp.exp(jnp.abs(logit) / 8 - 0.75 * LOG2 + jnp.log(df) / 2)
    return jnp.where(jnp.abs(logit) > _PURELY_EXPONENTIAL, far, jnp.sqrt(df) * near)
