"""The paper's map from x to p in (0, 1), on which the Jones-Faddy and Azzalini forms rest.

It is handled as logit(p), which is smooth through x = 0 and keeps both p and 1 - p accurate.
"""

import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import LOG2, asinh_log_limit, asinh_square, refine_asinh


def logit_and_t(x: Array, df: Array) -> tuple[Array, Array]:
    """logit(p(x)), and t = asinh(x^2 / df), for which p (1 - p) = exp(-4t) / 4."""
    s = x / df * x
    t = refine_asinh(s, asinh_square(x, 1 / df))
    near = 4 * jnp.arcsinh(x * jnp.sqrt((s + jnp.sqrt(1 + s * s)) / df))
    return jnp.where(s > asinh_log_limit(s), jnp.sign(x) * (4 * t + 2 * LOG2), near), t


def from_logit(logit: Array, df: Array) -> Array:
    """The x at which logit(p(x)) is `logit`."""
    near = jnp.sinh(logit / 4) / jnp.cosh(logit / 2) ** 0.25
    far = jnp.sign(logit) * jnp.exp(jnp.abs(logit) / 8 - 0.75 * LOG2 + jnp.log(df) / 2)
    return jnp.where(jnp.abs(logit) > 80, far, jnp.sqrt(df) * near)
