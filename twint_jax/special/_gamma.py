"""Log-gamma and log-beta built on Stirling's remainder, so that large shapes do not cancel."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Numbers, by_precision, leading_axis, promote
from twint_jax.special._autodiff import elementwise, with_derivatives
from twint_jax.special._elementary import horner, log, log1p, log1p_ratio
from twint_jax.special._entry import public_function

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


def _shift(like: Array) -> int:
    """The x from which as many terms of Stirling's series reach rounding level."""
    return by_precision(like, 8, 4)


@with_derivatives
def _recurrence(order: int, x: Array) -> Array:
    """The remainder at x less that at x + shift; its derivatives are trapezoid-rule errors."""
    shift = _shift(x)
    if order == 0:
        # (x + k)(x + shift - k) pairs the factors of the rising product.
        pairs = (x * (x + shift) + k * (shift - k) for k in range(1, shift // 2))
        rising = math.prod(pairs, start=x + shift // 2) / (x + shift) ** (shift - 1)
        return (x + 0.5) * log1p(shift / x) - shift - log(rising)
    nodes = leading_axis(range(shift + 1), x)
    weights = leading_axis([0.5, *[1] * (shift - 1), 0.5], x)
    rule = jnp.sum(weights / (x[None] + nodes) ** order, axis=0)
    if order == 1:
        return log1p(shift / x) - rule
    integral = (x ** (1 - order) - (x + shift) ** (1 - order)) / (order - 1)
    return (-1) ** order * math.factorial(order - 1) * (rule - integral)


@with_derivatives
def _half_step_recurrence(order: int, x: Array) -> Array:
    """`log_gamma_ratio` for a step of 1/2 at x, less that at x + shift."""
    shift = _shift(x)
    if order == 0:
        top = math.prod(x + k for k in range(1, shift))
        bottom = math.prod(x + (k + 0.5) for k in range(1, shift))
        return log(jnp.sqrt(x * (x + shift)) * top / ((x + 0.5) * bottom))
    nodes = leading_axis([k / 2 for k in range(2 * shift + 1)], x)
    signs = leading_axis([0.5, *[-1, 1] * (shift - 1), -1, 0.5], x)
    total = jnp.sum(signs / (x[None] + nodes) ** order, axis=0)
    return (-1) ** (order - 1) * math.factorial(order - 1) * total


def _asymptotic(
    inverse: Array, series: Sequence[float], recurrence: Callable[[Array], Array]
) -> Array:
    """An odd series in 1 / x, which small x reach by a recurrence."""
    shift = _shift(inverse)
    small = inverse > 1 / shift
    x = 1 / jnp.where(small, inverse, 1)
    shifted = jnp.where(small, 1 / (x + shift), inverse)
    return shifted * horner(shifted * shifted, series[:shift]) + jnp.where(small, recurrence(x), 0)


def stirling_remainder(inverse: Array) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2 from 1 / x, which may be 0."""
    return _asymptotic(inverse, _STIRLING, _recurrence)


def log_gamma(x: Array | float) -> Array | float:
    """lgamma, with derivatives that are cheap to compile."""
    if isinstance(x, int | float):
        return math.lgamma(x)
    return (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_remainder(1 / x)


def log_gamma_ratio(inverse: Array, step: Array | float) -> Array:
    """log(Gamma(x + step) / (Gamma(x) x^step)) from 1 / x; it tends to 0 as x grows."""
    if isinstance(step, float) and step == 0.5:  # the twin-t's own case, at a third of the cost
        series = [c * (2.0 ** -(2 * k + 1) - 2) for k, c in enumerate(_STIRLING)]
        return _asymptotic(inverse, series, _half_step_recurrence)
    ratio = step * inverse
    leading = step * (log1p_ratio(ratio) - 1) + (step - 0.5) * log1p(ratio)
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
    return parts[0] + parts[1] - parts[2] - step_a * log1p(b / a) - step_b * log1p(a / b)


def log_beta(a: Array, b: Array) -> Array:
    return -a * log1p(b / a) - b * log1p(a / b) - log_beta_peak(a, b)


@public_function
def betaln(a: Numbers, b: Numbers) -> Array:
    """log B(a, b) for finite a, b > 0, accurate for large shapes and smooth at a = b."""
    a, b = promote(a, b)
    return jnp.where((a > 0) & (b > 0), elementwise(log_beta)(a, b), jnp.nan)
