"""The middle of a sandwich, for rows that are not independent.

Each function takes a column of weighted scores for each row, and returns the sums of them whose
outer products make up that middle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Sums(NamedTuple):
    columns: Array
    factor: Array | float  # on every outer product


def by_cluster(scores: Array, weights: Array, clusters: Array) -> Sums:
    """Each cluster's sum, with the usual factor G / (G - 1), which is NaN for one cluster."""
    length = len(clusters)
    _, codes = jnp.unique(jnp.nan_to_num(clusters), return_inverse=True, size=length)
    count = jnp.sum(jax.ops.segment_sum(weights, codes, length) > 0).astype(weights.dtype)
    totals = jax.ops.segment_sum(scores.T, codes, length).T
    return Sums(totals, factor=jnp.where(count > 1, count / (count - 1), jnp.nan))


def by_lags(scores: Array, lags: int) -> Sums:
    """Newey and West's. Two rows k apart share lags + 1 - k moving sums: Bartlett's weight."""
    span = lags + 1
    running = jnp.cumsum(jnp.pad(scores, ((0, 0), (span, lags))), axis=1)
    return Sums(running[:, span:] - running[:, :-span], factor=1 / span)
