"""The normal, for fits to be compared with. Its far tails come from the twin-t at df = inf."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Formula
from twint_jax.special._gamma import HALF_LOG_2PI
from twint_jax.stats._family import Univariate
from twint_jax.stats._formulas import twint


def _at_infinite_df(formula: Formula) -> Formula:
    def limit(first: Array, *others: Array) -> Array:
        return formula(first, *others, jnp.full((1,) * first.ndim, jnp.inf, first.dtype))

    return limit


def _moment(order: int) -> Array:
    return jnp.asarray(0.0 if order % 2 else float(math.prod(range(1, order, 2))))


declaration = Univariate(
    name="normal",
    shapes=(),
    log_pdf=lambda x: -x * x / 2 - HALF_LOG_2PI,
    log_cdf=_at_infinite_df(twint.declaration.log_cdf),
    mirror=lambda: (),
    quantile=_at_infinite_df(twint.declaration.quantile),
    shortfall=_at_infinite_df(twint.declaration.shortfall),
    tail_indices=lambda: (jnp.asarray(math.inf), jnp.asarray(math.inf)),
    moment=_moment,
    mode=lambda: jnp.asarray(0.0),
    is_symmetric=True,
    entropy=lambda: jnp.asarray(HALF_LOG_2PI + 0.5),
    draw=lambda key, shape, by_rejection: jax.random.normal(key, shape),
)
