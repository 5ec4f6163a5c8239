"""The law of the distance from the centre, which the symmetric families share.

A distance r maps to W = r^beta (r^2 / 2 for the twin-t), whose density is proportional to
W^(c-1) exp(-(gamma + c) t), with t = asinh(W / gamma) and c = dim / beta. Formulas are written in
eps = 1 / gamma, so that eps = 0, where W is a gamma variate, is an ordinary point.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision
from twint_jax.special._autodiff import tangent
from twint_jax.special._elementary import (
    ASINH_SERIES_LIMIT,
    LOG2,
    asinh_given_log,
    asinh_ratio,
    asinh_square,
    asinh_square_slopes,
    at_most,
    horner,
    log,
    log1p,
)
from twint_jax.special._gamma import log_beta, log_gamma, log_gamma_ratio
from twint_jax.special._incomplete_beta import jax_betainc, smaller_side
from twint_jax.stats._roots import solve_log_tail
from twint_jax.stats._samplers import beta_logit, open_uniform


class Point(NamedTuple):
    """W, which may overflow, and t = asinh(eps W), which does not."""

    w: Array
    t: Array


def log_sphere(dim: int) -> float:
    """log of the area of the unit sphere."""
    return LOG2 + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def log_normaliser(eps: Array, c: Any) -> Array:
    """log of the integral of W^(c-1) times the kernel."""
    weight = log1p(2 * c * eps) - log1p(c * eps)
    return log_gamma(c) - log_gamma_ratio(2 * eps, c) - weight


def log_kernel(point: Point, eps: Array, c: Any) -> Array:
    s = eps * at_most(point.w, float(jnp.finfo(eps.dtype).max))
    near = jnp.where(point.w < jnp.inf, point.w * (1 + c * eps) * asinh_ratio(s * s), jnp.inf)
    return -jnp.where(s < ASINH_SERIES_LIMIT, near, point.t * (1 / eps + c))


def _twin_point(x: Array, factor: Any, eps: Array) -> Point:
    return Point(0.5 * factor * x * x, asinh_square(x, 0.5 * factor * eps))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _twin_log_kernel(c: float, x: Array, factor: Array, eps: Array) -> Array:
    return log_kernel(_twin_point(x, factor, eps), eps, c)


@functools.partial(_twin_log_kernel.defjvp, symbolic_zeros=True)
def _twin_log_kernel_rule(c: float, args: Any, dots: Any) -> tuple[Array, Array]:
    """Closed-form slopes, since NUTS and optimisers spend their time here."""
    x, factor, eps = args
    point, gain = _twin_point(x, factor, eps), 1 + c * eps
    damped, by_square = asinh_square_slopes(x, 0.5 * factor * eps)
    m = 0.5 * factor * by_square  # W / cosh(t)
    m = jnp.where(m < jnp.inf, m, 0)  # a density that has underflowed has no slope
    y = eps * m  # tanh(t)
    series = y * m * m * horner(y * y, [1 / (2 * k + 3) for k in range(7)])
    gap = jnp.where(y < by_precision(y, 0.1, 0.3), series, (point.t - y) * (1 / eps) ** 2)
    slopes = (-gain * factor * damped, -gain / factor * m, gap - c * m)
    return log_kernel(point, eps, c), tangent(slopes, dots)


def finite_eps(eps: Array) -> Array:
    """Stand a huge shape in for an infinite one, where the difference is below rounding."""
    return jnp.maximum(eps, by_precision(eps, 1e-20, 1e-10))


def beta_point(w: Array, eps: Array) -> tuple[Array, Array]:
    """q = exp(-2t) and 1 - q, each without subtraction."""
    s = at_most(eps * w, by_precision(w, 1e30, 1e6))
    root = 1 / (s + jnp.sqrt(1 + s * s))
    return root * root, 2 * s * root


def tail_ratio(w: Array, eps: Array, c: Any) -> tuple[Array, Array]:
    """Whether the outer tail is the one computed, and that tail over the density of log W."""
    eps = finite_eps(eps)
    outer, fraction = smaller_side(0.5 / eps, c, *beta_point(w, eps))
    return outer, ((1 + c * eps) * fraction + jnp.where(outer, -eps, eps)) / (1 + 2 * c * eps)


class RadialLaw(NamedTuple):
    """The distance's law in `dim` dimensions. `beta=None` is the twin-t, with W = r^2 / 2."""

    eps: Array
    beta: Array | None
    dim: int

    @property
    def power(self) -> Any:
        return 2.0 if self.beta is None else self.beta

    @property
    def c(self) -> Any:
        return self.dim / self.power

    @property
    def log_factor(self) -> float:
        """log(W / r^power)."""
        return -LOG2 if self.beta is None else 0.0

    @property
    def tail_index(self) -> Array:
        return self.power / self.eps

    def locate(self, x: Array, factor: Any = 1.0) -> Point:
        """The point at squared distance factor x^2, which need not be representable."""
        if self.beta is None:
            return _twin_point(x, factor, self.eps)
        point = self.locate_log(self.beta * (log(jnp.abs(x)) + 0.5 * jnp.log(factor)))
        # At the centre, derivatives that are infinite or one-sided (beta < 2) count as zero.
        centre = jnp.where(self.beta == 2, factor * x * x, 0)
        return Point(jnp.where((x == 0) | (factor == 0), centre, point.w), point.t)

    def locate_log(self, log_w: Array) -> Point:
        w = jnp.exp(log_w)
        return Point(w, asinh_given_log(self.eps * w, log_w + jnp.log(self.eps)))

    def log_height(self, point: Point) -> Array:
        """log of the density of log W, less c log W."""
        return log_kernel(point, self.eps, self.c) - log_normaliser(self.eps, self.c)

    def log_volume(self) -> Any:
        """log of the volume element of space over that of W^c / c."""
        log_power = LOG2 if self.beta is None else jnp.log(self.beta)
        return log_sphere(self.dim) - log_power - self.c * self.log_factor

    def log_density(self, x: Array, factor: Any = 1.0) -> Array:
        """The log density in space, at squared distance factor x^2."""
        constant = log_normaliser(self.eps, self.c) + self.log_volume()
        if self.beta is None:
            return _twin_log_kernel(self.c, x, jnp.asarray(factor, x.dtype), self.eps) - constant
        return log_kernel(self.locate(x, factor), self.eps, self.c) - constant

    def log_tails(self, point: Point, log_w: Array) -> tuple[Array, Array]:
        """log P(W <= w) and log P(W > w)."""
        outer, ratio = tail_ratio(point.w, self.eps, self.c)
        direct = self.c * log_w + self.log_height(point) + log(ratio)
        other = log1p(-jnp.exp(direct))
        return jnp.where(outer, other, direct), jnp.where(outer, direct, other)

    def tails_betainc(self, point: Point) -> tuple[Array, Array]:
        """P(W <= w) and P(W > w) as the paper writes them; NaN in the light-tailed limit."""
        a, c = jnp.broadcast_arrays(jnp.where(self.eps > 0, 0.5 / self.eps, 1), self.c)
        q, y = jnp.exp(-2 * point.t), beta_point(point.w, self.eps)[1]
        term = jnp.exp(-2 * a * point.t + c * log(y) - log_beta(a, c + 1))
        term *= 2 / (2 * a + c)
        # One call serves both tails: I_q(a, c + 1) = 1 - I_(1-q)(c + 1, a).
        outer = q * (c + 2) < y * (a + 1)
        pairs = ((a, c + 1), (c + 1, a), (q, y))
        beta = jax_betainc(*(jnp.where(outer, one, other) for one, other in pairs))
        direct = jnp.where(self.eps > 0, beta + jnp.where(outer, -term, term), jnp.nan)
        direct = jnp.where(q > 0, direct, jnp.nan)
        return jnp.where(outer, 1 - direct, direct), jnp.where(outer, direct, 1 - direct)

    def tilted(self, order: int) -> tuple["RadialLaw", Array, Array]:
        """The law weighted by R^order, the factor that takes W to its W, and log E R^order."""
        m = order / self.power
        shrink = 1 - m * self.eps
        law = RadialLaw(self.eps / shrink, self.beta, self.dim + order)
        log_ratio = log_normaliser(law.eps, law.c) - log_normaliser(self.eps, self.c)
        return law, shrink, log_ratio - law.c * log1p(-m * self.eps) - m * self.log_factor

    def moment(self, order: int) -> Array:
        return jnp.exp(self.tilted(order)[2])

    def entropy(self) -> Array:
        # E[t] is the derivative of the log normaliser in the kernel's exponent.
        constant, slope = jax.jvp(lambda e: log_normaliser(e, self.c), (self.eps,), (self.eps,))
        return constant + self.log_volume() + (1 + self.c * self.eps) * (self.c + slope)

    def distance(self, log_w: Array) -> Array:
        return jnp.exp((log_w - self.log_factor) / self.power)

    def guess_log_w(self, log_tail: Array, outer: Array | bool) -> Array:
        """Rough log W for a tail of at most 1/2: the mode, plus a square-root and a linear term."""
        eps, c = finite_eps(self.eps), self.c
        depth = jnp.maximum(-log_tail - LOG2, 0)
        mode = c / jnp.sqrt(1 + 2 * c * eps)
        spread = jnp.sqrt(depth * c / (1 + c * eps))
        t = jnp.arcsinh(eps * mode) + eps * (depth + 0.6 * spread)
        outside = t + log(-jnp.expm1(-2 * t) / (2 * eps))
        return jnp.where(outer, outside, log(mode) - (depth + 0.6 * spread) / c)

    def quantile(self, log_tail: Array, outer: Array) -> Array:
        """The distance whose outer or inner tail, at most 1/2, has this log."""
        sign = jnp.where(outer, -1, 1).astype(log_tail.dtype)

        def evaluate(v: Array) -> tuple[Array, Array, Array]:
            log_w = sign * v
            point = self.locate_log(log_w)
            inner_tail, outer_tail = self.log_tails(point, log_w)
            decay = jnp.exp(-point.t)
            damped = jnp.where(point.t < 20, 2 * point.w * decay / (1 + decay**2), 1 / self.eps)
            pull = (1 + self.c * self.eps) * damped
            log_density = self.c * log_w + self.log_height(point)
            return jnp.where(outer, outer_tail, inner_tail), log_density, sign * (self.c - pull)

        v, step = solve_log_tail(evaluate, log_tail, sign * self.guess_log_w(log_tail, outer))
        return self.distance(sign * (v + step))

    def draw(self, key: Array, shape: tuple[int, ...], by_rejection: bool) -> Array:
        """Distances, from q's exact mixture of two betas or by thinning the first of them."""
        eps = finite_eps(self.eps)
        a, c = jnp.broadcast_arrays(0.5 / eps, jnp.asarray(self.c, eps.dtype))
        if by_rejection:
            logit = beta_logit(key, shape, c, a, lambda logit: (1 + jax.nn.sigmoid(-logit)) / 2)
        else:
            pick, key = jax.random.split(key)
            second = open_uniform(pick, shape, a.dtype) * (2 * a + c) < a
            logit = beta_logit(key, shape, c, jnp.where(second, a + 1, a))
        return self.distance(log(a) + logit - jax.nn.softplus(logit) / 2)
