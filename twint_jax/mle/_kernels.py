"""Per-observation log kernels with their derivatives, in the form that fits use.

With alpha = 1 / (gamma + c) and W in units of the body's own scale, the radial log kernel is
-asinh(alpha W) / alpha. That is smooth in u = alpha^2, so the light-tailed limit u = 0 is an
ordinary bound. Jets arrive clipped, so that no power overflows; `raw` is the unclipped value.
"""

from fractions import Fraction
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._jet import Jet, chain
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import (
    asinh_square,
    at_most,
    horner,
    log,
    positive_log,
)
from twint_jax.special._gamma import log_gamma
from twint_jax.stats._radial import log_normaliser, log_sphere

_BERNOULLI = [Fraction(1), Fraction(1, 2)] + [
    Fraction(value)
    for even in ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730")
    for value in (even, 0)
]


def clip_limit(like: Array) -> float:
    """Beyond this many scales every kernel is a pure power, and W^5 is still in range."""
    return by_precision(like, 1e25, 1e5)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def radial_log_norm(u: Array, beta: Any, dim: int) -> Array:
    """The log density at the centre, for W = r^beta / beta.

    Near u = 0 it is the asymptotic series of a ratio of gamma functions (DLMF 5.11.8), which has
    only even powers of alpha and so has the right derivatives in u.
    """
    c = dim / beta
    small = u * (c + 2) ** 2 < by_precision(u, 0.01, 0.09)
    series = [
        horner(c / 2, [float(comb(n, k) * _BERNOULLI[n - k]) for k in range(n + 1)])
        * (2**n / (n * (n - 1)))
        for n in range(3, 15, 2)
    ]
    v = jnp.sqrt(jnp.where(small, 0.25, u * c**2))
    direct = log_normaliser(v / (c * (1 - v)), c) - c * jnp.log1p(-v)
    integral = jnp.where(small, log_gamma(c) + u * horner(u, series), direct)
    return (1 - c) * jnp.log(jnp.asarray(beta, u.dtype)) - log_sphere(dim) - integral


def _remainder(m: Array, t: Array, alpha: Array) -> Array:
    """(t - y - y^3 / 3) / alpha^5, where y = alpha m = tanh(t); near 0, the rest of atanh's series.

    The kernel and its derivatives in u are sums of this, m and m^3 in which nothing cancels.
    """
    y = alpha * m
    square, m2 = y * y, m * m
    series = m * m2 * m2 * horner(square, [1 / 5, 1 / 7, 1 / 9, 1 / 11])
    direct = (t - y - y * square * (1 / 3)) * jnp.where(alpha > 0, alpha, 1) ** -5
    return jnp.where(y < by_precision(y, 0.05, 0.3), series, direct)


def _in_u(m: Array, cube: Array, remainder: Array, u: Array) -> tuple[Array, Array, Array]:
    """The kernel and its two derivatives in u."""
    value = -(m + u * (cube / 3 + u * remainder))
    return value, cube / 6 + u * remainder / 2, -0.75 * remainder


class TwinTerms(NamedTuple):
    """Six terms in which the twin-t kernel and all its derivatives are linear."""

    m: Array  # W / cosh(t), with W = z^2 / 2
    cube: Array  # m^3
    remainder: Array
    pull: Array  # z / cosh(t)
    pull_m2: Array
    bend: Array


def twin_terms(z: Array, raw: Array, u: Array) -> TwinTerms:
    """One logarithm and one square root for each observation."""
    alpha, w = safe_sqrt(u), z * z / 2
    s = alpha * w
    cosh = jnp.sqrt(1 + s * s)
    r, far = 1 / cosh, jnp.abs(raw) >= clip_limit(raw)
    t = positive_log(jnp.where(far, jnp.abs(raw), s + cosh))
    t = jnp.where(far, 2 * t + jnp.log(jnp.where(alpha > 0, alpha, 1)), t)
    m, pull = w * r, z * r
    return TwinTerms(m, m * m * m, _remainder(m, t, alpha), pull, pull * (m * m), r - 2 * r**3)


def twin(z: Jet, raw: Array, u: Jet) -> Jet:
    """The kernel at W = z^2 / 2."""
    terms = twin_terms(z.value, raw, u.value)
    value, by_u, by_uu = _in_u(*terms[:3], u.value)
    curvatures = {(0, 0): terms.bend, (0, 1): terms.pull_m2 / 2, (1, 1): by_uu}
    return chain(value, (z, u), (-terms.pull, by_u), curvatures)


def twin_total(sums: TwinTerms, loc: Jet, log_scale: Jet, u: Jet) -> Jet:
    """The sum of the kernel over z = (y - loc) / scale, from the sums of its terms."""
    value, by_u, by_uu = _in_u(*sums[:3], u.value)
    inverse = jnp.exp(-log_scale.value)
    curvatures = {
        (0, 0): sums.bend * inverse * inverse,
        (0, 1): 2 * (u.value * sums.pull_m2 - sums.pull) * inverse,
        (0, 2): -sums.pull_m2 / 2 * inverse,
        (1, 1): 4 * (u.value * sums.cube - sums.m),
        (1, 2): -sums.cube,
        (2, 2): by_uu,
    }
    return chain(value, (loc, log_scale, u), (sums.pull * inverse, 2 * sums.m, by_u), curvatures)


def radial(log_w: Jet, u: Jet) -> Jet:
    """The kernel from log W."""
    alpha = safe_sqrt(u.value)
    kept = at_most(log_w.value, by_precision(alpha, 120.0, 25.0))
    w = jnp.exp(kept)
    cosh = jnp.sqrt(1 + (alpha * w) ** 2)
    r, t = 1 / cosh, positive_log(alpha * w + cosh) + (log_w.value - kept)
    m = w * r
    value, by_u, by_uu = _in_u(m, m**3, _remainder(m, t, alpha), u.value)
    return chain(
        value, (log_w, u), (-m, by_u), {(0, 0): -m * r * r, (0, 1): m**3 / 2, (1, 1): by_uu}
    )


def log_square(z: Jet, raw: Array, smoothing: Array) -> Jet:
    """log(z^2 + smoothing^2)."""
    square = z * z + smoothing * smoothing
    far = jnp.abs(raw) >= clip_limit(raw)
    return square.log(
        positive_log(jnp.where(far, jnp.abs(raw), square.value)) * jnp.where(far, 2, 1)
    )


def student(z: Jet, raw: Array, inverse_df: Jet) -> Jet:
    """-(df + 1) / 2 log(1 + z^2 / df), smooth in 1 / df."""
    eta, square = inverse_df.value, z.value * z.value
    x = eta * square
    small, r = x < by_precision(x, 0.02, 0.2), 1 / (1 + x)
    near, x_near = jnp.where(small, square, 0), jnp.where(small, x, 0)
    far, df = jnp.abs(raw) >= clip_limit(raw), 1 / jnp.where(eta > 0, eta, 1)
    t = positive_log(jnp.where(far, jnp.abs(raw), 1 + x))
    t = jnp.where(far, 2 * t - jnp.log(df), t)
    direct = (t * df, (x * r - t) * df**2, (2 * t - x * r * (2 + x * r)) * df**3)
    series, parts = [(-1) ** k / (k + 1) for k in range(10)], []
    for order, exact in enumerate(direct):
        parts.append(jnp.where(small, near ** (order + 1) * horner(x_near, series), exact))
        series = [k * c for k, c in enumerate(series)][1:]
    slope = 2 * z.value * r
    curvatures = {(0, 0): 2 * r * (2 * r - 1), (0, 1): -slope * square * r, (1, 1): parts[2]}
    return chain(parts[0], (z, inverse_df), (slope, parts[1]), curvatures) * (
        (inverse_df + 1) * -0.5
    )


class Skewing:
    """The paper's p(x) and t = asinh(x^2) as functions of a jet x, in units of sqrt(df)."""

    def __init__(self, x: Jet, raw: Array):
        self.x, self.raw, self.s = x, raw, x.value * x.value
        self.cosh = jnp.sqrt(1 + self.s * self.s)
        self.r, root = 1 / self.cosh, jnp.sqrt(self.cosh)
        self.decay = 1 / (self.cosh + self.s)  # exp(-t)
        self.tilt = 2 * x.value * root * self.decay  # 2 p - 1
        self.slope = 4 * (1 + self.s * self.r) * root * self.r  # of logit(p)
        self.curvature = self.slope * x.value * self.r * (2 - 3 * self.s * self.r)

    def t_and_logit(self) -> tuple[Jet, Jet]:
        t, r = asinh_square(self.raw, jnp.ones((), self.raw.dtype)), self.r
        logit = jnp.sign(self.raw) * (4 * t + 2 * positive_log(1 + jnp.abs(self.tilt)))
        t_jet = self.x.apply(t, 2 * self.x.value * r, 2 * r * (2 * r * r - 1))
        return t_jet, self.x.apply(logit, self.slope, self.curvature)

    def log_weight(self, phi: Jet) -> Jet:
        """log(1 + phi (2 p - 1)), without cancellation in the tail that phi = +-1 thins."""
        q2, lean = self.decay**4, jnp.where(self.raw < 0, phi.value, -phi.value)
        bend = self.curvature - self.tilt * self.slope**2
        weight = self.x.apply(self.tilt, q2 * self.slope / 2, q2 * bend / 2) * phi
        value = 1 - lean + lean * q2 / (1 + jnp.abs(self.tilt))
        return weight.with_value(value).log(log(value))
