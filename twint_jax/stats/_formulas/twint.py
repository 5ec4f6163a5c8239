"""The twin-t: the radial law with W = x^2 / 2, and two samplers of its own."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import log, log1p, refine_asinh
from twint_jax.stats._family import DF
from twint_jax.stats._formulas import symmetric
from twint_jax.stats._formulas.radial import ASINH_IS_A_LOG, RadialLaw, finite_eps, tail_ratio
from twint_jax.stats._samplers import cos_turn, open_uniform, rejection, student_t

_LARGEST_SQUARE = 1e18  # the ratio of the kernels is constant by here, and its square fits float32
_LIFT = 10.0  # e-folds, so that a height does not underflow before a tail that is not yet far


def radial_law(dim: int, df: Array) -> RadialLaw:
    return RadialLaw(eps=2 / df, beta=None, dim=dim)


def propose_from_t(key: Array, shape: tuple[int, ...], df: Array) -> tuple[Array, Array]:
    """The paper's proposal, accepted with the ratio of the two kernels."""
    uniforms = open_uniform(key, (3, *shape), df.dtype)
    x = student_t(uniforms[0], uniforms[1], df)
    square = jnp.minimum(x * x / df, _LARGEST_SQUARE)
    asinh = refine_asinh(square, log(square + jnp.sqrt(1 + square * square)))
    log_ratio = (df + 1) / 2 * (log1p(square) - asinh)
    return x, log(uniforms[2]) <= log_ratio


def draw(key: Array, shape: tuple[int, ...], by_rejection: bool, df: Array) -> Array:
    a = 0.5 / finite_eps(2 / df)  # df / 4
    if by_rejection:
        return rejection(key, shape, propose_from_t, 4 * a)
    # q is a mixture of Beta(a, 1/2) and Beta(a + 1, 1/2), each with a polar form like the t's.
    radius_uniform, angle_uniform = open_uniform(key, (2, *shape), df.dtype)
    second_share = a / (2 * a + 0.5)
    is_second = angle_uniform < second_share
    # Where that uniform lies within its part of the mixture is a fresh uniform.
    within_second = angle_uniform * (1 / second_share)
    within_first = (1 - angle_uniform) * (1 / (1 - second_share))
    cosine = cos_turn(jnp.where(is_second, within_second, within_first))
    exponential = -log(radius_uniform) * jnp.where(is_second, 1 / (a + 1), 1 / a)
    rest = -jnp.expm1(-exponential)
    size = jnp.sqrt(2 * a * rest / jnp.sqrt(jnp.exp(-exponential) + rest * cosine**2))
    return jnp.where(cosine == 0, 0, cosine * size * jnp.exp(exponential / 4))


def entropy(df: Array) -> Array:
    return radial_law(1, df).entropy()


def _cdf(x: Array, df: Array) -> Array:
    """The cdf with one log and one exp, where the log cdf takes three and two."""
    law = radial_law(1, df)
    point = law.locate(x)
    outer, ratio = tail_ratio(point.w, law.eps, law.c)
    log_height = law.log_height(point) + law.c * law.log_factor
    # Far out the height underflows before the tail does, so there |x| joins it in the exponent.
    is_far = point.t > ASINH_IS_A_LOG
    log_size = jnp.where(is_far, (point.t - log(law.eps)) / 2, 0)
    size = jnp.where(is_far, jnp.sign(x), x)
    lift = jnp.where(outer, _LIFT, 0)
    mass = jnp.exp(log_height + log_size + lift) * (size * ratio)
    tail = mass * (math.exp(-_LIFT) / 2)
    return jnp.where(outer, jnp.where(x < 0, -tail, 1 - tail), 0.5 + mass / 2)


declaration = dataclasses.replace(
    symmetric.declare("twint", (DF,), radial_law), cdf=_cdf, draw=draw
)
