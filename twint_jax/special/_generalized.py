"""The generalised exponential and logarithm of Baker and Jackson."""

import math

import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Numbers, promote
from twint_jax.special._autodiff import elementwise
from twint_jax.special._elementary import ASINH_SERIES_LIMIT, asinh_given_log, asinh_ratio, horner
from twint_jax.special._entry import public_function


def _exp(x: Array, alpha: Array) -> Array:
    s = jnp.where(jnp.isinf(x) & (alpha == 0), 0, jnp.abs(alpha * x))
    t = asinh_given_log(s, jnp.log(jnp.abs(alpha)) + jnp.log(jnp.abs(x)))
    near = x * asinh_ratio(s * s)
    return jnp.exp(jnp.where(s < ASINH_SERIES_LIMIT, near, jnp.sign(x) * t / jnp.abs(alpha)))


def _log(x: Array, alpha: Array) -> Array:
    log_x = jnp.log(x)
    s = jnp.where(jnp.isinf(log_x) & (alpha == 0), 0, alpha * log_x)
    near = log_x * horner(s * s, [1 / math.factorial(2 * k + 1) for k in range(7)])
    return jnp.where(jnp.abs(s) < 0.3, near, jnp.sinh(s) / alpha)


@public_function
def generalized_exp(x: Numbers, alpha: Numbers) -> Array:
    """exp(asinh(alpha x) / alpha), which is exp(x) at alpha = 0."""
    return elementwise(_exp)(*promote(x, alpha))


@public_function
def generalized_log(x: Numbers, alpha: Numbers) -> Array:
    """sinh(alpha log x) / alpha, the inverse of `generalized_exp`."""
    return elementwise(_log)(*promote(x, alpha))
