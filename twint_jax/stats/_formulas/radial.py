"""The law of the distance from the centre, which the symmetric families share.

A distance r maps to W = r^beta (r^2 / 2 for the twin-t), whose density is proportional to
W^(c-1) exp(-(gamma + c) t), with t = asinh(W / gamma) and c = dim / beta. Formulas are written in
eps = 1 / gamma, so that eps = 0, where W is a gamma variate, is an ordinary point. The tails are
incomplete betas in q = exp(-2t), whose first shape is a = gamma / 2.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Scalar, by_precision
from twint_jax.special._autodiff import Tangents, chain_rule
from twint_jax.special._elementary import (
    ASINH_SERIES_LIMIT,
    LOG2,
    asinh_given_log,
    asinh_ratio,
    asinh_square,
    asinh_square_slopes,
    at_most,
    atanh_series,
    log,
    log1p,
    stored,
)
from twint_jax.special._gamma import log_beta, log_gamma, log_gamma_ratio
from twint_jax.special._incomplete_beta import jax_betainc, smaller_side
from twint_jax.stats import _tables
from twint_jax.stats._roots import TailPoint, solve_log_tail
from twint_jax.stats._samplers import beta_logit, open_uniform

ASINH_IS_A_LOG = 20  # beyond this t, exp(-2t) is below rounding
_BODY_WEIGHT = 0.6  # of the square-root term in a first guess at a quantile; any near it will do


class RadialPoint(NamedTuple):
    """W, which may overflow, and t = asinh(eps W), which does not."""

    w: Array
    t: Array


class RadialTails(NamedTuple):
    """P(W <= w) and P(W > w), or their logs."""

    inner: Array
    outer: Array


class Tilted(NamedTuple):
    """A law weighted by R^order."""

    law: "RadialLaw"
    shrink: Array  # takes the first law's W to this one's
    log_moment: Array  # log E R^order


def log_sphere(dim: int) -> float:
    """log of the area of the unit sphere."""
    return LOG2 + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def log_normaliser(eps: Array, c: Scalar) -> Array:
    """log of the integral of W^(c-1) times the kernel."""
    log_mixture_weight = log1p(2 * c * eps) - log1p(c * eps)
    return log_gamma(c) - log_gamma_ratio(2 * eps, c) - log_mixture_weight


def log_kernel(point: RadialPoint, eps: Array, c: Scalar) -> Array:
    """-(gamma + c) t."""
    sinh = eps * at_most(point.w, float(jnp.finfo(eps.dtype).max))
    by_series = point.w * (1 + c * eps) * asinh_ratio(sinh * sinh)
    near = jnp.where(point.w < jnp.inf, by_series, jnp.inf)
    return -jnp.where(sinh < ASINH_SERIES_LIMIT, near, point.t * (1 / eps + c))


def _twin_point(x: Array, factor: Scalar, eps: Array) -> RadialPoint:
    return RadialPoint(w=0.5 * factor * x * x, t=asinh_square(x, 0.5 * factor * eps))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _twin_log_kernel(c: Scalar, x: Array, factor: Array, eps: Array) -> Array:
    return log_kernel(_twin_point(x, factor, eps), eps, c)


@functools.partial(_twin_log_kernel.defjvp, symbolic_zeros=True)
def _twin_log_kernel_rule(
    c: float, args: tuple[Array, Array, Array], tangents: Tangents
) -> tuple[Array, Array]:
    """Closed-form slopes, since NUTS and optimisers spend their time here.

    XLA makes a loop for each quotient that is used twice, and for each result. They are all kept
    short, since it spreads a long one over threads, which costs more than 1,000 rows do.
    """
    x, factor, eps = args
    t = stored(_twin_point(x, factor, eps).t)
    x_over_cosh, square_over_cosh = asinh_square_slopes(x, 0.5 * factor * eps)
    unbounded = stored(0.5 * factor * square_over_cosh)  # W / cosh(t)
    damped = jnp.where(unbounded < jnp.inf, unbounded, 0)  # an underflowed density has no slope
    tanh = eps * damped

    # (t - tanh t) / (eps tanh t), which cancels for small t.
    is_small = tanh < by_precision(tanh, 0.1, 0.3)
    by_series = tanh * damped * atanh_series(tanh * tanh, first_power=3, terms=7)
    excess = jnp.where(is_small, by_series, t - tanh) / jnp.where(is_small, 1, eps * tanh)
    t_over_eps = jnp.where(is_small, unbounded + excess * tanh, t * (1 / eps))

    exponent = 1 + c * eps
    by_x = -exponent * factor * x_over_cosh
    by_factor = -exponent / factor * damped
    by_eps = (excess - c) * damped
    return -exponent * t_over_eps, chain_rule((by_x, by_factor, by_eps), tangents)


def finite_eps(eps: Array) -> Array:
    """Stand a huge shape in for an infinite one, where the difference is below rounding."""
    return jnp.maximum(eps, by_precision(eps, 1e-20, 1e-10))


def beta_point(w: Array, eps: Array) -> tuple[Array, Array]:
    """q = exp(-2t) and 1 - q, each without subtraction."""
    sinh = at_most(eps * w, by_precision(w, 1e30, 1e6))  # beyond this, q no longer matters
    decay = 1 / (sinh + jnp.sqrt(1 + sinh * sinh))
    return decay * decay, 2 * sinh * decay


def tail_ratio(w: Array, eps: Array, c: Scalar) -> tuple[Array, Array]:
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
    def power(self) -> Scalar:
        return 2.0 if self.beta is None else self.beta

    @property
    def c(self) -> Scalar:
        return self.dim / self.power

    @property
    def log_factor(self) -> float:
        """log(W / r^power)."""
        return -LOG2 if self.beta is None else 0.0

    @property
    def tail_index(self) -> Array:
        return self.power / self.eps

    def locate(self, x: Array, factor: Scalar = 1.0) -> RadialPoint:
        """The point at squared distance factor x^2, which need not be representable."""
        if self.beta is None:
            return _twin_point(x, factor, self.eps)
        point = self.locate_log(self.beta * (log(jnp.abs(x)) + 0.5 * jnp.log(factor)))
        # At the centre, derivatives that are infinite or one-sided (beta < 2) count as zero.
        at_centre = jnp.where(self.beta == 2, factor * x * x, 0)
        return point._replace(w=jnp.where((x == 0) | (factor == 0), at_centre, point.w))

    def locate_log(self, log_w: Array) -> RadialPoint:
        w = jnp.exp(log_w)
        return RadialPoint(w=w, t=asinh_given_log(self.eps * w, log_w + jnp.log(self.eps)))

    def log_height(self, point: RadialPoint) -> Array:
        """log of the density of log W, less c log W."""
        return log_kernel(point, self.eps, self.c) - log_normaliser(self.eps, self.c)

    def log_volume(self) -> Scalar:
        """log of the volume element of space over that of W^c / c."""
        log_power = LOG2 if self.beta is None else jnp.log(self.beta)
        return log_sphere(self.dim) - log_power - self.c * self.log_factor

    def log_density(self, x: Array, factor: Scalar = 1.0) -> Array:
        """The log density in space, at squared distance factor x^2."""
        constant = log_normaliser(self.eps, self.c) + self.log_volume()
        if self.beta is None:
            return _twin_log_kernel(self.c, x, jnp.asarray(factor, x.dtype), self.eps) - constant
        return log_kernel(self.locate(x, factor), self.eps, self.c) - constant

    def log_tails(self, point: RadialPoint, log_w: Array) -> RadialTails:
        outer, ratio = tail_ratio(point.w, self.eps, self.c)
        direct = self.c * log_w + self.log_height(point) + log(ratio)
        complement = log1p(-jnp.exp(direct))
        return RadialTails(
            inner=jnp.where(outer, complement, direct), outer=jnp.where(outer, direct, complement)
        )

    def tails_betainc(self, point: RadialPoint) -> RadialTails:
        """The tails as the paper writes them; NaN in the light-tailed limit."""
        a, c = jnp.broadcast_arrays(jnp.where(self.eps > 0, 0.5 / self.eps, 1), self.c)
        q = jnp.exp(-2 * point.t)
        _, complement = beta_point(point.w, self.eps)
        term = jnp.exp(-2 * a * point.t + c * log(complement) - log_beta(a, c + 1))
        term *= 2 / (2 * a + c)
        # One call serves both tails: I_q(a, c + 1) = 1 - I_(1-q)(c + 1, a).
        outer = q * (c + 2) < complement * (a + 1)
        incomplete = jax_betainc(
            jnp.where(outer, a, c + 1), jnp.where(outer, c + 1, a), jnp.where(outer, q, complement)
        )
        direct = incomplete + jnp.where(outer, -term, term)
        direct = jnp.where((self.eps > 0) & (q > 0), direct, jnp.nan)
        return RadialTails(
            inner=jnp.where(outer, 1 - direct, direct), outer=jnp.where(outer, direct, 1 - direct)
        )

    def tilted(self, order: int) -> Tilted:
        order_in_w = order / self.power
        shrink = 1 - order_in_w * self.eps
        law = RadialLaw(eps=self.eps / shrink, beta=self.beta, dim=self.dim + order)
        log_ratio = log_normaliser(law.eps, law.c) - log_normaliser(self.eps, self.c)
        log_moment = log_ratio - law.c * log1p(-order_in_w * self.eps)
        return Tilted(law=law, shrink=shrink, log_moment=log_moment - order_in_w * self.log_factor)

    def moment(self, order: int) -> Array:
        return jnp.exp(self.tilted(order).log_moment)

    def entropy(self) -> Array:
        # E[t] is the derivative of the log normaliser in the kernel's exponent.
        constant, slope = jax.jvp(lambda eps: log_normaliser(eps, self.c), (self.eps,), (self.eps,))
        return constant + self.log_volume() + (1 + self.c * self.eps) * (self.c + slope)

    def distance(self, log_w: Array) -> Array:
        return jnp.exp((log_w - self.log_factor) / self.power)

    def guess_log_w(self, log_tail: Array, outer: Array | bool) -> Array:
        """Rough log W for a tail of at most 1/2: the mode, plus a square-root and a linear term."""
        eps = finite_eps(self.eps)
        depth = jnp.maximum(-log_tail - LOG2, 0)
        mode = self.c / jnp.sqrt(1 + 2 * self.c * eps)
        reach = depth + _BODY_WEIGHT * jnp.sqrt(depth * self.c / (1 + self.c * eps))
        t = jnp.arcsinh(eps * mode) + eps * reach
        outside = t + log(-jnp.expm1(-2 * t) / (2 * eps))
        return jnp.where(outer, outside, log(mode) - reach / self.c)

    def _solve_log_w(self, log_tail: Array, outer: Array, start: Array) -> Array:
        sign = jnp.where(outer, -1, 1).astype(log_tail.dtype)  # the tail grows with sign log W

        def evaluate(signed_log_w: Array) -> TailPoint:
            log_w = sign * signed_log_w
            point = self.locate_log(log_w)
            tails = self.log_tails(point, log_w)
            decay = jnp.exp(-point.t)
            damped = 2 * point.w * decay / (1 + decay**2)  # W / cosh(t)
            damped = jnp.where(point.t < ASINH_IS_A_LOG, damped, 1 / self.eps)
            return TailPoint(
                log_tail=jnp.where(outer, tails.outer, tails.inner),
                log_density=self.c * log_w + self.log_height(point),
                score=sign * (self.c - (1 + self.c * self.eps) * damped),
            )

        last, step = solve_log_tail(evaluate, log_tail, sign * start)
        return sign * (last + step)

    def quantile(self, log_tail: Array, outer: Array) -> Array:
        """The distance whose outer or inner tail, at most 1/2, has this log."""

        def from_a_guess(log_tail: Array, outer: Array) -> Array:
            return self._solve_log_w(log_tail, outer, self.guess_log_w(log_tail, outer))

        if not _tables.is_worth_building(log_tail, self.eps, self.power):
            return self.distance(from_a_guess(log_tail, outer))
        start = _tables.interpolated_roots(from_a_guess, log_tail, outer)
        start = _tables.or_guess(start, log_tail, lambda: self.guess_log_w(log_tail, outer))
        return self.distance(self._solve_log_w(log_tail, outer, start))

    def draw(self, key: Array, shape: tuple[int, ...], by_rejection: bool) -> Array:
        """Distances, from q's exact mixture of two betas or by thinning the first of them."""
        eps = finite_eps(self.eps)
        a, c = jnp.broadcast_arrays(0.5 / eps, jnp.asarray(self.c, eps.dtype))
        if by_rejection:
            logit = beta_logit(key, shape, c, a, lambda logit: (1 + jax.nn.sigmoid(-logit)) / 2)
        else:
            component_key, beta_key = jax.random.split(key)
            is_second = open_uniform(component_key, shape, a.dtype) * (2 * a + c) < a
            logit = beta_logit(beta_key, shape, c, jnp.where(is_second, a + 1, a))
        return self.distance(log(a) + logit - jax.nn.softplus(logit) / 2)
