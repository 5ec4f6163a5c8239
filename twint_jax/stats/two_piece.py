"""The two-piece twin-t, with shapes `df` and `gamma`.

The right half is a twin-t stretched by gamma, and the left half one shrunk by it, so loc is the
mode and gamma > 1 skews to the right. Second derivatives at loc are those of the right half.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import LOG2, log1p
from twint_jax.stats import _symmetric, twint
from twint_jax.stats._family import DF, Shape, Univariate
from twint_jax.stats._functions import Published, publish
from twint_jax.stats._samplers import open_uniform


def _left_mass(gamma: Array) -> Array:
    return 1 / (1 + gamma * gamma)


def _stretch(x: Array, gamma: Array) -> Array:
    return jnp.where(x < 0, gamma, 1 / gamma)


def _log_pdf(x: Array, df: Array, gamma: Array) -> Array:
    return twint._law(1, df).log_density(x, _stretch(x, gamma) ** 2) - _log_width(gamma)


def _log_width(gamma: Array) -> Array:
    return jnp.log((gamma + 1 / gamma) / 2)


def _from_halves(half_log_cdf: Callable[..., Array]) -> Callable[..., Array]:
    def log_cdf(x: Array, df: Array, gamma: Array) -> Array:
        tail = half_log_cdf(twint._law(1, df), jnp.where(x < 0, x, -x), _stretch(x, gamma))
        right = log1p(-2 * _left_mass(1 / gamma) * jnp.exp(tail))
        return jnp.where(x < 0, tail + jnp.log(2 * _left_mass(gamma)), right)

    return log_cdf


def _quantile(p: Array, log_p: Array, df: Array, gamma: Array) -> Array:
    left_mass = _left_mass(gamma)
    left = p <= left_mass
    half = jnp.where(left, p / left_mass, (1 - p) / _left_mass(1 / gamma)) / 2
    log_half = jnp.where(left, log_p - jnp.log(left_mass) - LOG2, jnp.log(half))
    x = _symmetric.quantile(twint._law(1, df), half, log_half)
    return x * jnp.where(left, 1 / gamma, -gamma)


def _shortfall(x: Array, log_p: Array, df: Array, gamma: Array) -> Array:
    stretch = _stretch(x, gamma)
    log_tail = _symmetric.log_tail_mean(twint._law(1, df), x * stretch)
    beyond = jnp.exp(log_tail - _log_width(gamma) - log_p) / stretch**2
    return jnp.where(x < 0, 0, _moment(1, df, gamma) * jnp.exp(-log_p)) - beyond


def _moment(order: int, df: Array, gamma: Array) -> Array:
    sides = (gamma ** (order + 1) - (-1 / gamma) ** (order + 1)) / (gamma + 1 / gamma)
    return twint._law(1, df).moment(order) * sides


def _draw(key: Array, shape: tuple[int, ...], thin: bool, df: Array, gamma: Array) -> Array:
    side, key = jax.random.split(key)
    left = open_uniform(side, shape, df.dtype) <= _left_mass(gamma)
    return jnp.abs(twint._draw(key, shape, thin, df)) * jnp.where(left, -1 / gamma, gamma)


_family = Univariate(
    name="two_piece",
    shapes=(DF, Shape("gamma")),
    log_pdf=_log_pdf,
    log_cdf=_from_halves(_symmetric.log_cdf),
    log_cdf_betainc=_from_halves(_symmetric.log_cdf_betainc),
    mirror=lambda df, gamma: (df, 1 / gamma),
    quantile=_quantile,
    shortfall=_shortfall,
    tail_indices=lambda df, gamma: (df, df),
    moment=_moment,
    mode=twint._family.mode,
    entropy=lambda df, gamma: twint._family.entropy(df) + _log_width(gamma),
    draw=_draw,
)

__all__ = publish(_family, globals())
__getattr__: Published
