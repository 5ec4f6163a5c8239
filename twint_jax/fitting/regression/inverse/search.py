"""Where a curve, or a band about it, passes through some readings.

Each series has a grid over its own range of x, which goes on beyond that for as long as the curve
keeps its direction. A crossing is found between two of its points, and then by bisection. Arrays
have a line for each series.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

# From each series' values of x, to something at those.
OfX: TypeAlias = Callable[[np.ndarray], np.ndarray]

INNER_POINTS = 129
_DOUBLINGS = 2.0 ** np.arange(30)
_FIRST_STEP = 2.0**-6  # of the range; the last is then some 8 million times the range
GRID_POINTS = INNER_POINTS + 3 * len(_DOUBLINGS)


class Grid(NamedTuple):
    x: np.ndarray
    heights: np.ndarray  # NaN where the curve is not followed
    is_inner: np.ndarray  # within the data's range


def _points(inner: np.ndarray) -> np.ndarray:
    """A concentration may be far under the least standard, so some points also creep towards 0."""
    low, high = inner[:, :1], inner[:, -1:]
    reach = (high - low) * _FIRST_STEP * _DOUBLINGS
    towards_zero = np.where(low > 0, low, np.where(high < 0, high, low)) / (2 * _DOUBLINGS)
    towards_zero = np.where((low > 0) | (high < 0), towards_zero, low)
    return np.sort(np.concatenate([inner, low - reach, high + reach, towards_zero], axis=1))


def grid_of(line: OfX, inner: np.ndarray) -> Grid:
    """`inner` has rising points that span each series' data."""
    x = _points(inner)
    heights = line(x)
    is_below, is_above = x < inner[:, :1], x > inner[:, -1:]
    directions = np.sign(np.diff(heights, axis=1))
    is_followed = np.isfinite(heights)
    for is_outer, way in ((is_above, slice(None)), (is_below, slice(None, None, -1))):
        steps, outer = directions[:, way], is_outer[:, way][:, 1:]
        is_known = ~outer & (np.abs(steps) == 1)
        last = np.where(is_known, np.arange(steps.shape[1]), 0).argmax(axis=1)[:, None]
        turns = outer & ~(steps * np.take_along_axis(steps, last, axis=1) >= 0)
        is_followed[:, way][:, 1:] &= ~np.logical_or.accumulate(turns, axis=1)
    return Grid(x, np.where(is_followed, heights, np.nan), is_inner=~is_below & ~is_above)


def _root(excess: OfX, inside: np.ndarray, outside: np.ndarray, rounds: int) -> np.ndarray:
    """Between a point where `excess` is at most 0, and one where it is not."""
    for _ in range(rounds):
        middle = (inside + outside) / 2
        is_inside = excess(middle) <= 0
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    near, far = excess(inside), excess(outside)
    share = np.clip(np.nan_to_num(near / (near - far)), 0, 1)
    return inside + share * (outside - inside)


class Crossings(NamedTuple):
    x: np.ndarray
    is_unreached: np.ndarray
    is_ambiguous: np.ndarray


def crossings(line: OfX, grid: Grid, readings: np.ndarray) -> Crossings:
    """One within the data's range is preferred to any beyond it."""
    heights, wanted = grid.heights[:, None], readings[..., None]
    is_under, is_over = heights <= wanted, heights > wanted
    crosses = (is_under[..., :-1] & is_over[..., 1:]) | (is_over[..., :-1] & is_under[..., 1:])
    within = crosses & (grid.is_inner[:, :-1] & grid.is_inner[:, 1:])[:, None]
    crosses = np.where(within.any(axis=-1, keepdims=True), within, crosses)
    count = crosses.sum(axis=-1)

    left = crosses.argmax(axis=-1)
    rises = np.take_along_axis(grid.heights, left, axis=1) <= readings
    under, over = (np.take_along_axis(grid.x, left + side, axis=1) for side in (~rises, rises))
    x = _root(lambda x: line(x) - readings, under, over, rounds=30)
    is_asked = ~np.isnan(readings) & ~np.isnan(grid.heights).all(axis=1, keepdims=True)
    return Crossings(np.where(count == 1, x, np.nan), is_asked & (count == 0), count > 1)


def band_ends(
    band: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    holds_on_grid: np.ndarray,
    grid: Grid,
    x: np.ndarray,
    readings: np.ndarray,
) -> np.ndarray:
    """The stretch about each x in which a band holds its reading, as its two ends, stacked.

    `band` takes the points of the low ends and then those of the high ones. An end is infinite if
    the band holds the reading for as far as the curve is followed.
    """
    points = grid.x[:, None]
    stops = ~holds_on_grid & ~np.isnan(grid.heights)[:, None]
    stops_below, stops_above = stops & (points < x[..., None]), stops & (points > x[..., None])
    below = grid.x.shape[1] - 1 - stops_below[..., ::-1].argmax(axis=-1)
    above = stops_above.argmax(axis=-1)

    def at(places: np.ndarray) -> np.ndarray:
        return np.take_along_axis(grid.x, places.clip(0, grid.x.shape[1] - 1), axis=1)

    def excess(points: np.ndarray) -> np.ndarray:
        low, high = band(points)
        return np.maximum(low - np.tile(readings, 2), np.tile(readings, 2) - high)

    inside = np.concatenate([np.fmin(at(below + 1), x), np.fmax(at(above - 1), x)], axis=1)
    outside = np.concatenate([at(below), at(above)], axis=1)
    low, high = np.split(_root(excess, inside, outside, rounds=12), 2, axis=1)
    low = np.where(stops_below.any(axis=-1), low, -np.inf)
    high = np.where(stops_above.any(axis=-1), high, np.inf)
    return np.where(np.isnan(x), np.nan, [low, high])
