"""A radial law on the line: the formulas behind the twin-t and the generalised twin-t."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Scalar
from twint_jax.special._elementary import LOG2, log, log1p
from twint_jax.stats._family import Shape, Univariate
from twint_jax.stats._formulas.radial import RadialLaw, RadialPoint, tail_ratio


def log_cdf(law: RadialLaw, x: Array, stretch: Scalar = 1.0) -> Array:
    """log F(stretch x). The centre is x times a smooth function, so its derivatives are exact."""
    point = law.locate(x, stretch * stretch)
    outer, ratio = tail_ratio(point.w, law.eps, law.c)
    log_height = law.log_height(point) + law.c * law.log_factor
    log_tail = log(jnp.abs(x)) + log_height + log(stretch * ratio / 2)
    # One exp and one log serve both branches: the tail if `outer`, and otherwise the centre.
    mass = jnp.exp(jnp.where(outer, log_tail, log_height))
    log_change = log1p(jnp.where(outer, -mass, x * stretch * ratio * mass))
    return jnp.where(outer, jnp.where(x < 0, log_tail, log_change), log_change - LOG2)


def log_cdf_betainc(law: RadialLaw, x: Array, stretch: Scalar = 1.0) -> Array:
    tail = law.tails_betainc(law.locate(x, stretch * stretch)).outer / 2
    return jnp.where(x < 0, log(tail), log1p(-tail))


def quantile(law: RadialLaw, p: Array, log_p: Array) -> Array:
    """The quantile for p <= 1/2. Near the centre it solves for the mass between x and -x."""
    outer = p < 0.25
    at_centre = p >= 0.5
    log_tail = jnp.where(outer, log_p + LOG2, log(jnp.where(at_centre, 0.5, 1 - 2 * p)))
    return jnp.where(at_centre, 0, -law.quantile(log_tail, outer))


def rough_quantile(law: RadialLaw, log_p: Array) -> Array:
    """A start for the quantile at p <= 1/2 of a family whose left tail is like this one's."""
    return -law.distance(law.guess_log_w(log_p + LOG2, outer=True))


def log_tail_mean(law: RadialLaw, x: Array) -> Array:
    """log E[X; X > |x|]."""
    tilted, shrink, log_mean = law.tilted(1)
    untilted = law.locate(x)
    point = RadialPoint(w=untilted.w * shrink, t=untilted.t)
    outer, ratio = tail_ratio(point.w, tilted.eps, tilted.c)
    log_rest = tilted.log_height(point) + tilted.c * (log(shrink) + law.log_factor) + log(ratio)
    by_complement = log1p(-x * x * jnp.exp(log_rest))
    return log_mean - LOG2 + jnp.where(outer, 2 * log(jnp.abs(x)) + log_rest, by_complement)


def declare(
    name: str, shapes: tuple[Shape, ...], radial_law: Callable[..., RadialLaw]
) -> Univariate:
    """The symmetric family whose |X| follows `radial_law(1, *shapes)`."""
    law = functools.partial(radial_law, 1)

    def draw(key: Array, shape: tuple[int, ...], by_rejection: bool, *shapes: Array) -> Array:
        sign_key, distance_key = jax.random.split(key)
        sign = jax.random.rademacher(sign_key, shape, shapes[0].dtype)
        return sign * law(*shapes).draw(distance_key, shape, by_rejection)

    def zero(*shapes: Array) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(*(value.shape for value in shapes)), shapes[0].dtype)

    def shortfall(x: Array, log_p: Array, *shapes: Array) -> Array:
        return -jnp.exp(log_tail_mean(law(*shapes), x) - log_p)

    def moment(order: int, *shapes: Array) -> Array:
        return zero(*shapes) if order % 2 else law(*shapes).moment(order)

    return Univariate(
        name=name,
        shapes=shapes,
        log_pdf=lambda x, *shapes: law(*shapes).log_density(x),
        log_cdf=lambda x, *shapes: log_cdf(law(*shapes), x),
        log_cdf_betainc=lambda x, *shapes: log_cdf_betainc(law(*shapes), x),
        mirror=lambda *shapes: shapes,
        quantile=lambda p, log_p, *shapes: quantile(law(*shapes), p, log_p),
        shortfall=shortfall,
        tail_indices=lambda *shapes: (law(*shapes).tail_index,) * 2,
        moment=moment,
        mode=zero,
        is_symmetric=True,
        entropy=lambda *shapes: law(*shapes).entropy(),
        draw=draw,
    )
