"""The two-piece twin-t: each half is a twin-t's, in a scale of its own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import LOG2, log1p
from twint_jax.stats._family import DF, POSITIVE, Shape, Univariate
from twint_jax.stats._formulas import symmetric, twint
from twint_jax.stats._formulas.radial import RadialLaw
from twint_jax.stats._samplers import open_uniform


def _left_mass(gamma: Array) -> Array:
    return 1 / (1 + gamma * gamma)


def _right_mass(gamma: Array) -> Array:
    return _left_mass(1 / gamma)


def _stretch(x: Array, gamma: Array) -> Array:
    """The factor that takes x to the twin-t's own axis."""
    return jnp.where(x < 0, gamma, 1 / gamma)


def _log_mean_width(gamma: Array) -> Array:
    return jnp.log((gamma + 1 / gamma) / 2)


def _log_pdf(x: Array, df: Array, gamma: Array) -> Array:
    return twint.radial_law(1, df).log_density(x, _stretch(x, gamma) ** 2) - _log_mean_width(gamma)


def _log_cdf(
    symmetric_log_cdf: Callable[[RadialLaw, Array, Array], Array], x: Array, df: Array, gamma: Array
) -> Array:
    leftward = jnp.where(x < 0, x, -x)
    log_tail = symmetric_log_cdf(twint.radial_law(1, df), leftward, _stretch(x, gamma))
    on_the_left = log_tail + jnp.log(2 * _left_mass(gamma))
    on_the_right = log1p(-2 * _right_mass(gamma) * jnp.exp(log_tail))
    return jnp.where(x < 0, on_the_left, on_the_right)


def _quantile(p: Array, log_p: Array, df: Array, gamma: Array) -> Array:
    left_mass = _left_mass(gamma)
    left = p <= left_mass
    tail = jnp.where(left, p / left_mass, (1 - p) / _right_mass(gamma)) / 2
    log_tail = jnp.where(left, log_p - jnp.log(left_mass) - LOG2, jnp.log(tail))
    x = symmetric.quantile(twint.radial_law(1, df), tail, log_tail)
    return x * jnp.where(left, 1 / gamma, -gamma)


def _shortfall(x: Array, log_p: Array, df: Array, gamma: Array) -> Array:
    stretch = _stretch(x, gamma)
    log_tail_mean = symmetric.log_tail_mean(twint.radial_law(1, df), x * stretch)
    beyond = jnp.exp(log_tail_mean - _log_mean_width(gamma) - log_p) / stretch**2
    return jnp.where(x < 0, 0, _moment(1, df, gamma) * jnp.exp(-log_p)) - beyond


def _moment(order: int, df: Array, gamma: Array) -> Array:
    sides = (gamma ** (order + 1) - (-1 / gamma) ** (order + 1)) / (gamma + 1 / gamma)
    return twint.radial_law(1, df).moment(order) * sides


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array, gamma: Array) -> Array:
    side_key, distance_key = jax.random.split(key)
    left = open_uniform(side_key, shape, df.dtype) <= _left_mass(gamma)
    distance = jnp.abs(twint.draw(distance_key, shape, by_rejection, df))
    return distance * jnp.where(left, -1 / gamma, gamma)


declaration = Univariate(
    name="two_piece",
    shapes=(DF, Shape("gamma", POSITIVE)),
    log_pdf=_log_pdf,
    log_cdf=functools.partial(_log_cdf, symmetric.log_cdf),
    log_cdf_betainc=functools.partial(_log_cdf, symmetric.log_cdf_betainc),
    mirror=lambda df, gamma: (df, 1 / gamma),
    quantile=_quantile,
    shortfall=_shortfall,
    tail_indices=lambda df, gamma: (df, df),
    moment=_moment,
    mode=twint.declaration.mode,
    entropy=lambda df, gamma: twint.entropy(df) + _log_mean_width(gamma),
    draw=_draw,
)
