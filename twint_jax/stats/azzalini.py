"""The Azzalini-type twin-t, with shapes `df` and `phi` in [-1, 1].

Its density is the twin-t's times 1 + phi (2 p(x) - 1), so phi > 0 skews to the right. Even moments
are the twin-t's. The skew fades as df grows, and `df=inf` is the normal for any phi.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision, leading_axis
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.special._gamma import log_beta
from twint_jax.special._incomplete_beta import beta_fraction, log_beta_tails
from twint_jax.special._loops import fori_loop
from twint_jax.stats import _symmetric, jones_faddy, twint
from twint_jax.stats._family import DF, Shape, Univariate
from twint_jax.stats._functions import Published, publish
from twint_jax.stats._quadrature import line_rule
from twint_jax.stats._radial import beta_point, finite_eps, tail_ratio
from twint_jax.stats._roots import invert_log_cdf
from twint_jax.stats._samplers import open_uniform
from twint_jax.stats._skewing import from_logit, logit_and_t


def _light_tail_series(terms: int = 56) -> list[float]:
    """Coefficients of (1 - sqrt(1 - q^2)) (1 + q) / sqrt(1 - q), from q^2 upwards."""
    inverse_root = [math.comb(2 * k, k) / 4**k for k in range(terms + 2)]
    binomial = [math.prod((1.5 - i) / (i + 1) for i in range(k)) for k in range(terms + 2)]
    return [inverse_root[k] + inverse_root[k - 1] - binomial[k] for k in range(2, terms + 2)]


def _logit(x: Array, df: Array) -> Array:
    return jnp.where(jnp.isinf(df), 0, logit_and_t(x, df)[0])


def _log_blend(lean: Array, log_light: Array) -> Array:
    """log(1 - lean + lean light) for light in (0, 1], which may underflow where lean is 1."""
    huge = by_precision(lean, 1e290, 1e30)
    underflow = (lean == 1) & (log_light < -math.log(huge))
    direct = log(1 - lean + lean * jnp.exp(log_light))
    return jnp.where(underflow, log_light + (1 - lean) * huge, direct)


def _log_tilt(logit: Array, phi: Array) -> Array:
    left = logit < 0
    log_light = LOG2 + jax.nn.log_sigmoid(jnp.where(left, logit, -logit))
    return _log_blend(jnp.where(left, phi, -phi), log_light)


def _log_pdf(x: Array, df: Array, phi: Array) -> Array:
    return twint._family.log_pdf(x, df) + _log_tilt(_logit(x, df), phi)


def _log_cdf(x: Array, df: Array, phi: Array) -> Array:
    # The tail beyond x is T - lean H, where T is the twin-t's and H integrates |2p - 1| f.
    law, left = twint._law(1, df), x < 0
    log_t = _symmetric.log_cdf(law, jnp.where(left, x, -x))
    eps, point = finite_eps(law.eps), law.locate(x)
    a, (q, y) = 0.5 / eps, beta_point(point.w, eps)
    # log of q^a / (2 B(a, 1/2)) times the first beta's weight, over T; the kernel is q^(a + 1/4).
    t = jnp.where(law.eps > 0, point.t, 0)
    # In the tail T has the kernel as a factor, which is cancelled by hand: its log may be 1e10.
    outer, ratio = tail_ratio(point.w, law.eps, law.c)
    over_t = jnp.where(
        outer, 1.5 * LOG2 - log(jnp.abs(x)) - log(ratio), law.log_height(point) - log_t
    )
    log_unit = over_t + t / 2 + jnp.log(a) / 2 - 2 * LOG2
    heavy = (1 + q) ** 2.5 * beta_fraction(a, jnp.full_like(a, 2.5), -q, 1 + q, 14.0)
    share = jnp.where(law.eps > 0, jnp.exp(log_unit) * heavy, 0)
    # T - H cancels once q is small, where its own series in q converges fast.
    series = jnp.asarray(_light_tail_series(by_precision(x, 56, 26)), x.dtype)

    def horner_step(i: Array, total: Array) -> Array:
        k = series.size - 1 - i
        return total * q + series[k] / (a + 2 + jnp.asarray(k, x.dtype))

    light = fori_loop(series.size, horner_step, jnp.zeros_like(q))
    far = (q < y) & (law.eps > 0)
    log_light = jnp.where(far, log_unit - 4 * t + log(light), log1p(-share))
    tail = log_t + _log_blend(jnp.where(left, phi, -phi), log_light)
    return jnp.where(left, tail, log1p(-jnp.exp(tail)))


def _components(x: Array, df: Array, phi: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The family as a mixture of two Jones-Faddy laws: weights, x's scale, x, a and b."""
    side = leading_axis((1.0, -1.0), x, df, phi)
    half, scale = df[None] / 2, jnp.sqrt(df / (df + 4))[None]
    return (
        (1 + side * phi[None]) / 2,
        scale,
        x[None] / scale,
        half + 2 + 2 * side,
        half + 2 - 2 * side,
    )


def _log_cdf_betainc(x: Array, df: Array, phi: Array) -> Array:
    weight, _, z, a, b = _components(x, jnp.where(jnp.isinf(df), 1, df), phi)
    cdf = jnp.sum(weight * jnp.exp(jones_faddy._log_cdf_betainc(z, a, b)), axis=0)
    sf = -jnp.sum(weight * jnp.expm1(jones_faddy._log_cdf_betainc(z, a, b)), axis=0)
    return jnp.where(jnp.isinf(df), jnp.nan, jnp.where(cdf < sf, log(cdf), log1p(-sf)))


def _quantile(p: Array, log_p: Array, df: Array, phi: Array) -> Array:
    law = twint._law(1, jnp.where(phi == 1, df + 8, df))
    start = -law.distance(law.guess_log_w(log_p + LOG2, True))
    x = invert_log_cdf(_log_cdf, _log_pdf, log_p, start, df, phi)
    return jnp.where(((phi == 0) | jnp.isinf(df)) & (p == 0.5), 0, x)


def _log_odd_tail(x: Array, df: Array) -> Array:
    """log E[|X| |2p - 1|; X > |x|] under the twin-t: two incomplete betas in q^2."""
    a = df / 4
    t = jnp.maximum(logit_and_t(x, df)[1], by_precision(x, 1e-60, 1e-18))
    first = a[None] / 2 + leading_axis((-0.125, 0.375), x, df)
    second = jnp.full_like(first, 1.5)
    logit = -4 * t - log(-jnp.expm1(-4 * t))
    parts = log_beta(first, second) + log_beta_tails(first, second, logit[None])[0]
    constant = log((a + 0.5) / (2 * a + 0.5) * jnp.sqrt(2 * a) / 4)
    return jnp.logaddexp(parts[0], parts[1]) + constant - log_beta(a, jnp.full_like(a, 0.5))


def _shortfall(x: Array, log_p: Array, df: Array, phi: Array) -> Array:
    # The mixture is exact but needs two large shapes; the difference cancels for small df only.
    small = df < 1000
    weight, scale, z, a, b = _components(x, jnp.where(small, df, 2), phi)
    parts = weight * scale * jones_faddy._shortfall(z, log_p[None], a, b)
    mixture = jnp.sum(jnp.where(a > 0.5, parts, 0), axis=0)
    odd = jnp.exp(_log_odd_tail(x, df) - log_p)
    odd = jnp.where(x < 0, odd, 2 * jnp.exp(_log_odd_tail(jnp.zeros_like(df), df) - log_p) - odd)
    difference = twint._family.shortfall(x, log_p, df) + phi * jnp.where(jnp.isinf(df), 0, odd)
    return jnp.where(small, mixture, difference)


def _nodes(df: Array) -> tuple[Array, Array, Array]:
    """log |X| on a leading axis, logit(p) there, and its probability under the twin-t."""
    log_w, weight = line_rule(jnp.zeros_like(df), jnp.ones_like(df))
    law = twint._law(1, df[None])
    point = law.locate_log(log_w)
    log_mass = log(weight) + log_w / 2 + law.log_height(point)
    log_x = (log_w + LOG2) / 2
    far = point.t > 20
    logit = jnp.where(far, 4 * point.t + 2 * LOG2, _logit(jnp.exp(log_x), df[None]))
    return log_x, logit, log_mass


def _moment(order: int, df: Array, phi: Array) -> Array:
    # An odd moment is phi times that of phi = 1, which is a rescaled Jones-Faddy law.
    if order % 2 == 0:
        return twint._family.moment(order, df)
    log_x, logit, log_mass = _nodes(df)
    mass = jnp.exp(log_mass + order * log_x)
    by_rule = jnp.sum(jnp.where(mass > 0, mass * jnp.tanh(logit / 2), 0), axis=0)
    exact = jones_faddy._exact_moment(order, df / 2 + 4, df / 2) * (df / (df + 4)) ** (order / 2)
    return phi * jnp.where(df > order + 2, by_rule, exact)


def _mode(df: Array, phi: Array) -> Array:
    k = (df + 1) / 8
    tilt = phi / (k + jnp.sqrt(k * k + phi * phi * (2 * k + 1)))
    return jnp.where(jnp.isinf(df), 0, from_logit(2 * jnp.arctanh(tilt), df))


def _entropy(df: Array, phi: Array) -> Array:
    _, logit, log_mass = _nodes(df)
    sides = (_log_tilt(sign * logit, phi[None]) for sign in (1, -1))
    loss = sum(jnp.exp(log_mass + side) * side for side in sides) / 2
    loss = jnp.where(jnp.exp(log_mass) > 0, loss, 0)
    return twint._family.entropy(df) - jnp.sum(loss, axis=0)


def _draw(key: Array, shape: tuple[int, ...], thin: bool, df: Array, phi: Array) -> Array:
    flip, key = jax.random.split(key)
    x = twint._draw(key, shape, thin, df)
    tilt = jnp.sqrt(-jnp.expm1(-4 * jnp.arcsinh(x / df * x)))
    keep = 2 * open_uniform(flip, shape, df.dtype) <= 1 + phi * jnp.sign(x) * tilt
    return jnp.where(keep, x, -x)


_family = Univariate(
    name="azzalini",
    shapes=(DF, Shape("phi", low=-1.0, high=1.0)),
    log_pdf=_log_pdf,
    log_cdf=_log_cdf,
    log_cdf_betainc=_log_cdf_betainc,
    mirror=lambda df, phi: (df, -phi),
    quantile=_quantile,
    shortfall=_shortfall,
    tail_indices=lambda df, phi: (
        jnp.where(phi == 1, df + 8, df),
        jnp.where(phi == -1, df + 8, df),
    ),
    moment=_moment,
    mode=_mode,
    entropy=_entropy,
    draw=_draw,
)

__all__ = publish(_family, globals())
__getattr__: Published
