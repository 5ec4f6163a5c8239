"""The middle of a sandwich, for rows that are not independent.

A `by_` function takes a column of weighted scores for each row, and returns the sums of them whose
outer products make up that middle. A `within_` one gives each row the sum of those that go with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Sums(NamedTuple):
    columns: Array
    factor: Array | float  # on every outer product


def numbered(clusters: Array) -> Array:
    """Codes from 0, and so less than the number of rows."""
    _, codes = jnp.unique(jnp.nan_to_num(clusters), return_inverse=True, size=len(clusters))
    return codes


def by_cluster(scores: Array, weights: Array, clusters: Array) -> Sums:
    """Each cluster's sum, with the usual factor G / (G - 1), which is NaN for one cluster."""
    length = len(clusters)
    codes = numbered(clusters)
    count = jnp.sum(jax.ops.segment_sum(weights, codes, length) > 0).astype(weights.dtype)
    totals = jax.ops.segment_sum(scores.T, codes, length).T
    return Sums(totals, factor=jnp.where(count > 1, count / (count - 1), jnp.nan))


def by_lags(scores: Array, lags: int | Array) -> Sums:
    """Newey and West's. Two rows k apart share lags + 1 - k moving sums: Bartlett's weight."""
    most = lags if isinstance(lags, int) else scores.shape[1]
    running = jnp.cumsum(jnp.pad(scores, ((0, 0), (0, most))), axis=1)
    delayed = jnp.pad(running, ((0, 0), (most + 1, 0)))
    earlier = lax.dynamic_slice_in_dim(delayed, most - lags, running.shape[1], axis=1)
    return Sums(running - earlier, factor=1 / jnp.asarray(lags + 1, scores.dtype))


def within_clusters(values: Array, codes: Array) -> Array:
    """For each row, the sum over its own cluster. The clusters have been `numbered`."""
    return jax.ops.segment_sum(values.T, codes, len(codes))[codes].T


def within_lags(values: Array, lags: int | Array) -> Array:
    """For each row, the sum over its neighbours with Bartlett's weights: a moving sum, twice."""
    once, factor = by_lags(values, lags)
    twice, _ = by_lags(once, lags)
    return factor * lax.dynamic_slice_in_dim(twice, lags, values.shape[1], axis=1)
