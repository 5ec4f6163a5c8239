"""Elementary functions in the forms that stay accurate and fast where the families need them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import by_precision
from twint_jax.special._autodiff import with_derivatives

LOG2 = math.log(2.0)

# Below this, asinh(s) is summed as a series. Above it, log(s + sqrt(1 + s^2)) loses under 10 ulp.
ASINH_SERIES_LIMIT = 0.1
# Coefficients of asinh(s) / s in powers of s^2.
ASINH_SERIES = tuple((-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(8))


def at_most(x: Array, limit: Array | float) -> Array:
    """`jnp.minimum`, but with a zero tangent where x has overflowed, rather than inf times 0."""
    return jnp.where(x > limit, limit, x)


def _unrolled(x: Array, coefficients: Sequence[float | Array]) -> Array:
    total: Any = coefficients[-1] if len(coefficients) > 1 else jnp.full_like(x, sum(coefficients))
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def _polynomial(coefficients: tuple[float, ...]) -> Callable[[Array], Array]:
    def derivative(order: int, x: Array) -> Array:
        return _unrolled(x, [c * math.perm(k, order) for k, c in enumerate(coefficients)][order:])

    return with_derivatives(derivative)


def horner(x: Any, coefficients: Sequence[Any]) -> Any:
    """A polynomial with the constant term first, unrolled so that it fuses."""
    if isinstance(x, Array) and all(isinstance(c, int | float) for c in coefficients):
        return _polynomial(tuple(coefficients))(x)
    return _unrolled(x, coefficients)


@jax.custom_jvp
def _vector_log(x: Array) -> Array:
    # x = 2^e m with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(
        bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD), jnp.int64(52)
    )
    mantissa = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    exponent = biased.astype(jnp.int32).astype(x.dtype) - 1023
    s = (mantissa - 1) / (mantissa + 1)
    square, series = s * s, [2 / (2 * k + 1) for k in range(10)]
    even, odd = (horner(square * square, series[k::2]) for k in (0, 1))  # two short chains
    return exponent * LOG2 + s * (even + square * odd)


_vector_log.defjvp(lambda args, dx: (_vector_log(args[0]), dx[0] / args[0]))


def _is_scalar_log(x: Array) -> bool:
    """Whether `jnp.log` would call libm for each of many elements, as JAX before 0.12 does."""
    scalar_libm = jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"
    return scalar_libm and jnp.result_type(x) == jnp.float64 and jnp.size(x) >= 64


def positive_log(x: Array) -> Array:
    """`jnp.log` for finite x > 0, vectorised on CPUs."""
    return _vector_log(x) if _is_scalar_log(x) else jnp.log(x)


def log(x: Array) -> Array:
    """`jnp.log`, vectorised on CPUs."""
    if not _is_scalar_log(x):
        return jnp.log(x)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return _vector_log(x) + lax.stop_gradient(jnp.where((x > 0) & (x < jnp.inf), 0, edge))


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
