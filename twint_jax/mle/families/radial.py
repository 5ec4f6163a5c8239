"""The radial kernel with its derivatives, and the tail coordinate of the families built on it.

With W in units of the body's own scale and alpha = 1 / (gamma + c), the log kernel is -t / alpha,
where t = asinh(alpha W). That is smooth in u = alpha^2, so the light-tailed limit u = 0 is an
ordinary bound. Its derivatives are powers of the damped distance, W / cosh(t).
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families.base import LEAST_DF, Spherical
from twint_jax.mle.families.tuned import Tuned
from twint_jax.special._arrays import Scalar, by_precision
from twint_jax.special._elementary import at_most, atanh_series, horner, positive_log
from twint_jax.special._gamma import log_gamma
from twint_jax.stats._formulas.radial import log_normaliser, log_sphere

# The tail coordinate is linear in heaviness^2 below this, and in its log above: about df = 9.
_SWITCH_TO_LOG = 0.01

# B_0 to B_13, with B_1 = +1/2.
_BERNOULLI = [Fraction(1), Fraction(1, 2)] + [
    Fraction(value)
    for even in ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730")
    for value in (even, 0)
]


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _bernoulli_polynomial(degree: int, x: Scalar) -> Scalar:
    """B_degree(1 + x)."""
    coefficients = [float(math.comb(degree, k) * _BERNOULLI[degree - k]) for k in range(degree + 1)]
    if isinstance(x, float):
        return sum(coefficient * x**k for k, coefficient in enumerate(coefficients))
    return horner(x, coefficients)


def log_height_at_centre(u: Array, beta: Scalar, dim: int) -> Array:
    """The log density at the centre, for W = r^beta / beta.

    Near u = 0 it is the asymptotic series of a ratio of gamma functions (DLMF 5.11.8), which has
    only even powers of alpha and so has the right derivatives in u.
    """
    c = dim / beta
    is_small = u * (c + 2) ** 2 < by_precision(u, 0.01, 0.09)
    series = [_bernoulli_polynomial(n, c / 2) * (2**n / (n * (n - 1))) for n in range(3, 15, 2)]
    by_series = log_gamma(c) + u * horner(u, series)
    heaviness = jnp.sqrt(jnp.where(is_small, 0.25, u * c**2))
    direct = log_normaliser(heaviness / (c * (1 - heaviness)), c) - c * jnp.log1p(-heaviness)
    log_integral = jnp.where(is_small, by_series, direct)
    return (1 - c) * jnp.log(jnp.asarray(beta, u.dtype)) - log_sphere(dim) - log_integral


def remainder(damped: Array, t: Array, alpha: Array) -> Array:
    """(t - y - y^3 / 3) / alpha^5, where y = tanh(t); near 0, the rest of atanh's series."""
    tanh = alpha * damped
    square = tanh * tanh
    damped_square = damped * damped
    by_series = (
        damped * damped_square * damped_square * atanh_series(square, first_power=5, terms=4)
    )
    direct = (t - tanh - tanh * square * (1 / 3)) * jnp.where(alpha > 0, alpha, 1) ** -5
    return jnp.where(tanh < by_precision(tanh, 0.05, 0.3), by_series, direct)


class InU(NamedTuple):
    """The log kernel and its two derivatives in u."""

    value: Array
    slope: Array
    curvature: Array


def kernel_in_u(damped: Array, cube: Array, remainder: Array, u: Array) -> InU:
    """Sums of the damped distance, its cube and `remainder`, in which nothing cancels."""
    return InU(
        value=-(damped + u * (cube / 3 + u * remainder)),
        slope=cube / 6 + u * remainder / 2,
        curvature=-0.75 * remainder,
    )


def kernel_from_log(log_w: Jet, u: Jet) -> Jet:
    """The log kernel, from log W."""
    alpha = safe_sqrt(u.value)
    # W^5 must stay in range. Beyond that t grows as log W does, and nothing else changes.
    kept = at_most(log_w.value, by_precision(alpha, 120.0, 25.0))
    w = jnp.exp(kept)
    cosh = jnp.sqrt(1 + (alpha * w) ** 2)
    sech = 1 / cosh
    t = positive_log(alpha * w + cosh) + (log_w.value - kept)
    damped = w * sech
    in_u = kernel_in_u(damped, damped**3, remainder(damped, t, alpha), u.value)
    return Jet.of(
        in_u.value,
        slopes={"log_w": -damped, "u": in_u.slope},
        curvatures={
            ("log_w", "log_w"): -damped * sech * sech,
            ("log_w", "u"): damped**3 / 2,
            ("u", "u"): in_u.curvature,
        },
    ).at(log_w=log_w, u=u)


class Heaviness(NamedTuple):
    """dim / (tail index + dim): 0 for light tails, and near 1 for the heaviest."""

    value: Array
    square: Array  # with exact derivatives at 0

    def u(self, beta: Scalar, dim: int) -> Array:
        return self.square * (beta / dim) ** 2

    def log_width(self, beta: Scalar) -> Array:
        return jnp.log1p(-self.value) / beta

    def log_typical_square(self, beta: Scalar, dim: int) -> Array:
        """The mode of log |z|^2, at which tanh(t) is the heaviness."""
        return (2 * math.log(dim) - jnp.log1p(-self.square)) / beta


class Radial(Tuned, Spherical):
    """The base of families with one tail index, whose coordinate is log(1 + heaviness^2 / 0.01).

    That is linear in u at the limit. Holding the scale of x makes the likelihood linear in the
    heaviness itself, which is then the coordinate.
    """

    mode_is_loc = True

    def heaviness(self, coordinate: Array) -> Heaviness:
        if self.holds_scale:
            return Heaviness(value=coordinate, square=coordinate * coordinate)
        square = _SWITCH_TO_LOG * jnp.expm1(coordinate)
        return Heaviness(value=safe_sqrt(square), square=square)

    def tail_index(self, coordinate: Array) -> Array:
        return self.dim * (1 / self.heaviness(coordinate).value - 1)

    def tail_coordinate(self, tail_index: Array) -> Array:
        heaviness = 1 / (1 + tail_index / self.dim)
        return heaviness if self.holds_scale else jnp.log1p(heaviness * heaviness / _SWITCH_TO_LOG)

    @property
    def heaviest(self) -> float:
        """The upper bound of the tail coordinate."""
        heaviness = 1 / (1 + LEAST_DF / self.dim)
        return heaviness if self.holds_scale else math.log1p(heaviness * heaviness / _SWITCH_TO_LOG)

    @property
    def tail_step_limit(self) -> float:
        """About a quarter of the tail coordinate's range."""
        return 0.2 if self.holds_scale else 1.2

    def is_at_heaviest(self, coordinate: Array) -> Array:
        return coordinate > 0.99999 * self.heaviest

    @abstractmethod
    def log_density_from_log_square(self, coordinates: Array) -> Callable[[Jet], Jet]:
        """The log density of z, as a function of log |z|^2."""

    def radial_log_density(self, coordinates: Array) -> Callable[[Jet], Jet]:
        log_density = self.log_density_from_log_square(coordinates)
        if not self.holds_scale:
            return log_density
        log_width = self.frame_jets(coordinates).log_width
        return lambda log_square: (
            log_density(log_square - log_width * 2.0) - log_width * float(self.dim)
        )
