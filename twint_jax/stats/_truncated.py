"""The mean and variance of a univariate family that is restricted to an interval.

Differences of partial moments would cancel in a narrow or a distant interval. So the density is
integrated outwards from its highest point within the interval, in distances from that point.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from twint_jax.special._arrays import by_precision, leading_axis, promote
from twint_jax.special._autodiff import elementwise
from twint_jax.special._loops import fori_loop
from twint_jax.stats._family import Univariate
from twint_jax.stats._screening import screen

# Takahasi and Mori's (1974) tanh-sinh rule on (0, 1). Its nodes come within 1e-17 of each end, and
# this step resolves a normal's fall-off in an interval that is 1e30 times as long.
_STEP = 1 / 64
_HALF_COUNT = 208
_GRID = _STEP * np.arange(-_HALF_COUNT, _HALF_COUNT + 1)
_NODES = 1 / (1 + np.exp(-math.pi * np.sinh(_GRID)))
_WEIGHTS = _STEP * math.pi / 4 * np.cosh(_GRID) / np.cosh(math.pi / 2 * np.sinh(_GRID)) ** 2

_ORDERS = (0, 1, 2)


def _side_integrals(
    log_height: Callable[[Array], Array], length: Array, width: Array, tail_index: Array
) -> Array:
    """The integrals of d^k exp(log_height(d)) from 0 to `length`, for each order k, stacked.

    Up to `width` the rule is in d, and beyond it in log d, where a power tail is smooth.
    """
    orders = leading_axis(_ORDERS, length)
    # An open end is cut where every family is a pure power, and the rest is added in closed form.
    is_open = length == jnp.inf
    end = jnp.where(is_open, width * by_precision(length, 1e30, 1e10), length)
    near_end = jnp.where(end < width, end, width)
    log_span = jnp.where(end > width, jnp.log(end) - jnp.log(width), 0)

    def per_log_distance(log_distance: Array) -> Array:
        log_density = log_height(jnp.exp(log_distance))
        terms = jnp.exp((orders + 1) * log_distance[None] + log_density[None])
        return jnp.where(terms > 0, terms, 0)  # what has underflowed has no slope either

    def add_node(index: Array, total: Array) -> Array:
        node = jnp.asarray(_NODES, length.dtype)[index]
        weight = jnp.asarray(_WEIGHTS, length.dtype)[index]
        near = per_log_distance(jnp.log(near_end) + jnp.log(node)) / node
        far = per_log_distance(jnp.log(width) + log_span * node) * log_span[None]
        return total + weight * (near + far)

    zeros = jnp.zeros((len(_ORDERS), *length.shape), length.dtype)
    total = fori_loop(len(_NODES), add_node, zeros)
    decay = tail_index[None] - orders
    has_rest = is_open[None] & (decay > 0) & (decay < jnp.inf)
    total += jnp.where(has_rest, per_log_distance(jnp.log(end)) / decay, 0)
    return jnp.where(length[None] > 0, total, 0)


class _Moments(NamedTuple):
    mean: Array
    variance: Array


def _moments(family: Univariate, *arrays: Array) -> _Moments:
    low, high, loc, scale, *shapes = jnp.broadcast_arrays(*arrays)
    mode = loc + scale * lax.stop_gradient(family.mode(*shapes))
    peak = jnp.where(mode > low, jnp.where(mode < high, mode, high), low)
    standard_peak = (peak - loc) / scale
    log_peak = family.log_pdf(standard_peak, *shapes)

    def side(direction: int, bound: Array, tail_index: Array) -> Array:
        def log_height(distance: Array) -> Array:
            return family.log_pdf(standard_peak + direction * distance, *shapes) - log_peak

        # Mills' ratio is the distance over which the density falls, wherever the peak is.
        mirrored = shapes if direction < 0 else family.mirror(*shapes)
        log_tail = family.log_cdf(*lax.stop_gradient((-direction * standard_peak, *mirrored)))
        width = lax.stop_gradient(jnp.exp(log_tail - log_peak))
        length = jnp.where(jnp.isinf(bound), jnp.inf, direction * (bound - peak) / scale)
        return _side_integrals(log_height, length, width, tail_index)

    left_index, right_index = family.tail_indices(*shapes)
    left = side(-1, low, left_index)
    right = side(1, high, right_index)
    mass = left[0] + right[0]
    offset = (right[1] - left[1]) / mass
    variance = (left[2] + right[2]) / mass - offset**2

    # The rule of the whole families: infinite if a moment diverges, and NaN if it is undefined.
    left_index = jnp.where(low == -jnp.inf, left_index, jnp.inf)
    right_index = jnp.where(high == jnp.inf, right_index, jnp.inf)
    heaviest = jnp.minimum(left_index, right_index)
    divergent = jnp.where(left_index > 1, 0, -jnp.inf) + jnp.where(right_index > 1, 0, jnp.inf)
    return _Moments(
        mean=jnp.where(heaviest > 1, peak + scale * offset, divergent),
        variance=jnp.where(
            heaviest > 2, scale**2 * variance, jnp.where(heaviest > 1, jnp.inf, jnp.nan)
        ),
    )


def mean_and_variance(
    family: Univariate, low: ArrayLike, high: ArrayLike, *params: ArrayLike
) -> tuple[Array, Array]:
    """The moments of X given that it lies between `low` and `high`, which may be infinite."""
    low, high, *arrays = promote(low, high, *params)
    law = screen(family, *arrays)
    valid = law.valid & (low < high)
    formula = elementwise(functools.partial(_moments, family), heavy=True)
    low = jnp.where(valid, low, 0)
    high = jnp.where(valid, high, 1)
    moments = formula(low, high, law.loc, law.scale, *law.shapes)
    return jnp.where(valid, moments.mean, jnp.nan), jnp.where(valid, moments.variance, jnp.nan)
