"""The twin-t distribution, with shape `df`: nearly normal in the body, with a t's power tails."""

import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import log, log1p, refine_asinh
from twint_jax.stats import _symmetric
from twint_jax.stats._family import DF
from twint_jax.stats._functions import Published, publish
from twint_jax.stats._radial import RadialLaw, finite_eps
from twint_jax.stats._samplers import cos_turn, open_uniform, rejection, student_t


def _law(dim: int, df: Array) -> RadialLaw:
    return RadialLaw(2 / df, None, dim)


def _propose_from_t(key: Array, shape: tuple[int, ...], df: Array) -> tuple[Array, Array]:
    """The paper's proposal, accepted with the ratio of the two kernels."""
    u = open_uniform(key, (3, *shape), df.dtype)
    x = student_t(u[0], u[1], df)
    s = jnp.minimum(x * x / df, 1e18)
    log_ratio = log1p(s) - refine_asinh(s, log(s + jnp.sqrt(1 + s * s)))
    return x, log(u[2]) <= (df + 1) / 2 * log_ratio


def _draw(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array) -> Array:
    a = 0.5 / finite_eps(2 / df)
    if by_rejection:
        return rejection(key, shape, _propose_from_t, 4 * a)
    # Each beta in q's mixture has second shape 1/2, and so a polar form like the t's.
    u, share = open_uniform(key, (2, *shape), df.dtype), a / (2 * a + 0.5)
    second = u[1] < share  # where u lies within its part is a fresh uniform
    turn = jnp.where(second, u[1] * (1 / share), (1 - u[1]) * (1 / (1 - share)))
    k = -log(u[0]) * jnp.where(second, 1 / (a + 1), 1 / a)
    cosine, rest = cos_turn(turn), -jnp.expm1(-k)
    size = jnp.sqrt(2 * a * rest / jnp.sqrt(jnp.exp(-k) + rest * cosine**2))
    return jnp.where(cosine == 0, 0, cosine * size * jnp.exp(k / 4))


_family = _symmetric.declare("twint", (DF,), _law, _draw)

__all__ = publish(_family, globals())
__getattr__: Published
