"""A resistant centre and spread, with no sort: a median costs more than a whole fit.

Weights enter only through sums, so an integer weight acts exactly as repeated rows do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.core.sums import fused_sums
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop

_TRIM = 1.5  # mean deviations; trimming there again and again lets a third of the data be wild
_MAX_ROUNDS = 200
_SPREAD_PER_DEVIATION = 1.8  # takes a normal's trimmed mean deviation to about its scale
_SHRINK_HUGE = 2.0**-40  # leaves room to sum 1e12 of the largest floats


class Summary(NamedTuple):
    """A resistant centre and spread, and the plain moments beside them."""

    centre: Array
    spread: Array  # roughly the scale of the body; 0 for a constant series
    mean: Array
    mean_deviation: Array
    deviation: Array
    rounds: Array  # of trimming; above 1 means heavy tails or outliers


class _Extent(NamedTuple):
    low: Array
    high: Array
    total_weight: Array
    weighted_sum: Array  # which may have overflowed
    weighted_distance: Array


class _Trimmed(NamedTuple):
    centre: Array
    mean_deviation: Array
    rounds: Array
    done: Array


def _extent(y: Array, weights: Array, distance: Array | float = 0.0) -> _Extent:
    """The range and sums of y, in one pass. `distance` is anything else to be summed in it."""

    def merge(one: _Extent, other: _Extent) -> _Extent:
        # Selects vectorise, where `minimum` and `maximum` would stop to look for NaN.
        return _Extent(
            low=jnp.where(one.low < other.low, one.low, other.low),
            high=jnp.where(one.high > other.high, one.high, other.high),
            total_weight=one.total_weight + other.total_weight,
            weighted_sum=one.weighted_sum + other.weighted_sum,
            weighted_distance=one.weighted_distance + other.weighted_distance,
        )

    largest = jnp.finfo(y.dtype).max
    rows = _Extent(
        low=jnp.where(weights > 0, y, largest),
        high=jnp.where(weights > 0, y, -largest),
        total_weight=weights,
        weighted_sum=weights * y,
        weighted_distance=weights * distance,
    )
    empty = _Extent(*(jnp.asarray(value, y.dtype) for value in (largest, -largest, 0, 0, 0)))
    return lax.reduce(rows, empty, merge, (0,))


def _safe_gain(extent: _Extent) -> Array:
    """A power of two that brings the extremes of the float range to where sums are safe."""
    size = jnp.maximum(-extent.low, extent.high)
    edge = by_precision(size, 2.0**500, 2.0**60)
    gain = jnp.where(size > edge, _SHRINK_HUGE, jnp.where(size < 1 / edge, edge, 1))
    return gain.astype(size.dtype)


def _trim(y: Array, share: Array, first: _Trimmed) -> _Trimmed:
    def trim_once(last: _Trimmed) -> _Trimmed:
        distance = jnp.abs(y - last.centre)
        kept = jnp.where(distance < _TRIM * last.mean_deviation, share, 0)
        low, high, mass, moment, absolute_moment = _extent(y, kept, distance)
        # The mean of tied values must be that value, or its rounding would pass for their spread.
        centre = jnp.clip(moment / mass, low, high)
        mean_deviation = absolute_moment / mass
        all_tied = ~(mean_deviation > 4 * jnp.finfo(y.dtype).eps * jnp.abs(centre))
        # One round keeps about 0.68 of a normal's mean deviation, so these hold for clean data.
        same_spread = mean_deviation > 0.5 * last.mean_deviation
        same_centre = jnp.abs(centre - last.centre) < 0.6 * mean_deviation
        return _Trimmed(
            centre=jnp.where(mass > 0, centre, last.centre),
            mean_deviation=jnp.where(all_tied, last.mean_deviation, mean_deviation),
            rounds=last.rounds + 1,
            done=all_tied | (same_spread & same_centre),
        )

    return while_loop(lambda last: ~last.done & (last.rounds < _MAX_ROUNDS), trim_once, first)


def summarise(y: Array, weights: Array) -> Summary:
    """`y` must be finite everywhere. The summary is a constant to JAX's derivatives."""
    y, weights = lax.stop_gradient((y, weights))
    extent = _extent(y, weights)
    gain = _safe_gain(extent)
    scaled = jnp.where(weights > 0, y, extent.low) * gain
    share = weights * (1 / extent.total_weight)
    width = extent.high * gain - extent.low * gain

    # Moments are taken about a rough mean, so that a far origin does not cancel.
    rough_mean = jnp.where(
        jnp.isfinite(extent.weighted_sum),
        extent.weighted_sum / extent.total_weight * gain,
        extent.low * gain + width / 2,
    )
    offset = scaled - rough_mean
    correction, mean_deviation, mean_square = fused_sums(
        [share * offset, share * jnp.abs(offset), share * (offset * (1 / width)) ** 2]
    )
    mean = rough_mean + correction
    deviation = width * jnp.sqrt(jnp.maximum(mean_square - (correction / width) ** 2, 0))

    varies = extent.high > extent.low
    untrimmed = _Trimmed(mean, mean_deviation, rounds=jnp.int32(0), done=~varies)
    trimmed = _trim(scaled, share, untrimmed)
    return Summary(
        centre=trimmed.centre / gain,
        spread=jnp.where(varies, _SPREAD_PER_DEVIATION * trimmed.mean_deviation, 0) / gain,
        mean=mean / gain,
        mean_deviation=mean_deviation / gain,
        deviation=deviation / gain,
        rounds=trimmed.rounds,
    )


def typical_size(residuals: Array, weights: Array) -> Array:
    """A resistant measure of their distance from 0."""
    summary = summarise(residuals, weights)
    return jnp.hypot(summary.centre, summary.spread)
