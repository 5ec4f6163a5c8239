"""Log-gamma and log-beta built on Stirling's remainder, so that large shapes do not cancel."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twint_jax.special._arrays import by_precision, promote
from twint_jax.special._autodiff import elementwise
from twint_jax.special._elementary import horner, log, log1p_ratio

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# B_2k / (2k (2k - 1)), DLMF 5.11.1.
_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)


def stirling_remainder(inverse: Array) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2 from 1 / x, which may be 0."""
    # The series reaches rounding level from x = shift; smaller x get there by the recurrence.
    shift, terms = by_precision(inverse, (8, 8), (4, 4))
    small = inverse > 1 / shift
    x = 1 / jnp.where(small, inverse, 1)
    r = jnp.where(small, 1 / (x + shift), inverse)
    # (x + k)(x + shift - k) pairs the factors of the rising product.
    base = x * (x + shift)
    rising = math.prod((base + k * (shift - k) for k in range(1, shift // 2)), start=x + shift // 2)
    climb = (x + 0.5) * jnp.log1p(shift * inverse) - shift - log(rising * r ** (shift - 1))
    return r * horner(r * r, _STIRLING[:terms]) + jnp.where(small, climb, 0)


def log_gamma(x: Array | float) -> Array | float:
    """lgamma, with derivatives that are cheap to compile."""
    if isinstance(x, int | float):
        return math.lgamma(x)
    return (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_remainder(1 / x)


def log_gamma_ratio(inverse: Array, step: Array | float) -> Array:
    """log(Gamma(x + step) / (Gamma(x) x^step)) from 1 / x; it tends to 0 as x grows."""
    ratio = step * inverse
    leading = step * (log1p_ratio(ratio) - 1) + (step - 0.5) * jnp.log1p(ratio)
    ends = stirling_remainder(jnp.stack(jnp.broadcast_arrays(inverse / (1 + ratio), inverse)))
    return leading + ends[0] - ends[1]


def log_beta_peak(a: Array, b: Array) -> Array:
    """log(p^a (1 - p)^b / B(a, b)) at its maximum, p = a / (a + b)."""
    rest = stirling_remainder(1 / jnp.stack(jnp.broadcast_arrays(a + b, a, b)))
    return -0.5 * log(1 / a + 1 / b) - HALF_LOG_2PI + rest[0] - rest[1] - rest[2]


def log_beta_ratio(a: Array, b: Array, step_a: Array, step_b: Array) -> Array:
    """log(B(a + step_a, b + step_b) / B(a, b))."""
    a, b, step_a, step_b = jnp.broadcast_arrays(a, b, step_a, step_b)
    steps = jnp.stack([step_a, step_b, step_a + step_b])
    parts = log_gamma_ratio(1 / jnp.stack([a, b, a + b]), steps)
    return parts[0] + parts[1] - parts[2] - step_a * jnp.log1p(b / a) - step_b * jnp.log1p(a / b)


def log_beta(a: Array, b: Array) -> Array:
    return -a * jnp.log1p(b / a) - b * jnp.log1p(a / b) - log_beta_peak(a, b)


@jax.jit
def betaln(a: ArrayLike, b: ArrayLike) -> Array:
    """log B(a, b) for finite a, b > 0, accurate for large shapes and smooth at a = b."""
    a, b = promote(a, b)
    return jnp.where((a > 0) & (b > 0), elementwise(log_beta)(a, b), jnp.nan)
