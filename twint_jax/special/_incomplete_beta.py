"""The incomplete beta function in log form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import Numbers, Scalar, by_precision, promote
from twint_jax.special._autodiff import elementwise
from twint_jax.special._elementary import expm1_ratio, log, log1p, reciprocal
from twint_jax.special._entry import public_function
from twint_jax.special._gamma import log_beta, log_beta_peak
from twint_jax.special._loops import fori_loop, is_under_shard_map

_MAX_DEPTH = 10_000  # enough for both shapes near 1e9
_DEPTH_AT_SWITCH = 48.0  # over what `fraction_depth` gives when one shape is below 1
_LARGE = 4096  # elements
_UNROLLED_STEPS = 4
_LEAST_SHARING = 16  # points for each pair of shapes, to repay working out both sides' steps
_BINOMIAL_TERMS = 56  # one for each bit of a double, and a few to spare


class LogTails(NamedTuple):
    """The logs of the probabilities below and above a point."""

    lower: Array
    upper: Array


def fraction_depth(a: Array, b: Scalar) -> Array:
    """Steps that bring `beta_fraction` to rounding level at the switch, its slowest point.

    An envelope of depths measured in extended precision. One large shape costs nothing more,
    since the fraction then tends to Legendre's for the incomplete gamma function.
    """
    low = jnp.minimum(a, b)
    high = jnp.maximum(a, b)
    one_small = jnp.minimum(9 + 4 * jnp.sqrt(high), 44 - 20 * jnp.minimum(low, 0.5))
    depth = jnp.maximum(one_small, 8 + 8.5 * jnp.cbrt(low)) * by_precision(a, 1.0, 0.62)
    return jnp.max(jnp.where(depth > 0, jnp.minimum(depth, _MAX_DEPTH), 0), initial=0)


class _Step(NamedTuple):
    """The parts of one step of the fraction that depend on the shapes alone."""

    top: Array
    lean: Array
    cross: Array


def _step(a: Array, b: Array, n: Array) -> _Step:
    """One step of the fraction, as ratios, so that no product of shapes overflows."""
    per_total = reciprocal(a + b)
    per_earlier = reciprocal(a + (2 * n - 1))
    cross = n * (b - n) * per_total * per_earlier
    return _Step(
        top=cross * ((a + (n - 1)) * per_earlier) * (1 + (n - 1) * per_total),
        lean=(a + n) * reciprocal(a + (2 * n + 1)),
        cross=cross,
    )


def beta_fraction(
    a: Array, b: Scalar, x: Array, y: Array, depth: Array | float, mirrored: Array | bool = False
) -> Array:
    """I_x(a, b) B(a, b) / (x^a y^b), where y = 1 - x is given; or where `mirrored`, I_y(b, a)'s.

    The even part of DLMF 8.17.22 in the form of DiDonato and Morris (1992). It needs x and y
    only through a y - b x, so it keeps its accuracy when one shape is huge.
    """
    a, b = jnp.broadcast_arrays(a, jnp.asarray(b, a.dtype))
    first = jnp.where(mirrored, b, a)
    second = jnp.where(mirrored, a, b)
    lean = jnp.where(mirrored, b * x - a * y, a * y - b * x) + 1
    unit = lax.stop_gradient(1 / (1 + jnp.abs(lean)))  # keeps products of several steps in range
    scaled_lean = lean * unit
    reach = jnp.where(mirrored, y, x) * (a + b) * unit
    growth = (jnp.where(mirrored, x, y) + 1) * unit
    # Large arrays are bound by memory, and small ones by compilation.
    unrolled = _UNROLLED_STEPS if lean.size > _LARGE else 1
    shapes_are_shared = lean.size > max(_LARGE, _LEAST_SHARING * a.size)
    blocks = jnp.ceil(lax.stop_gradient(depth) / unrolled).astype(jnp.int32)

    def step_at(n: Array) -> _Step:
        if not shapes_are_shared:
            return _step(first, second, n)
        both = zip(_step(b, a, n), _step(a, b, n))
        return _Step(*(jnp.where(mirrored, *sides) for sides in both))

    def block(index: Array, rest: Array) -> Array:
        # As a ratio, so that a block takes one division.
        top = rest
        bottom: Scalar = 1.0
        for offset in range(unrolled):
            n = ((blocks - index) * unrolled - offset).astype(x.dtype)
            step = step_at(n)
            below = n * unit + step.lean * (scaled_lean + n * growth) + step.cross * reach
            top, bottom = step.top * reach * reach * bottom, below * bottom + top
        return top * reciprocal(bottom)

    rest = fori_loop(blocks, block, jnp.zeros_like(lean))
    return unit / (jnp.where(mirrored, b / (b + 1), a / (a + 1)) * scaled_lean + rest)


def smaller_side(a: Array, b: Scalar, x: Array, y: Array) -> tuple[Array, Array]:
    """Whether the fraction is taken for I_x(a, b), rather than for its complement, and its value.

    The usual switch has margin 1. In float64 a margin of 2 spends a digit of the complement to
    save a third of the depth.
    """
    margin = by_precision(x, 2, 1)
    lower = x * (b + margin) < y * (a + margin)
    return lower, beta_fraction(a, b, x, y, fraction_depth(a, b), mirrored=~lower)


def jax_betainc(a: Array, b: Array, x: Array) -> Array:
    """JAX's own `betainc`; or NaN, for the caller to fill in, where that cannot be lowered."""
    if is_under_shard_map() and jax.__version_info__ < (0, 12):  # its loop's state changes type
        return jnp.nan * (a + b + x)
    return jax.scipy.special.betainc(a, b, x)


def log_beta_fall(a: Array, b: Array, logit: Array) -> Array:
    """log(x^a (1 - x)^b), less its greatest value."""
    shift = logit - log(a / b)

    def log_change(shape: Array, other: Array, shift: Array) -> Array:
        near = log1p(other / (shape + other) * jnp.expm1(-shift))
        far = jnp.logaddexp(-log1p(other / shape), -log1p(shape / other) - shift)
        return -shape * jnp.where(jnp.abs(shift) < 1, near, far)

    return log_change(a, b, shift) + log_change(b, a, -shift)


def log_beta_kernel(a: Array, b: Array, logit: Array) -> Array:
    """log(x^a (1 - x)^b / B(a, b)), the density of logit(x), measured from its peak."""
    return log_beta_peak(a, b) + log_beta_fall(a, b, logit)


def log_beta_tails(a: Array, b: Array, logit: Array) -> LogTails:
    """log I_x(a, b) and log(1 - I_x(a, b)) from logit(x)."""
    lower, fraction = smaller_side(a, b, jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit))
    direct = log_beta_kernel(a, b, logit) + log(fraction)
    other = log1p(-jnp.exp(direct))
    return LogTails(lower=jnp.where(lower, direct, other), upper=jnp.where(lower, other, direct))


def log_beta_integral(a: Array, b: Array, logit: Array) -> Array:
    """log of the integral of s^(a-1) (1-s)^(b-1) from 0 to x, for -1 < b < 1, where B may diverge.

    The fraction runs up to its switch, and a binomial series in 1 - s covers the rest.
    """
    switch = lax.stop_gradient(jnp.log((a + 2) / 2))
    inner = jnp.minimum(logit, switch)
    log_x = jax.nn.log_sigmoid(inner)
    log_y = jax.nn.log_sigmoid(-inner)
    fraction = beta_fraction(a, b, jnp.exp(log_x), jnp.exp(log_y), _DEPTH_AT_SWITCH)
    head = a * log_x + b * log_y + log(fraction)
    span = jax.nn.log_sigmoid(-logit) - log_y

    def add_term(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, coefficient = carry
        k = jnp.asarray(k, logit.dtype)
        total -= coefficient * span * expm1_ratio((b + k) * span)
        return total, coefficient * (k + 1 - a) / (k + 1) * jnp.exp(log_y)

    first = jnp.broadcast_to(jnp.exp(b * log_y), head.shape)
    tail, _ = fori_loop(_BINOMIAL_TERMS, add_term, (jnp.zeros_like(head), first))
    return jnp.where(logit > switch, log(jnp.exp(head) + tail), head)


def log_partial_beta(a: Array, b: Array, logit: Array) -> Array:
    """log of the unregularised incomplete beta function, for any b > -1."""
    divergent = b < 0.25
    safe_b = jnp.where(divergent, 1, b)
    regular = log_beta_tails(a, safe_b, logit).lower + log_beta(a, safe_b)
    return jnp.where(divergent, log_beta_integral(a, jnp.where(divergent, b, 0), logit), regular)


def _log_tail(a: Numbers, b: Numbers, x: Numbers, upper: bool) -> Array:
    a, b, x = promote(a, b, x)
    valid = (a > 0) & (b > 0) & jnp.isfinite(a + b) & (x >= 0) & (x <= 1)
    inside = valid & (x > 0) & (x < 1)

    def interior(a: Array, b: Array, x: Array) -> Array:
        tails = log_beta_tails(a, b, log(x) - log1p(-x))
        return tails.upper if upper else tails.lower

    value = elementwise(interior, heavy=True)(*(jnp.where(inside, v, 0.5) for v in (a, b, x)))
    edge = jnp.where(x == int(upper), -jnp.inf, 0.0)
    return jnp.where(inside, value, jnp.where(valid, edge, jnp.nan))


@public_function
def log_betainc(a: Numbers, b: Numbers, x: Numbers) -> Array:
    """log I_x(a, b), differentiable to any order in all three arguments."""
    return _log_tail(a, b, x, upper=False)


@public_function
def log_betaincc(a: Numbers, b: Numbers, x: Numbers) -> Array:
    """log(1 - I_x(a, b)), differentiable to any order in all three arguments."""
    return _log_tail(a, b, x, upper=True)
