"""Elementary functions in the forms that stay accurate and fast where the families need them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import by_precision
from twint_jax.special._autodiff import tangent, with_derivatives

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
def _vector_log(x: Array, less_one: Array | None = None) -> Array:
    """log(x) for finite x > 0, given x - 1 too if that is known more exactly."""
    # x = 2^e m with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(
        bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD), jnp.int64(52)
    )
    mantissa = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    exponent = biased.astype(jnp.int32).astype(x.dtype) - 1023
    top = mantissa - 1 if less_one is None else jnp.where(exponent == 0, less_one, mantissa - 1)
    s = top / (mantissa + 1)
    square, series = s * s, [2 / (2 * k + 1) for k in range(10)]
    even, odd = (_unrolled(square * square, series[k::2]) for k in (0, 1))  # two short chains
    return exponent * LOG2 + s * (even + square * odd)


_vector_log.defjvp(lambda args, dots: (_vector_log(*args), dots[0] / args[0]))


def _is_scalar_log(x: Array) -> bool:
    """Whether `jnp.log` would call libm for each of many elements, as JAX before 0.12 does."""
    scalar_libm = jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"
    return scalar_libm and jnp.result_type(x) == jnp.float64 and jnp.size(x) >= 64


def _edges(x: Array) -> Array:
    """log(x) where that is not finite, and elsewhere 0."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), 0, edge)


def positive_log(x: Array) -> Array:
    """`jnp.log` for finite x > 0, vectorised on CPUs."""
    return _vector_log(x) if _is_scalar_log(x) else jnp.log(x)


def log(x: Array) -> Array:
    """`jnp.log`, vectorised on CPUs."""
    return _vector_log(x) + _edges(x) if _is_scalar_log(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    """`jnp.log1p`, vectorised on CPUs."""
    return _vector_log(1 + x, x) + _edges(1 + x) if _is_scalar_log(x) else jnp.log1p(x)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return jnp.where(x > -LOG2, log(-jnp.expm1(x)), log1p(-jnp.exp(x)))


def log1p_ratio(x: Array) -> Array:
    """log1p(x) / x, with accurate derivatives at and near 0."""
    series = horner(x, [(-1) ** k / (k + 1) for k in range(by_precision(x, 12, 7))])
    return jnp.where(jnp.abs(x) < 0.05, series, log1p(x) / x)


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


def _far_and_cosh(x: Array, factor: Array) -> tuple[Array, Array, Array]:
    s = factor * x * x
    return s > asinh_log_limit(s), s, jnp.sqrt(1 + s * s)


@jax.custom_jvp
def asinh_square(x: Array, factor: Array) -> Array:
    """asinh(factor x^2) for any finite x, with one logarithm; small values to absolute accuracy."""
    far, s, cosh = _far_and_cosh(x, factor)
    t = positive_log(jnp.where(far, jnp.abs(x), s + cosh))
    return jnp.where(far, 2 * t + log(2 * factor), t)


def asinh_square_slopes(x: Array, factor: Array) -> tuple[Array, Array]:
    """x and x^2, each over cosh(asinh(factor x^2)), with one division and no overflow."""
    far, _, cosh = _far_and_cosh(x, factor)
    inverse, limit = 1 / jnp.where(far, x, cosh), 1 / factor
    return inverse * jnp.where(far, limit, x), jnp.where(far, limit, x * x * inverse)


@functools.partial(asinh_square.defjvp, symbolic_zeros=True)
def _asinh_square_rule(args: tuple[Array, Array], dots: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, factor), (damped, by_factor) = args, asinh_square_slopes(*args)
    slopes = 2 * factor * damped, by_factor
    return asinh_square(x, factor), tangent(slopes, dots)


def asinh_given_log(s: Array, log_s: Array) -> Array:
    """asinh(s) where `s` may have overflowed; small values to absolute accuracy."""
    far = log_s > math.log(asinh_log_limit(s))
    return jnp.where(far, log_s + LOG2, log(s + jnp.sqrt(1 + s * s)))


def refine_asinh(s: Array, t: Array) -> Array:
    """Bring `t`, an asinh(s) of absolute accuracy, to relative accuracy."""
    return jnp.where(s < ASINH_SERIES_LIMIT, s * asinh_ratio(s * s), t)
