"""Elementary functions in the forms that stay accurate and fast where the families need them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import by_precision

LOG2 = math.log(2.0)

# Below this, asinh(s) is summed as a series. Above it, log(s + sqrt(1 + s^2)) loses under 10 ulp.
ASINH_SERIES_LIMIT = 0.1
# Coefficients of asinh(s) / s in powers of s^2.
ASINH_SERIES = tuple((-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(8))


def at_most(x: Array, limit: Array | float) -> Array:
    """`jnp.minimum`, but with a zero tangent where x has overflowed, rather than inf times 0."""
    return jnp.where(x > limit, limit, x)


def horner(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """A polynomial with the constant term first, unrolled so that it fuses."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def _vector_log(x: Array) -> Array:
    # x = 2^e m with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * horner(s * s, [2 / (2 * k + 1) for k in range(10)])
    value = exponent.astype(jnp.int32).astype(x.dtype) * LOG2 + series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


_vector_log.defjvp(lambda args, dx: (_vector_log(args[0]), dx[0] / args[0]))


def log(x: Array) -> Array:
    """`jnp.log`, except that float64 is vectorised on CPUs, where JAX before 0.12 calls libm."""
    scalar_libm = jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"
    if scalar_libm and jnp.result_type(x) == jnp.float64 and jnp.size(x) > 64:
        return _vector_log(x)
    return jnp.log(x)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return jnp.where(x > -LOG2, log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


def log1p_ratio(x: Array) -> Array:
    """log1p(x) / x, with accurate derivatives at and near 0."""
    series = horner(x, [(-1) ** k / (k + 1) for k in range(by_precision(x, 12, 7))])
    return jnp.where(jnp.abs(x) < 0.05, series, jnp.log1p(x) / x)


def expm1_ratio(x: Array) -> Array:
    """expm1(x) / x, with accurate derivatives at and near 0."""
    series = horner(x, [1 / math.factorial(k + 1) for k in range(10)])
    return jnp.where(jnp.abs(x) < 0.1, series, jnp.expm1(x) / x)


def asinh_ratio(square: Array) -> Array:
    """asinh(s) / s from s^2, for s below `ASINH_SERIES_LIMIT`."""
    return horner(square, ASINH_SERIES[: by_precision(square, 8, 4)])


def asinh_log_limit(like: Array) -> float:
    """Above this, asinh(s) is log(2 s) to rounding."""
    return by_precision(like, 1e9, 1e4)


def asinh_square(x: Array, factor: Array) -> Array:
    """asinh(factor x^2) for any finite x, with one logarithm; small values to absolute accuracy."""
    s = factor * x * x
    far = s > asinh_log_limit(s)
    t = log(jnp.where(far, jnp.abs(x), s + jnp.sqrt(1 + s * s)))
    return jnp.where(far, 2 * t + jnp.log(2 * factor), t)


def asinh_given_log(s: Array, log_s: Array) -> Array:
    """asinh(s) where `s` may have overflowed; small values to absolute accuracy."""
    far = log_s > math.log(asinh_log_limit(s))
    return jnp.where(far, log_s + LOG2, log(s + jnp.sqrt(1 + s * s)))


def refine_asinh(s: Array, t: Array) -> Array:
    """Bring `t`, an asinh(s) of absolute accuracy, to relative accuracy."""
    return jnp.where(s < ASINH_SERIES_LIMIT, s * asinh_ratio(s * s), t)
