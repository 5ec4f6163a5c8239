"""Elementary functions in the forms that stay accurate and fast where the families need them."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import Scalar, by_precision
from twint_jax.special._autodiff import Tangents, chain_rule, with_derivatives

LOG2 = math.log(2.0)

_LEAST_VECTOR = 64  # for fewer elements, a vectorised log saves less than it costs to compile

# The layout of an IEEE 754 double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD

# Below this, asinh(s) is summed as a series. Above it, log(s + sqrt(1 + s^2)) loses under 10 ulp.
ASINH_SERIES_LIMIT = 0.1
# Coefficients of asinh(s) / s in powers of s^2.
ASINH_SERIES = tuple((-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(8))


def at_most(x: Array, limit: Array | float) -> Array:
    """`jnp.minimum`, but with a zero tangent where x has overflowed, rather than inf times 0."""
    return jnp.where(x > limit, limit, x)


def _unrolled(x: Array, coefficients: Sequence[Scalar]) -> Array:
    if len(coefficients) < 2:
        return jnp.full_like(x, sum(coefficients))
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


@functools.cache
def _polynomial(coefficients: tuple[float, ...]) -> Callable[[Array], Array]:
    def derivative(order: int, x: Array) -> Array:
        return _unrolled(x, [c * math.perm(k, order) for k, c in enumerate(coefficients)][order:])

    return with_derivatives(derivative)


def horner(x: Array, coefficients: Sequence[Scalar]) -> Array:
    """A polynomial with the constant term first, unrolled so that it fuses."""
    if all(isinstance(c, int | float) for c in coefficients):
        return _polynomial(tuple(coefficients))(x)
    return _unrolled(x, coefficients)


def _atanh_coefficients(first_power: int, terms: int) -> list[float]:
    return [1 / (first_power + 2 * k) for k in range(terms)]


def atanh_series(square: Array, *, first_power: int, terms: int) -> Array:
    """The series of atanh(y) from y^first_power onwards, over that power. `square` is y^2."""
    return horner(square, _atanh_coefficients(first_power, terms))


def _vector_log(x: Array, less_one: Array | None = None) -> Array:
    """log(x) for finite x > 0, given x - 1 too if that is known more exactly."""
    # x = 2^e m with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    rounded_up = bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    biased = lax.shift_right_logical(rounded_up, jnp.int64(_MANTISSA_BITS))
    mantissa_bits = bits - ((biased - _EXPONENT_BIAS) << _MANTISSA_BITS)
    mantissa = lax.bitcast_convert_type(mantissa_bits, jnp.float64)
    exponent = biased.astype(jnp.int32).astype(x.dtype) - _EXPONENT_BIAS
    top = mantissa - 1 if less_one is None else jnp.where(exponent == 0, less_one, mantissa - 1)
    ratio = top / (mantissa + 1)
    square = ratio * ratio
    series = [2 * c for c in _atanh_coefficients(first_power=1, terms=10)]
    # Two short chains of multiplications overlap in a processor, where one long one would not.
    even = _unrolled(square * square, series[0::2])
    odd = _unrolled(square * square, series[1::2])
    return exponent * LOG2 + ratio * (even + square * odd)


def _edges(x: Array) -> Array:
    """log(x) where that is not finite, and elsewhere 0."""
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), 0, edge)


def _vectorised_on_cpus(
    plain: Callable[[Array], Array], vectorised: Callable[[Array], Array], offset: float = 0.0
) -> Callable[[Array], Array]:
    """log(offset + x) by `plain`, or by `vectorised` where that would call libm for each element.

    JAX before 0.12 does so for float64 on a CPU.
    """
    if jax.__version_info__ >= (0, 12):
        return plain

    @jax.custom_jvp
    @functools.partial(jax.jit, inline=True)
    def by_platform(x: Array) -> Array:
        return lax.platform_dependent(x, cpu=vectorised, default=plain)

    @by_platform.defjvp
    def rule(args: tuple[Array], tangents: Tangents) -> tuple[Array, Array]:
        (x,) = args
        return by_platform(x), tangents[0] / (offset + x if offset else x)

    def logarithm(x: Array) -> Array:
        worthwhile = jnp.result_type(x) == jnp.float64 and jnp.size(x) >= _LEAST_VECTOR
        return by_platform(x) if worthwhile else plain(x)

    return logarithm


positive_log = _vectorised_on_cpus(jnp.log, _vector_log)  # for finite x > 0
log = _vectorised_on_cpus(jnp.log, lambda x: _vector_log(x) + _edges(x))
log1p = _vectorised_on_cpus(jnp.log1p, lambda x: _vector_log(1 + x, x) + _edges(1 + x), offset=1.0)


def stored(value: Array) -> Array:
    """A value that XLA then keeps, rather than work it out again in each loop that reads it.

    It counts most arithmetic as cheap, even that of the logs above, but never repeats a division.
    """
    return value / jnp.where(jnp.isnan(value), 2, jnp.ones_like(value))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that need no further division. JAX's own rule divides again."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_rule(args: tuple[Array], tangents: Tangents) -> tuple[Array, Array]:
    inverse = reciprocal(*args)
    return inverse, -(inverse * tangents[0]) * inverse


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return jnp.where(x > -LOG2, log(-jnp.expm1(x)), log1p(-jnp.exp(x)))


def log_minus(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)), with finite gradients at either extreme."""
    empty = larger <= smaller
    whole = smaller == -jnp.inf
    extreme = empty | whole
    gap = jnp.where(extreme, -1, smaller) - jnp.where(extreme, 0, larger)
    near = jnp.log(-jnp.expm1(jnp.maximum(gap, -1)))
    far = jnp.log1p(-jnp.exp(jnp.minimum(gap, -0.5)))
    log_share = jnp.where(whole, 0, jnp.where(gap > -LOG2, near, far))
    return jnp.where(empty, -jnp.inf, larger + log_share)


def log_plus(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second)), with finite gradients where both are -inf."""
    empty = (first == -jnp.inf) & (second == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, first), second))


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
    """Whether s = factor x^2 is past `asinh_log_limit`; s; and cosh(asinh(s))."""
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
    limit = 1 / factor
    x_over_cosh = jnp.where(far, limit, x) / jnp.where(far, x, cosh)
    return x_over_cosh, jnp.where(far, limit, x * x_over_cosh)


@functools.partial(asinh_square.defjvp, symbolic_zeros=True)
def _asinh_square_rule(args: tuple[Array, Array], tangents: Tangents) -> tuple[Array, Array]:
    x, factor = args
    x_over_cosh, square_over_cosh = asinh_square_slopes(x, factor)
    slopes = (2 * factor * x_over_cosh, square_over_cosh)
    return asinh_square(x, factor), chain_rule(slopes, tangents)


def asinh_given_log(s: Array, log_s: Array) -> Array:
    """asinh(s) where `s` may have overflowed; small values to absolute accuracy."""
    far = log_s > math.log(asinh_log_limit(s))
    return jnp.where(far, log_s + LOG2, log(s + jnp.sqrt(1 + s * s)))


def refine_asinh(s: Array, t: Array) -> Array:
    """Bring `t`, an asinh(s) of absolute accuracy, to relative accuracy."""
    return jnp.where(s < ASINH_SERIES_LIMIT, s * asinh_ratio(s * s), t)
