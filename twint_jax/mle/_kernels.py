"""Per-observation log kernels with their derivatives, in the form that fits use.

With alpha = 1 / (gamma + c) and W in units of the body's own scale, the radial log kernel is
-asinh(alpha W) / alpha. That is smooth in u = alpha^2, so the light-tailed limit u = 0 is an
ordinary bound. Jets arrive clipped, so that no power overflows; `raw` is the unclipped value.
"""

from fractions import Fraction
from math import comb
from typing import Any

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._jet import Jet, chain
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import (
    ASINH_SERIES,
    asinh_given_log,
    asinh_square,
    at_most,
    horner,
    log,
)
from twint_jax.special._gamma import log_gamma
from twint_jax.stats._radial import log_normaliser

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


def log_integral(v_squared: Array, c: Any) -> Array:
    """log of the integral of W^(c-1) times the kernel, from v^2, where v = alpha c.

    Near 0 it is the asymptotic series of a ratio of gamma functions (DLMF 5.11.8), which has only
    even powers of alpha and so has the right derivatives in v^2.
    """
    u = v_squared / c**2
    small = u * (c + 2) ** 2 < by_precision(u, 0.01, 0.09)
    series = [
        horner(c / 2, [float(comb(n, k) * _BERNOULLI[n - k]) for k in range(n + 1)])
        * (2**n / (n * (n - 1)))
        for n in range(3, 15, 2)
    ]
    v = jnp.sqrt(jnp.where(small, 0.25, v_squared))
    direct = log_normaliser(v / (c * (1 - v)), c) - c * jnp.log1p(-v)
    return jnp.where(small, log_gamma(c) + u * horner(u, series), direct)


def _radial(w: Array, s: Array, t: Array, r: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """The kernel and two derivatives in u, given s = alpha w, t = asinh(s), r = 1 / cosh(t)."""
    small = s < by_precision(s, 0.1, 0.3)
    near, square = jnp.where(small, w, 0), jnp.where(small, s * s, 0)
    slopes = [k * c for k, c in enumerate(ASINH_SERIES)][1:]
    curvatures = [k * c for k, c in enumerate(slopes)][1:]
    inverse, gap = 1 / jnp.where(alpha > 0, alpha, 1), t - s * r
    bend = s * r * (s * r) ** 2 - 3 * gap
    return (
        jnp.where(small, -near * horner(square, ASINH_SERIES), t * -inverse),
        jnp.where(small, -(near**3) * horner(square, slopes), gap * (inverse**3 / 2)),
        jnp.where(small, -(near**5) * horner(square, curvatures), bend * (inverse**5 / 4)),
    )


def twin(z: Jet, raw: Array, u: Jet) -> Jet:
    """The kernel at W = z^2 / 2, with one logarithm and one square root for each observation."""
    alpha, w = safe_sqrt(u.value), z.value * z.value / 2
    s = alpha * w
    cosh = jnp.sqrt(1 + s * s)
    r, far = 1 / cosh, jnp.abs(raw) >= clip_limit(raw)
    t = log(jnp.where(far, jnp.abs(raw), s + cosh))
    t = jnp.where(far, 2 * t + jnp.log(jnp.where(alpha > 0, alpha, 1)), t)
    value, by_u, by_uu = _radial(w, s, t, r, alpha)
    slope = -z.value * r
    curvatures = {(0, 0): r - 2 * r**3, (0, 1): slope * (w * r) ** 2 * -0.5, (1, 1): by_uu}
    return chain(value, (z, u), (slope, by_u), curvatures)


def radial(log_w: Jet, u: Jet) -> Jet:
    """The kernel from log W."""
    alpha = safe_sqrt(u.value)
    w = jnp.exp(at_most(log_w.value, by_precision(alpha, 120.0, 25.0)))
    s = alpha * w
    r = 1 / jnp.sqrt(1 + s * s)
    t = asinh_given_log(s, log_w.value + jnp.log(jnp.where(alpha > 0, alpha, 1)))
    value, by_u, by_uu = _radial(w, s, t, r, alpha)
    curvatures = {(0, 0): -w * r * r * r, (0, 1): (w * r) ** 3 / 2, (1, 1): by_uu}
    return chain(value, (log_w, u), (-w * r, by_u), curvatures)


def log_square(z: Jet, raw: Array, smoothing: Array) -> Jet:
    """log(z^2 + smoothing^2)."""
    square = z * z + smoothing * smoothing
    far = jnp.abs(raw) >= clip_limit(raw)
    return square.log(log(jnp.where(far, jnp.abs(raw), square.value)) * jnp.where(far, 2, 1))


def student(z: Jet, raw: Array, inverse_df: Jet) -> Jet:
    """-(df + 1) / 2 log(1 + z^2 / df), smooth in 1 / df."""
    eta, square = inverse_df.value, z.value * z.value
    x = eta * square
    small, r = x < by_precision(x, 0.02, 0.2), 1 / (1 + x)
    near, x_near = jnp.where(small, square, 0), jnp.where(small, x, 0)
    far, df = jnp.abs(raw) >= clip_limit(raw), 1 / jnp.where(eta > 0, eta, 1)
    t = log(jnp.where(far, jnp.abs(raw), 1 + x))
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
        logit = jnp.sign(self.raw) * (4 * t + 2 * log(1 + jnp.abs(self.tilt)))
        t_jet = self.x.apply(t, 2 * self.x.value * r, 2 * r * (2 * r * r - 1))
        return t_jet, self.x.apply(logit, self.slope, self.curvature)

    def log_weight(self, phi: Jet) -> Jet:
        """log(1 + phi (2 p - 1)), without cancellation in the tail that phi = +-1 thins."""
        q2, lean = self.decay**4, jnp.where(self.raw < 0, phi.value, -phi.value)
        bend = self.curvature - self.tilt * self.slope**2
        weight = self.x.apply(self.tilt, q2 * self.slope / 2, q2 * bend / 2) * phi
        value = 1 - lean + lean * q2 / (1 + jnp.abs(self.tilt))
        return weight.with_value(value).log(log(value))
