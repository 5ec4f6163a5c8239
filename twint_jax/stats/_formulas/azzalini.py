"""The Azzalini-type twin-t, whose density is the twin-t's times the tilt 1 + phi (2 p(x) - 1).

In one tail, `thinning` is phi signed so that it is positive where the tilt takes mass away.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision, leading_axis
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.special._gamma import log_beta, log_gamma_ratio
from twint_jax.special._incomplete_beta import beta_fraction, log_beta_tails
from twint_jax.special._loops import fori_loop
from twint_jax.stats._family import DF, Domain, Shape, Univariate
from twint_jax.stats._formulas import jones_faddy, symmetric, twint
from twint_jax.stats._formulas.radial import (
    ASINH_IS_A_LOG,
    beta_point,
    finite_eps,
    log_normaliser,
    tail_ratio,
)
from twint_jax.stats._formulas.skewing import from_logit, logit_of, t_of
from twint_jax.stats._quadrature import line_rule
from twint_jax.stats._roots import invert_log_cdf
from twint_jax.stats._samplers import open_uniform

_THINNED_INDEX = 8  # what phi = +-1 adds to the index of the tail that it thins
_FRACTION_DEPTH = 14.0  # at a negative argument, this brings the continued fraction to rounding
_LARGEST_MIXTURE_DF = 1000  # beyond it the mixture's betas are slow, and nothing else cancels


def _logit(x: Array, df: Array) -> Array:
    return jnp.where(jnp.isinf(df), 0, logit_of(x, df))


def _log_blend(thinning: Array, log_thinned: Array) -> Array:
    """log(1 - thinning + thinning exp(log_thinned)), which may underflow where thinning is 1."""
    steepest = by_precision(thinning, 1e290, 1e30)  # the slope in phi levels off here
    underflows = (thinning == 1) & (log_thinned < -math.log(steepest))
    direct = log(1 - thinning + thinning * jnp.exp(log_thinned))
    return jnp.where(underflows, log_thinned + (1 - thinning) * steepest, direct)


def _log_tilt(logit: Array, phi: Array) -> Array:
    left = logit < 0
    log_thinned = LOG2 + jax.nn.log_sigmoid(jnp.where(left, logit, -logit))
    return _log_blend(jnp.where(left, phi, -phi), log_thinned)


def log_pdf(x: Array, df: Array, phi: Array) -> Array:
    return twint.declaration.log_pdf(x, df) + _log_tilt(_logit(x, df), phi)


def _thinned_tail_coefficients(count: int) -> list[float]:
    """The coefficients of (1 - sqrt(1 - q^2)) (1 + q) / sqrt(1 - q), from q^2 upwards."""
    inverse_root = [math.comb(2 * k, k) / 4**k for k in range(count + 2)]
    binomial = [math.prod((1.5 - i) / (i + 1) for i in range(k)) for k in range(count + 2)]
    return [inverse_root[k] + inverse_root[k - 1] - binomial[k] for k in range(2, count + 2)]


def _thinned_tail_series(q: Array, a: Array) -> Array:
    """T - H as a series in q <= 1/2, with a term for each bit of the precision."""
    coefficients = jnp.asarray(_thinned_tail_coefficients(by_precision(q, 56, 26)), q.dtype)

    def horner_step(step: Array, total: Array) -> Array:
        k = coefficients.size - 1 - step
        return total * q + coefficients[k] / (a + 2 + jnp.asarray(k, q.dtype))

    return fori_loop(coefficients.size, horner_step, jnp.zeros_like(q))


def _log_cdf(x: Array, df: Array, phi: Array) -> Array:
    # The tail beyond x is T - thinning H, where T is the twin-t's and H integrates |2p - 1| f.
    law = twint.radial_law(1, df)
    left = x < 0
    log_twin_tail = symmetric.log_cdf(law, jnp.where(left, x, -x))
    point = law.locate(x)
    is_skewed = law.eps > 0
    t = jnp.where(is_skewed, point.t, 0)
    a = 0.5 / finite_eps(law.eps)  # df / 4
    q, complement = beta_point(point.w, finite_eps(law.eps))

    # In the tail T has the kernel as a factor, which is cancelled by hand: its log may be 1e10.
    outer, ratio = tail_ratio(point.w, law.eps, law.c)
    cancelled = 1.5 * LOG2 - log(jnp.abs(x)) - log(ratio)
    log_height_over_tail = jnp.where(outer, cancelled, law.log_height(point) - log_twin_tail)
    # log of q^a / (2 B(a, 1/2)) times the first beta's weight, over T; the kernel is q^(a + 1/4).
    log_unit = log_height_over_tail + t / 2 + jnp.log(a) / 2 - 2 * LOG2

    fraction = beta_fraction(a, jnp.full_like(a, 2.5), -q, 1 + q, _FRACTION_DEPTH)
    share_removed = jnp.where(is_skewed, jnp.exp(log_unit) * ((1 + q) ** 2.5 * fraction), 0)
    # T - H cancels once q is small, where its own series in q converges fast.
    by_series = log_unit - 4 * t + log(_thinned_tail_series(q, a))
    log_thinned = jnp.where((q < complement) & is_skewed, by_series, log1p(-share_removed))

    log_tail = log_twin_tail + _log_blend(jnp.where(left, phi, -phi), log_thinned)
    return jnp.where(left, log_tail, log1p(-jnp.exp(log_tail)))


class _Mixture(NamedTuple):
    """The family as two rescaled Jones-Faddy laws, on a leading axis."""

    weight: Array
    scale: Array
    a: Array
    b: Array


def _mixture(x: Array, df: Array, phi: Array) -> _Mixture:
    side = leading_axis((1.0, -1.0), x, df, phi)
    return _Mixture(
        weight=(1 + side * phi[None]) / 2,
        scale=jnp.sqrt(df / (df + 4))[None],
        a=df[None] / 2 + 2 + 2 * side,
        b=df[None] / 2 + 2 - 2 * side,
    )


def _log_cdf_betainc(x: Array, df: Array, phi: Array) -> Array:
    parts = _mixture(x, jnp.where(jnp.isinf(df), 1, df), phi)
    log_cdfs = jones_faddy.log_cdf_betainc(x[None] / parts.scale, parts.a, parts.b)
    cdf = jnp.sum(parts.weight * jnp.exp(log_cdfs), axis=0)
    sf = -jnp.sum(parts.weight * jnp.expm1(log_cdfs), axis=0)
    return jnp.where(jnp.isinf(df), jnp.nan, jnp.where(cdf < sf, log(cdf), log1p(-sf)))


def _tail_indices(df: Array, phi: Array) -> tuple[Array, Array]:
    thinned = df + _THINNED_INDEX
    return jnp.where(phi == 1, thinned, df), jnp.where(phi == -1, thinned, df)


def _quantile(p: Array, log_p: Array, df: Array, phi: Array) -> Array:
    left_index, _ = _tail_indices(df, phi)
    start = symmetric.rough_quantile(twint.radial_law(1, left_index), log_p)
    x = invert_log_cdf(_log_cdf, log_pdf, log_p, start, df, phi)
    return jnp.where(((phi == 0) | jnp.isinf(df)) & (p == 0.5), 0, x)


def _log_odd_tail(x: Array, df: Array) -> Array:
    """log E[|X| |2p - 1|; X > |x|] under the twin-t: two incomplete betas in q^2."""
    a = df / 4
    t = jnp.maximum(t_of(x, df), by_precision(x, 1e-60, 1e-18))  # so that the logit is finite
    logit = -4 * t - log(-jnp.expm1(-4 * t))
    first_shape = a[None] / 2 + leading_axis((-0.125, 0.375), x, df)
    second_shape = jnp.full_like(first_shape, 1.5)
    log_shares = log_beta_tails(first_shape, second_shape, logit[None]).lower
    log_parts = log_beta(first_shape, second_shape) + log_shares
    constant = log((a + 0.5) / (2 * a + 0.5) * jnp.sqrt(2 * a) / 4)
    return jnp.logaddexp(log_parts[0], log_parts[1]) + constant - log_beta(a, jnp.full_like(a, 0.5))


def _shortfall(x: Array, log_p: Array, df: Array, phi: Array) -> Array:
    use_mixture = df < _LARGEST_MIXTURE_DF
    parts = _mixture(x, jnp.where(use_mixture, df, 2), phi)
    shortfalls = jones_faddy.shortfall(x[None] / parts.scale, log_p[None], parts.a, parts.b)
    weighted = jnp.where(parts.a > 0.5, parts.weight * parts.scale * shortfalls, 0)
    by_mixture = jnp.sum(weighted, axis=0)

    # Otherwise it is the twin-t's, plus phi times an odd part.
    beyond = jnp.exp(_log_odd_tail(x, df) - log_p)
    whole_half = jnp.exp(_log_odd_tail(jnp.zeros_like(df), df) - log_p)
    odd = jnp.where(jnp.isinf(df), 0, jnp.where(x < 0, beyond, 2 * whole_half - beyond))
    return jnp.where(use_mixture, by_mixture, twint.declaration.shortfall(x, log_p, df) + phi * odd)


class _Nodes(NamedTuple):
    """A quadrature rule for |X| under the twin-t, on a leading axis."""

    log_x: Array
    logit: Array
    log_probability: Array


def _nodes(df: Array) -> _Nodes:
    log_w, weight = line_rule(jnp.zeros_like(df), jnp.ones_like(df))
    law = twint.radial_law(1, df[None])
    point = law.locate_log(log_w)
    log_x = (log_w + LOG2) / 2
    far = point.t > ASINH_IS_A_LOG
    return _Nodes(
        log_x=log_x,
        logit=jnp.where(far, 4 * point.t + 2 * LOG2, _logit(jnp.exp(log_x), df[None])),
        log_probability=log(weight) + log_w / 2 + law.log_height(point),
    )


def _mean(df: Array, phi: Array) -> Array:
    """phi f(0) df / 8 times the sum of B(u, 3/2) at two values of u, where f is the twin-t's."""
    u = (df[None] + leading_axis((-1.0, 3.0), df)) / 8
    rise = jnp.sqrt(u) * jnp.exp(log_gamma_ratio(1 / u, 0.5))  # Gamma(u + 1/2) / Gamma(u)
    total = math.gamma(1.5) * jnp.sum(df[None] / 8 / (u + 0.5) / rise, axis=0)
    law = twint.radial_law(1, df)
    peak = jnp.exp(-log_normaliser(law.eps, law.c) - law.log_volume())
    return jnp.where(jnp.isinf(df), 0, phi * peak * total)


def _moment(order: int, df: Array, phi: Array) -> Array:
    if order == 1:
        return _mean(df, phi)
    if order % 2 == 0:
        return twint.declaration.moment(order, df)
    # An odd moment is phi times that of phi = 1, which is a rescaled Jones-Faddy law.
    nodes = _nodes(df)
    terms = jnp.exp(nodes.log_probability + order * nodes.log_x)
    by_rule = jnp.sum(jnp.where(terms > 0, terms * jnp.tanh(nodes.logit / 2), 0), axis=0)
    (unscaled,) = jones_faddy.exact_moments([order], df / 2 + 4, df / 2)
    exact = unscaled * (df / (df + 4)) ** (order / 2)
    return phi * jnp.where(df > order + 2, by_rule, exact)


def mode(df: Array, phi: Array) -> Array:
    power = (df + 1) / 8  # the twin-t's kernel is (4 p (1 - p))^power
    tilt = phi / (power + jnp.sqrt(power * power + phi * phi * (2 * power + 1)))  # 2 p - 1
    return jnp.where(jnp.isinf(df), 0, from_logit(2 * jnp.arctanh(tilt), df))


def _entropy(df: Array, phi: Array) -> Array:
    nodes = _nodes(df)
    log_tilts = [_log_tilt(side * nodes.logit, phi[None]) for side in (1, -1)]
    loss = sum(jnp.exp(nodes.log_probability + log_tilt) * log_tilt for log_tilt in log_tilts) / 2
    loss = jnp.where(jnp.exp(nodes.log_probability) > 0, loss, 0)
    return twint.entropy(df) - jnp.sum(loss, axis=0)


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array, phi: Array) -> Array:
    flip_key, twin_key = jax.random.split(key)
    x = twint.draw(twin_key, shape, by_rejection, df)
    tilt = jnp.sqrt(-jnp.expm1(-4 * jnp.arcsinh(x / df * x)))  # |2 p - 1|
    keep = 2 * open_uniform(flip_key, shape, df.dtype) <= 1 + phi * jnp.sign(x) * tilt
    return jnp.where(keep, x, -x)


declaration = Univariate(
    name="azzalini",
    shapes=(DF, Shape("phi", Domain(low=-1.0, high=1.0))),
    log_pdf=log_pdf,
    log_cdf=_log_cdf,
    log_cdf_betainc=_log_cdf_betainc,
    mirror=lambda df, phi: (df, -phi),
    quantile=_quantile,
    shortfall=_shortfall,
    tail_indices=_tail_indices,
    moment=_moment,
    mode=mode,
    entropy=_entropy,
    draw=_draw,
)
