"""The Student t, declared like our own families so that fits of both can be compared."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import LOG2, at_most, log, log1p_ratio
from twint_jax.special._gamma import HALF_LOG_2PI, log_gamma_ratio
from twint_jax.special._incomplete_beta import smaller_side
from twint_jax.stats._family import DF, Univariate
from twint_jax.stats._formulas import symmetric, twint
from twint_jax.stats._formulas.radial import finite_eps
from twint_jax.stats._roots import invert_log_cdf
from twint_jax.stats._samplers import open_uniform, student_t

_ONE_IS_LOST = 1e18  # 1 + s is s beyond this, in either precision


def log_constant(inverse_df: Array) -> Array:
    """The log density of the t at 0."""
    return log_gamma_ratio(2 * inverse_df, 0.5) - HALF_LOG_2PI


def _log1p_square(x: Array, df: Array) -> Array:
    """log(1 + x^2 / df), where the square may overflow."""
    square = x / df * x
    far = 2 * log(jnp.abs(x)) - jnp.log(df)
    return jnp.where(square > _ONE_IS_LOST, far, jnp.log1p(square))


def _log_pdf(x: Array, df: Array) -> Array:
    square = x / df * x
    near = (1 + 1 / df) * x * x * log1p_ratio(square)
    far = (df + 1) * _log1p_square(x, df)
    return log_constant(1 / df) - jnp.where(square < 1, near, far) / 2


def _log_cdf(x: Array, df: Array) -> Array:
    half_df = 1 / finite_eps(2 / df)
    square = at_most(x / (2 * half_df) * x, by_precision(x, 1e30, 1e10))
    outer, fraction = smaller_side(
        half_df, jnp.full_like(half_df, 0.5), 1 / (1 + square), square / (1 + square)
    )
    log_mass_over_x = _log_pdf(x, df) + log(fraction / 2)
    log_tail = log(jnp.abs(x)) + log_mass_over_x
    from_tail = jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
    from_centre = jnp.log1p(2 * x * jnp.exp(log_mass_over_x)) - LOG2
    return jnp.where(outer, from_tail, from_centre)


def _quantile(p: Array, log_p: Array, df: Array) -> Array:
    start = symmetric.rough_quantile(twint.radial_law(1, df), log_p)
    return jnp.where(p == 0.5, 0, invert_log_cdf(_log_cdf, _log_pdf, log_p, start, df))


def _shortfall(x: Array, log_p: Array, df: Array) -> Array:
    return -jnp.exp(_log_pdf(x, df) + _log1p_square(x, df) - log_p) / (1 - 1 / df)


def _moment(order: int, df: Array) -> Array:
    factors = ((2 * k - 1) / (1 - 2 * k / df) for k in range(1, order // 2 + 1))
    return math.prod(factors, start=jnp.full_like(df, 1 - order % 2))


def _entropy(df: Array) -> Array:
    constant, slope = jax.jvp(log_constant, (1 / df,), (1 / df,))
    return (1 + 1 / df) * (0.5 - slope) - constant


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array) -> Array:
    uniforms = open_uniform(key, (2, *shape), df.dtype)
    return student_t(uniforms[0], uniforms[1], 1 / finite_eps(1 / df))


declaration = Univariate(
    name="t",
    shapes=(DF,),
    log_pdf=_log_pdf,
    log_cdf=_log_cdf,
    mirror=lambda df: (df,),
    quantile=_quantile,
    shortfall=_shortfall,
    tail_indices=lambda df: (df, df),
    moment=_moment,
    mode=jnp.zeros_like,
    is_symmetric=True,
    entropy=_entropy,
    draw=_draw,
)
