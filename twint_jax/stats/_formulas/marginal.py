"""The law of one coordinate of a multivariate family, as a univariate declaration.

With x that coordinate, s the length of the other d - 1, and g the density at squared distance
r^2 = x^2 + s^2, each function is one integral over log s:

- the density is that of g s^(d-1), times the area of the sphere in d - 1 dimensions;
- E[X; X > |x|] is the same with s^(d+1), over d - 1;
- P(X <= x) is that of g r^(d-2) s^2 T(x sqrt(d - 1) / s), times the area of the sphere in d
  dimensions, where T is the cdf of a t with d - 1 degrees of freedom.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import by_precision, leading_axis
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.special._loops import fori_loop
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats._family import Elliptical, Univariate
from twint_jax.stats._formulas import student, symmetric
from twint_jax.stats._formulas.radial import RadialLaw, log_kernel, log_normaliser, log_sphere
from twint_jax.stats._roots import invert_log_cdf

# The nodes are taken a block at a time, to bound the memory.
_BLOCKS = 12
_GENERALIZED_BLOCKS = 24  # a large beta gives the kernel a sharp corner, away from the peak
_NODES_IN_BLOCK = 32

_DEPTH = 45.0  # the rule ends where the integrand has fallen by this many e-folds
_WIDTHS = 12.0  # as many standard deviations as that takes where it is bell-shaped, with a margin
_SHOULDER = 5.0  # over the power, for a side that falls as the exp of an exp
_SLOWEST_DECAY = 1e-9  # of the integrand's tail, in log s
_PEAK_RANGE = 12.0  # in asinh(log s)
_BISECTIONS = 40


class _Nodes(NamedTuple):
    log_s: Array
    log_r: Array
    x_over_s: Array


def _nodes_at(x: Array, log_s: Array) -> _Nodes:
    """Nothing overflows, and the derivatives in x are right at 0."""
    size = lax.stop_gradient(jnp.where(x == 0, 1, jnp.abs(x)))
    log_size = log(size)
    log_unit = jnp.where(x == 0, log_s, jnp.maximum(log_size, log_s))
    largest_log = by_precision(x, 300.0, 30.0)
    across = x / size * jnp.exp(jnp.minimum(log_size - log_unit, largest_log))
    log_r = log_unit + log(across * across + jnp.exp(2 * (log_s - log_unit))) / 2
    x_over_s = x / size * jnp.exp(jnp.minimum(log_size - log_s, largest_log))
    return _Nodes(log_s=log_s, log_r=log_r, x_over_s=x_over_s)


def _peak(law: RadialLaw, x: Array) -> Array:
    """The log s at which the density's integrand is greatest. The others peak nearby."""

    def is_rising(log_s: Array) -> Array:
        log_r = _nodes_at(x, log_s).log_r
        log_w = law.power * log_r + law.log_factor
        log_damped = -jnp.logaddexp(-2 * log_w, 2 * jnp.log(law.eps)) / 2  # W / cosh(t)
        log_fall = jnp.log(law.power * (1 + law.c * law.eps)) + log_damped + 2 * (log_s - log_r)
        return log_fall < math.log(law.dim - 1)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, reach = state
        return middle + jnp.where(is_rising(jnp.sinh(middle)), reach, -reach) / 2, reach / 2

    zero = jnp.zeros(jnp.broadcast_shapes(x.shape, law.eps.shape, jnp.shape(law.power)), x.dtype)
    middle, _ = fori_loop(_BISECTIONS, halve, (zero, zero + _PEAK_RANGE))
    return jnp.sinh(middle)


class _Rule(NamedTuple):
    """The trapezoid rule in u, where log s = centre + width sinh(u)."""

    centre: Array
    width: Array
    first: Array
    step: Array


def _block_count(law: RadialLaw) -> int:
    return _BLOCKS if law.beta is None else _GENERALIZED_BLOCKS


def _rule(law: RadialLaw, x: Array, power_of_s: int) -> _Rule:
    """A rule for an integrand that grows as s^power_of_s times the density, when s is large."""
    x, eps, power = lax.stop_gradient((x, law.eps, jnp.asarray(law.power, x.dtype)))
    law = RadialLaw(eps=eps, beta=None if law.beta is None else power, dim=law.dim)
    # The body is a bell of this width; far out in a light tail the power that counts is 2.
    bell = lax.rsqrt(jnp.minimum(power, 2) * (law.dim - 1))
    width = jnp.minimum(lax.rsqrt(jnp.maximum(power, 2) * (law.dim - 1)), 1 / power)
    decay = jnp.clip(law.tail_index + (law.dim - power_of_s), _SLOWEST_DECAY, 1)
    body = _WIDTHS * bell + _SHOULDER / jnp.minimum(power, 2)
    first = -jnp.arcsinh((body + _DEPTH / (law.dim - 1)) / width)
    last = jnp.arcsinh((body + _DEPTH / decay) / width)
    step = (last - first) / (_block_count(law) * _NODES_IN_BLOCK - 1)
    return _Rule(*jnp.broadcast_arrays(_peak(law, x), width, first, step))


@numpy_promotion()  # since derivatives are traced after the public call has returned
def _log_integral(
    law: RadialLaw, x: Array, power_of_s: int, log_factor: Callable[[_Nodes], Array]
) -> Array:
    """The log of the integral over log s of the density in space, times a factor."""
    rule = _rule(law, x, power_of_s)
    within_block = leading_axis(range(_NODES_IN_BLOCK), rule.centre)

    def add_block(block: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        u = rule.first + rule.step * (within_block + block.astype(x.dtype) * _NODES_IN_BLOCK)
        nodes = _nodes_at(x, rule.centre + rule.width * jnp.sinh(u))
        point = law.locate_log(law.power * nodes.log_r + law.log_factor)
        terms = log_kernel(point, law.eps, law.c) + log_factor(nodes) + log(jnp.cosh(u))
        last_top, total = so_far
        top = lax.stop_gradient(jnp.fmax(last_top, jnp.nanmax(terms, axis=0)))
        # A term that does not count may have an infinite slope, which must not count either.
        counted = jnp.where(terms >= top - 2 * _DEPTH, jnp.exp(terms - top), 0)
        return top, total * jnp.exp(last_top - top) + jnp.sum(counted, axis=0)

    nothing = (jnp.full_like(rule.centre, jnp.finfo(x.dtype).min), jnp.zeros_like(rule.centre))
    top, total = fori_loop(_block_count(law), add_block, nothing)
    constant = log_normaliser(law.eps, law.c) + law.log_volume()
    return top + log(total * rule.width * rule.step) - constant


def _log_pdf(law: RadialLaw, x: Array) -> Array:
    others = law.dim - 1
    return _log_integral(law, x, others, lambda nodes: others * nodes.log_s) + log_sphere(others)


def _log_cdf(law: RadialLaw, x: Array) -> Array:
    others = law.dim - 1

    def log_share_beyond(nodes: _Nodes) -> Array:
        df = jnp.full((1,) * nodes.log_s.ndim, others, x.dtype)
        log_share = student.declaration.log_cdf(nodes.x_over_s * math.sqrt(others), df)
        return log_share + (others - 1) * nodes.log_r + 2 * nodes.log_s

    lower = jnp.where(x > 0, -x, x)
    log_tail = _log_integral(law, lower, law.dim, log_share_beyond) + log_sphere(law.dim)
    return jnp.where(x > 0, log1p(-jnp.exp(log_tail)), log_tail)


def _log_tail_mean(law: RadialLaw, x: Array) -> Array:
    power = law.dim + 1
    constant = log_sphere(law.dim - 1) - math.log(law.dim - 1)
    return _log_integral(law, x, power, lambda nodes: power * nodes.log_s) + constant


def _start_and_bound(law: RadialLaw, log_p: Array) -> tuple[Array, Array]:
    """Where to seek the quantile at p <= 1/2. Beyond the bound, a light tail could underflow."""
    depth = jnp.maximum(-log_p - LOG2, 0)
    # P(|X| > r) is less than P(R > r).
    distance = law.quantile(jnp.minimum(-depth, -LOG2), outer=jnp.asarray(True))
    typical_cosine = jnp.sqrt(-jnp.expm1(-depth / law.dim))
    return -distance * typical_cosine, distance


def _moment_on_sphere(order: int, dim: int) -> float:
    """An even moment of one coordinate of a uniform direction."""
    return math.prod((2 * k + 1) / (dim + 2 * k) for k in range(order // 2))


@functools.lru_cache(64)
def declare(family: Elliptical, dim: int) -> Univariate:
    """The law of one of `dim` coordinates, at loc 0 and the identity for scale_tril."""
    on_the_line = symmetric.declare(f"{family.name}_marginal", family.shapes, family.law)
    if dim == 1:
        return on_the_line
    law = functools.partial(family.law, dim)

    def log_pdf(x: Array, *shapes: Array) -> Array:
        return _log_pdf(law(*shapes), x)

    def log_cdf(x: Array, *shapes: Array) -> Array:
        return _log_cdf(law(*shapes), x)

    def quantile(p: Array, log_p: Array, *shapes: Array) -> Array:
        start, bound = _start_and_bound(law(*shapes), log_p)
        x = invert_log_cdf(log_cdf, log_pdf, log_p, start, *shapes, furthest=bound)
        return jnp.where(p == 0.5, 0, x)

    def shortfall(x: Array, log_p: Array, *shapes: Array) -> Array:
        return -jnp.exp(_log_tail_mean(law(*shapes), x) - log_p)

    def moment(order: int, *shapes: Array) -> Array:
        if order % 2:
            return on_the_line.moment(order, *shapes)
        return law(*shapes).moment(order) * _moment_on_sphere(order, dim)

    return dataclasses.replace(
        on_the_line,
        log_pdf=log_pdf,
        log_cdf=log_cdf,
        log_cdf_betainc=None,
        quantile=quantile,
        shortfall=shortfall,
        moment=moment,
        entropy=None,
        draw=None,
    )
