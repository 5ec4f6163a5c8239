"""The Jones-Faddy twin-t.

p(x) has the density of Beta(a/4, b/4) times (sqrt(p) + sqrt(1 - p))^3. Multiplied out, that is a
mixture of four betas.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
from jax import Array, lax

from twint_jax.special._arrays import Formula, leading_axis
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.special._gamma import log_beta, log_beta_ratio, log_gamma_ratio
from twint_jax.special._incomplete_beta import (
    jax_betainc,
    log_beta_fall,
    log_beta_kernel,
    log_partial_beta,
    smaller_side,
)
from twint_jax.stats._family import TAIL_INDEX, Shape, Univariate
from twint_jax.stats._formulas import normal, twint
from twint_jax.stats._formulas.skewing import from_logit, logit_of, t_of
from twint_jax.stats._moments import central_from_raw
from twint_jax.stats._quadrature import line_rule
from twint_jax.stats._roots import quantile_from_guess
from twint_jax.stats._samplers import beta_logit, open_uniform

_POWERS_OF_P = (1.5, 1.0, 0.5, 0.0)  # in the four terms; those of 1 - p are 3/2 less these
_LEAST_FOR_BRANCH = 4096  # points; for fewer, skipping the normal limit saves next to nothing


class _Mixture(NamedTuple):
    """The four betas, on a leading axis."""

    first_shape: Array
    second_shape: Array
    weight: Array
    log_normaliser: Array  # log E (sqrt(p) + sqrt(1 - p))^3 under Beta(a/4, b/4)


def _mixture(a: Array, b: Array) -> _Mixture:
    first, second = jnp.broadcast_arrays(a / 4, b / 4)
    shapes = jnp.stack([first, second, first + second])
    # Gamma(x + 1/2) / Gamma(x) for each of those.
    rise_first, rise_second, rise_sum = jnp.sqrt(shapes) * jnp.exp(log_gamma_ratio(1 / shapes, 0.5))
    weights = [
        rise_first * (first + 0.5),
        3 * first * rise_second,
        3 * second * rise_first,
        rise_second * (second + 0.5),
    ]
    total = sum(weights[1:], start=weights[0])
    power = leading_axis(_POWERS_OF_P, a, b)
    return _Mixture(
        first_shape=first[None] + power,
        second_shape=second[None] + 1.5 - power,
        weight=jnp.stack(weights) / total[None],
        log_normaliser=log(total / (first + second + 0.5) / rise_sum),
    )


def log_constant(a: Array, b: Array) -> Array:
    """The log of the density's constant, but for B(a/4, b/4)."""
    return 3.5 * LOG2 - jnp.log(a + b) / 2 - _mixture(a, b).log_normaliser


def _log_pdf_at(logit: Array, t: Array, a: Array, b: Array) -> Array:
    return log_beta_kernel(a / 4, b / 4, logit) - t / 2 + log_constant(a, b)


def log_pdf(x: Array, a: Array, b: Array) -> Array:
    return _log_pdf_at(logit_of(x, a + b), t_of(x, a + b), a, b)


def _log_cdf(x: Array, a: Array, b: Array) -> Array:
    """Each beta's smaller tail is its fraction times one density that all four share."""
    betas = _mixture(a, b)
    logit = logit_of(x, a + b)
    p = jax.nn.sigmoid(logit)
    rest = jax.nn.sigmoid(-logit)
    is_lower, fractions = smaller_side(betas.first_shape, betas.second_shape, p[None], rest[None])
    log_density = log_beta_kernel(a / 4, b / 4, logit) - betas.log_normaliser

    # Taken from the logit, the roots have finite slopes where p has underflowed.
    decay = jnp.exp(jnp.where(logit < 0, logit, -logit) / 2)
    larger_root = lax.rsqrt(1 + decay * decay)
    root_p = larger_root * jnp.where(logit < 0, decay, 1)
    root_rest = larger_root * jnp.where(logit < 0, 1, decay)
    factors = (p * root_p, 3 * p * root_rest, 3 * rest * root_p, rest * root_rest)

    below = above = weight_below = weight_above = jnp.zeros_like(logit)
    for factor, fraction, own_is_lower, weight in zip(factors, fractions, is_lower, betas.weight):
        below += jnp.where(own_is_lower, factor * fraction, 0)
        above += jnp.where(own_is_lower, 0, factor * fraction)
        weight_below += jnp.where(own_is_lower, weight, 0)
        weight_above += jnp.where(own_is_lower, 0, weight)
    imbalance = jnp.exp(log_density) * (below - above)
    lower = weight_above + imbalance
    upper = weight_below - imbalance
    all_lower = jnp.all(is_lower, axis=0)
    log_lower = log(jnp.where(all_lower, below, lower)) + jnp.where(all_lower, log_density, 0)
    return jnp.where(lower < upper, log_lower, log1p(-upper))


def log_cdf_betainc(x: Array, a: Array, b: Array) -> Array:
    betas = _mixture(a, b)
    logit = logit_of(x, a + b)
    centre, _ = _centre_and_width(a, b)
    left = logit < centre
    p = jax.nn.sigmoid(jnp.where(left, logit, -logit))
    near_shape = jnp.where(left[None], betas.first_shape, betas.second_shape)
    far_shape = jnp.where(left[None], betas.second_shape, betas.first_shape)
    tail = jnp.sum(betas.weight * jax_betainc(near_shape, far_shape, p[None]), axis=0)
    return jnp.where(p > 0, jnp.where(left, log(tail), log1p(-tail)), jnp.nan)


def _centre_and_width(a: Array, b: Array) -> tuple[Array, Array]:
    """Where the density of logit(p) bends, and over what distance."""
    return jnp.log((a + 4) / (b + 4)), 2 * jnp.sqrt(1 / (a + 4) + 1 / (b + 4))


def _rough_quantile(log_p: Array, a: Array, b: Array) -> Array:
    # logit(p) is roughly normal near its centre, and exponential with rate a / 4 far to the left.
    centre, width = _centre_and_width(a, b)
    depth = jnp.maximum(-log_p - LOG2, 0)
    return from_logit(centre - width * jnp.sqrt(depth) - 4 * depth / a, a + b)


def _quantile(p: Array, log_p: Array, a: Array, b: Array) -> Array:
    x = quantile_from_guess(_log_cdf, log_pdf, _rough_quantile, log_p, a, b)
    return jnp.where((a == b) & (p == 0.5), 0, x)


def shortfall(x: Array, log_p: Array, a: Array, b: Array) -> Array:
    # x times the density brings (sqrt(p) - sqrt(1 - p)) (sqrt(p) + sqrt(1 - p))^3: four terms.
    coefficient = leading_axis((1.0, 2.0, -2.0, -1.0), x, a, b)
    first_shape = a[None] / 4 - 0.125 + leading_axis((1.0, 1.5, 0.5, 0.0), x, a, b)
    second_shape = b[None] / 4 - 0.125 + leading_axis((0.0, 0.5, 1.5, 1.0), x, a, b)
    log_terms = log_partial_beta(first_shape, second_shape, logit_of(x, a + b)[None])
    log_unit = jnp.log(a + b) / 2 - 0.75 * LOG2
    constant = log_unit - log_beta(a / 4, b / 4) - _mixture(a, b).log_normaliser
    return jnp.sum(coefficient * jnp.exp(log_terms + (constant - log_p)[None]), axis=0)


def _expansion(order: int) -> list[int]:
    """The coefficients of (s - 1)^order (s + 1)^3, from the constant upwards."""
    coefficients = [0] * (order + 4)
    for i in range(4):
        for j in range(order + 1):
            coefficients[i + j] += math.comb(3, i) * math.comb(order, j) * (-1) ** (order - j)
    return coefficients


def exact_moments(orders: Sequence[int], a: Array, b: Array) -> list[Array]:
    """Finite sums of beta functions. They alternate, and cancel once both tails are light.

    The terms of all the orders share one axis, so that their gamma functions are compiled once.
    """
    terms = [(order, k, c) for order in (0, *orders) for k, c in enumerate(_expansion(order))]
    order, k, coefficient = (leading_axis(column, a, b) for column in zip(*terms))
    power = k / 2 - order / 8
    log_terms = log_beta_ratio(a[None] / 4, b[None] / 4, power, 1.5 + order / 4 - power)
    log_unit = jnp.log(a + b) / 2 - 0.75 * LOG2
    values = coefficient * jnp.exp(log_terms + order * log_unit[None])

    def sum_of(wanted: int) -> Array:
        return jnp.sum(jnp.where(order == wanted, values, 0), axis=0)

    normaliser = sum_of(0)
    return [sum_of(wanted) / normaliser for wanted in orders]


class _Nodes(NamedTuple):
    """A quadrature rule, on a leading axis."""

    logit: Array
    t: Array
    probability: Array


def _nodes(a: Array, b: Array) -> _Nodes:
    logit, weight = line_rule(*_centre_and_width(a, b))
    t = (jnp.logaddexp(logit / 2, -logit / 2) - LOG2) / 2
    log_fall = log_beta_fall(a[None] / 4, b[None] / 4, logit)
    mass = weight * jnp.exp(log_fall + 1.5 * log1p(jnp.exp(-2 * t)))
    return _Nodes(logit=logit, t=t, probability=mass / jnp.sum(mass, axis=0, keepdims=True))


def _moment(order: int, a: Array, b: Array, central: bool = False) -> Array:
    nodes = _nodes(a, b)
    x = jnp.where(nodes.probability > 0, from_logit(nodes.logit, (a + b)[None]), 0)
    if central:
        x -= jnp.sum(nodes.probability * x, axis=0, keepdims=True)
        raw = exact_moments(range(1, order + 1), a, b)
        exact = central_from_raw(order, lambda k: raw[k - 1])
    else:
        (exact,) = exact_moments([order], a, b)
    by_rule = jnp.sum(nodes.probability * x**order, axis=0)
    return jnp.where(jnp.minimum(a, b) > order + 1, by_rule, exact)


def _central_moment(order: int, a: Array, b: Array) -> Array:
    return _moment(order, a, b, central=True)


def mode(a: Array, b: Array) -> Array:
    return from_logit(log1p((a - b) / (b + 0.5)), a + b)


def _entropy(a: Array, b: Array) -> Array:
    nodes = _nodes(a, b)
    log_density = _log_pdf_at(nodes.logit, nodes.t, a[None], b[None])
    return -jnp.sum(nodes.probability * log_density, axis=0)


def _acceptance(logit: Array) -> Array:
    """(sqrt(p) + sqrt(1 - p))^3 over its greatest value."""
    return (0.5 + 0.5 / jnp.cosh(logit / 2)) ** 1.5


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, a: Array, b: Array) -> Array:
    if by_rejection:
        return from_logit(beta_logit(key, shape, a / 4, b / 4, _acceptance), a + b)
    component_key, beta_key = jax.random.split(key)
    edges = jnp.cumsum(_mixture(a, b).weight, axis=0)
    uniform = open_uniform(component_key, shape, a.dtype)
    power = sum((uniform <= edge).astype(a.dtype) for edge in edges[:3]) / 2
    return from_logit(beta_logit(beta_key, shape, a / 4 + power, b / 4 + 1.5 - power), a + b)


def _normal_moment(order: int, df: Array) -> Array:
    return normal.declaration.moment(order).astype(df.dtype)


def _draw_normal(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array) -> Array:
    # An element takes this draw or the other, never both, so the two may share a key.
    return jax.random.normal(jax.random.clone(key), shape, df.dtype)


def _or_normal(formula: Formula, twin_formula: Formula) -> Formula:
    """`formula` for finite shapes, and for infinite ones the twin-t's at df = inf."""

    def either(*args: Array) -> Array:
        *leading, a, b = args
        is_normal = jnp.isinf(a)
        finite = formula(*leading, jnp.where(is_normal, 1, a), jnp.where(is_normal, 1, b))

        def with_limit() -> Array:
            limit = twin_formula(*leading, jnp.full((1,) * a.ndim, jnp.inf, a.dtype))
            return jnp.where(is_normal, limit, finite)

        if finite.size < _LEAST_FOR_BRANCH:
            return with_limit()
        return lax.cond(jnp.any(is_normal), with_limit, lambda: finite)

    return either


declaration = Univariate(
    name="jones_faddy",
    shapes=(Shape("a", TAIL_INDEX), Shape("b", TAIL_INDEX)),
    consistent=lambda a, b: (a == math.inf) == (b == math.inf),
    if_inconsistent="may set a and b to inf only together; use a large value for one",
    log_pdf=_or_normal(log_pdf, twint.declaration.log_pdf),
    log_cdf=_or_normal(_log_cdf, twint.declaration.log_cdf),
    log_cdf_betainc=_or_normal(log_cdf_betainc, lambda x, df: jsp.log_ndtr(x)),
    mirror=lambda a, b: (b, a),
    quantile=_or_normal(_quantile, twint.declaration.quantile),
    shortfall=_or_normal(shortfall, twint.declaration.shortfall),
    tail_indices=lambda a, b: (2 * a, 2 * b),
    moment=_or_normal(_moment, _normal_moment),
    central_moment=_or_normal(_central_moment, _normal_moment),
    mode=_or_normal(mode, twint.declaration.mode),
    entropy=_or_normal(_entropy, twint.entropy),
    draw=_or_normal(_draw, _draw_normal),
)
