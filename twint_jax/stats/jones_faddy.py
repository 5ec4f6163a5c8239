"""The Jones-Faddy twin-t, with shapes `a` and `b`.

The left tail has index 2a and the right 2b, so a > b skews to the right. a = b is the twin-t
with df = a + b. `a = b = inf` is the normal; one infinite shape alone has no distribution.
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
from jax import Array

from twint_jax.special._arrays import leading_axis
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.special._gamma import log_beta, log_beta_ratio, log_gamma_ratio
from twint_jax.special._incomplete_beta import (
    jax_betainc,
    log_beta_kernel,
    log_beta_tails,
    log_partial_beta,
)
from twint_jax.stats import twint
from twint_jax.stats._family import Formula, Shape, Univariate
from twint_jax.stats._functions import Published, publish
from twint_jax.stats._moments import central_from_raw
from twint_jax.stats._quadrature import line_rule
from twint_jax.stats._roots import invert_log_cdf
from twint_jax.stats._samplers import beta_logit, open_uniform
from twint_jax.stats._skewing import from_logit, logit_and_t

# p has the density of Beta(a/4, b/4) times (sqrt(p) + sqrt(1-p))^3: a mixture of four betas,
# whose first shapes are a/4 plus these, and whose second are b/4 plus 3/2 less these.
_STEPS = (1.5, 1.0, 0.5, 0.0)


def _components(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Both shapes and the log weight of each beta on a leading axis, and the log normaliser."""
    a4, b4 = jnp.broadcast_arrays(a / 4, b / 4)
    shapes = jnp.stack([a4, b4, a4 + b4])
    rise = jnp.sqrt(shapes) * jnp.exp(log_gamma_ratio(1 / shapes, 0.5))  # Gamma(x + 1/2) / Gamma(x)
    weights = [rise[0] * (a4 + 0.5), 3 * a4 * rise[1], 3 * b4 * rise[0], rise[1] * (b4 + 0.5)]
    total, step = sum(weights[1:], start=weights[0]), leading_axis(_STEPS, a, b)
    log_w, log_total = (
        log(jnp.stack(weights) / total[None]),
        log(total / (shapes[2] + 0.5) / rise[2]),
    )
    return a4[None] + step, b4[None] + 1.5 - step, log_w, log_total


def _log_constant(a: Array, b: Array) -> Array:
    return 3.5 * LOG2 - jnp.log(a + b) / 2 - _components(a, b)[3]


def _log_pdf_at(logit: Array, t: Array, a: Array, b: Array) -> Array:
    return log_beta_kernel(a / 4, b / 4, logit) - t / 2 + _log_constant(a, b)


def _log_pdf(x: Array, a: Array, b: Array) -> Array:
    return _log_pdf_at(*logit_and_t(x, a + b), a, b)


def _log_cdf(x: Array, a: Array, b: Array) -> Array:
    first, second, log_w, _ = _components(a, b)
    tails = log_beta_tails(first, second, logit_and_t(x, a + b)[0][None])
    lower, upper = (jsp.logsumexp(log_w + tail, axis=0) for tail in tails)
    return jnp.where(lower < upper, lower, log1p(-jnp.exp(upper)))


def _log_cdf_betainc(x: Array, a: Array, b: Array) -> Array:
    first, second, log_w, _ = _components(a, b)
    logit = logit_and_t(x, a + b)[0]
    left = logit < jnp.log((a + 4) / (b + 4))
    p = jax.nn.sigmoid(jnp.where(left, logit, -logit))[None]
    first, second = jnp.where(left[None], first, second), jnp.where(left[None], second, first)
    tail = jnp.sum(jnp.exp(log_w) * jax_betainc(first, second, p), axis=0)
    return jnp.where(p[0] > 0, jnp.where(left, log(tail), log1p(-tail)), jnp.nan)


def _centre_and_width(a: Array, b: Array) -> tuple[Array, Array]:
    """Where the density of logit(p) bends, and over what distance."""
    return jnp.log((a + 4) / (b + 4)), 2 * jnp.sqrt(1 / (a + 4) + 1 / (b + 4))


def _quantile(p: Array, log_p: Array, a: Array, b: Array) -> Array:
    centre, width = _centre_and_width(a, b)
    depth = jnp.maximum(-log_p - LOG2, 0)
    start = from_logit(centre - width * jnp.sqrt(depth) - 4 * depth / a, a + b)
    return jnp.where(
        (a == b) & (p == 0.5), 0, invert_log_cdf(_log_cdf, _log_pdf, log_p, start, a, b)
    )


def _shortfall(x: Array, log_p: Array, a: Array, b: Array) -> Array:
    # x times the density brings (sqrt(p) - sqrt(r)) (sqrt(p) + sqrt(r))^3: four signed terms.
    logit = logit_and_t(x, a + b)[0][None]
    step_a = leading_axis((1.0, 1.5, 0.5, 0.0), x, a, b)
    step_b = leading_axis((0.0, 0.5, 1.5, 1.0), x, a, b)
    parts = log_partial_beta(a[None] / 4 - 0.125 + step_a, b[None] / 4 - 0.125 + step_b, logit)
    constant = jnp.log(a + b) / 2 - 0.75 * LOG2 - log_beta(a / 4, b / 4) - _components(a, b)[3]
    signs = leading_axis((1.0, 2.0, -2.0, -1.0), x, a, b)
    return jnp.sum(signs * jnp.exp(parts + (constant - log_p)[None]), axis=0)


def _exact_moment(order: int, a: Array, b: Array) -> Array:
    counts = [
        sum(math.comb(3, i) * math.comb(order, j - i) * (-1) ** (order - j + i) for i in range(4)
            if j >= i)
        for j in range(order + 4)
    ]  # fmt: skip
    step = leading_axis(range(order + 4), a, b) / 2 - order / 8
    log_terms = log_beta_ratio(a[None] / 4, b[None] / 4, step, 1.5 + order / 4 - step)
    constant = order * (jnp.log(a + b) / 2 - 0.75 * LOG2) - _components(a, b)[3]
    return jnp.sum(leading_axis(counts, a, b) * jnp.exp(log_terms + constant[None]), axis=0)


def _nodes(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Values of logit(p) on a leading axis, their t, and their probabilities."""
    logit, weight = line_rule(*_centre_and_width(a, b))
    t = (jnp.logaddexp(logit / 2, -logit / 2) - LOG2) / 2
    log_density = log_beta_kernel(a[None] / 4, b[None] / 4, logit)
    mass = weight * jnp.exp(log_density + 1.5 * log1p(jnp.exp(-2 * t)))
    return logit, t, mass / jnp.sum(mass, axis=0, keepdims=True)


def _moment(order: int, a: Array, b: Array, central: bool = False) -> Array:
    logit, _, mass = _nodes(a, b)
    x = jnp.where(mass > 0, from_logit(logit, (a + b)[None]), 0)
    centred = x - jnp.sum(mass * x, axis=0, keepdims=True) if central else x
    exact = _exact_moment(order, a, b)
    if central:
        exact = central_from_raw(order, lambda k: _exact_moment(k, a, b))
    # The finite sum alternates, and cancels once both tails are light; the rule is exact there.
    return jnp.where(jnp.minimum(a, b) > order + 1, jnp.sum(mass * centred**order, axis=0), exact)


def _mode(a: Array, b: Array) -> Array:
    return from_logit(log1p((a - b) / (b + 0.5)), a + b)


def _entropy(a: Array, b: Array) -> Array:
    logit, t, mass = _nodes(a, b)
    return -jnp.sum(mass * _log_pdf_at(logit, t, a[None], b[None]), axis=0)


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, a: Array, b: Array) -> Array:
    if by_rejection:
        logit = beta_logit(key, shape, a / 4, b / 4, lambda v: (0.5 + 0.5 / jnp.cosh(v / 2)) ** 1.5)
    else:
        pick, key = jax.random.split(key)
        edges = jnp.cumsum(jnp.exp(_components(a, b)[2]), axis=0)
        u = open_uniform(pick, shape, a.dtype)
        step = sum((u <= edge).astype(a.dtype) for edge in edges[:3]) / 2
        logit = beta_logit(key, shape, a / 4 + step, b / 4 + 1.5 - step)
    return from_logit(logit, a + b)


def _draw_normal(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array) -> Array:
    # An element takes this draw or the other, never both, so the two may share a key.
    return jax.random.normal(jax.random.clone(key), shape, df.dtype)


def _or_normal(formula: Formula, normal: Formula) -> Formula:
    def either(*args: Array) -> Array:
        *rest, a, b = args
        limit = jnp.isinf(a)
        finite = formula(*rest, jnp.where(limit, 1, a), jnp.where(limit, 1, b))
        return jnp.where(limit, normal(*rest, jnp.full((1,) * a.ndim, jnp.inf, a.dtype)), finite)

    return either


_limit = twint._family
_family = Univariate(
    name="jones_faddy",
    shapes=(Shape("a", allows_inf=True), Shape("b", allows_inf=True)),
    consistent=lambda a, b: (a == math.inf) == (b == math.inf),
    log_pdf=_or_normal(_log_pdf, _limit.log_pdf),
    log_cdf=_or_normal(_log_cdf, _limit.log_cdf),
    log_cdf_betainc=_or_normal(_log_cdf_betainc, lambda x, df: jsp.log_ndtr(x)),
    mirror=lambda a, b: (b, a),
    quantile=_or_normal(_quantile, _limit.quantile),
    shortfall=_or_normal(_shortfall, _limit.shortfall),
    tail_indices=lambda a, b: (2 * a, 2 * b),
    moment=_or_normal(_moment, _limit.moment),
    central_moment=_or_normal(lambda k, a, b: _moment(k, a, b, central=True), _limit.moment),
    mode=_or_normal(_mode, _limit.mode),
    entropy=_or_normal(_entropy, _limit.entropy),
    draw=_or_normal(_draw, _draw_normal),
)

__all__ = publish(_family, globals())
__getattr__: Published
