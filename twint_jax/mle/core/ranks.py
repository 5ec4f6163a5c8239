"""Where each of some weighted values stands among the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._elementary import stored

# Up to this many values, comparing every pair is about as quick as a sort, and needs none.
MOST_BY_PAIRS = 512


class Ranks(NamedTuple):
    values: Array  # in any order
    below: Array  # the weight of all that are less
    up_to: Array  # the weight of all that are no greater; but among ties, only one need have it all


def ranked(values: Array, weights: Array) -> Ranks:
    if len(values) <= MOST_BY_PAIRS:
        values, weights = stored(values), stored(weights)
        own, others = values[:, None], values[None]
        below = jnp.sum(jnp.where(others < own, weights[None], 0), axis=1)
        return Ranks(values, below, jnp.sum(jnp.where(others <= own, weights[None], 0), axis=1))
    values, weights = lax.sort((values, weights), num_keys=1)
    up_to = jnp.cumsum(weights)
    is_new = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
    return Ranks(values, lax.cummax(jnp.where(is_new, up_to - weights, 0)), up_to)
