"""A radial law on the line: the formulas behind the twin-t and the generalised twin-t."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.stats._family import Formula, Shape, Univariate
from twint_jax.stats._radial import Point, RadialLaw, tail_ratio


def log_cdf(law: RadialLaw, x: Array, stretch: Any = 1.0) -> Array:
    """log F(stretch x). The centre is x times a smooth function, so its derivatives are exact."""
    point = law.locate(x, stretch * stretch)
    outer, ratio = tail_ratio(point.w, law.eps, law.c)
    log_height = law.log_height(point) + law.c * law.log_factor
    log_tail = log(jnp.abs(x)) + log_height + log(stretch * ratio / 2)
    mass = jnp.exp(jnp.where(outer, log_tail, log_height))
    change = log1p(jnp.where(outer, -mass, x * stretch * ratio * mass))
    return jnp.where(outer, jnp.where(x < 0, log_tail, change), change - LOG2)


def log_cdf_betainc(law: RadialLaw, x: Array, stretch: Any = 1.0) -> Array:
    tail = law.tails_betainc(law.locate(x, stretch * stretch))[1] / 2
    return jnp.where(x < 0, log(tail), log1p(-tail))


def quantile(law: RadialLaw, p: Array, log_p: Array) -> Array:
    """The quantile for p <= 1/2. Near the centre it solves for the mass between x and -x."""
    outer, centre = p < 0.25, p >= 0.5
    log_tail = jnp.where(outer, log_p + LOG2, log(jnp.where(centre, 0.5, 1 - 2 * p)))
    return jnp.where(centre, 0, -law.quantile(log_tail, outer))


def log_tail_mean(law: RadialLaw, x: Array) -> Array:
    """log E[X; X > |x|]."""
    tilted, shrink, log_mean = law.tilted(1)
    w, t = law.locate(x)
    point = Point(w * shrink, t)
    outer, ratio = tail_ratio(point.w, tilted.eps, tilted.c)
    log_rest = tilted.log_height(point) + tilted.c * (log(shrink) + law.log_factor) + log(ratio)
    inner = log1p(-x * x * jnp.exp(log_rest))
    return log_mean - LOG2 + jnp.where(outer, 2 * log(jnp.abs(x)) + log_rest, inner)


def declare(
    name: str,
    shapes: tuple[Shape, ...],
    law: Callable[..., RadialLaw],
    draw: Formula | None = None,
) -> Univariate:
    """The symmetric family whose |X| follows `law(1, *shapes)`."""

    def signed_distance(key: Array, shape: tuple[int, ...], thin: bool, *s: Array) -> Array:
        side, key = jax.random.split(key)
        return jax.random.rademacher(side, shape, s[0].dtype) * law(1, *s).draw(key, shape, thin)

    def zero(*s: Array) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(*(value.shape for value in s)), s[0].dtype)

    return Univariate(
        name=name,
        shapes=shapes,
        log_pdf=lambda x, *s: law(1, *s).log_density(x),
        log_cdf=lambda x, *s: log_cdf(law(1, *s), x),
        log_cdf_betainc=lambda x, *s: log_cdf_betainc(law(1, *s), x),
        mirror=lambda *s: s,
        quantile=lambda p, log_p, *s: quantile(law(1, *s), p, log_p),
        shortfall=lambda x, log_p, *s: -jnp.exp(log_tail_mean(law(1, *s), x) - log_p),
        tail_indices=lambda *s: (law(1, *s).tail_index,) * 2,
        moment=lambda order, *s: zero(*s) if order % 2 else law(1, *s).moment(order),
        mode=zero,
        entropy=lambda *s: law(1, *s).entropy(),
        draw=draw or signed_distance,
    )
