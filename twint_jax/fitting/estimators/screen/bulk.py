"""The rows of each design that are not remote from the rest, judged by the covariates alone.

The half with the least covariance determinant is sought by Rousseeuw and Van Driessen's (1999)
concentration steps, and then takes back each row that passes Hotelling's test against it. Arrays
are laid out as in `resistant_designs`, and any trials have an axis after the series'.
"""

import numpy as np
from scipy import special

from twint_jax.fitting.estimators.screen.resistant_designs import (
    RIDGE,
    ResistantDesign,
    inverse_of,
    median_of,
    smallest,
    solved,
)

# These few trials and steps find the cluster in robustbase's `wood`, which is the usual hard case.
_DIRECTIONS = 12
_FINALISTS = 2
_FINAL_STEPS = 2
_MOST_ROWS_SEARCHED = 4096

_REMOTE_LEVEL = 0.025  # of the test of one row
_ROUNDS_OF_GROWTH = 3  # which take a normal's tightest half to 80% of its rows, or more
_REMOTE_IN_ONE = 5.0  # deviations, in a covariate that only one category may have


def _grams(columns: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    weighted = columns[:, None] * subsets[:, :, None]
    stacked = weighted.reshape(len(columns), -1, columns.shape[-1])
    return (stacked @ columns.mT).reshape(*weighted.shape[:3], -1)


def _leverages(columns: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    """Each row's leverage with respect to each subset."""
    inverses = inverse_of(_grams(columns, subsets))
    gains = inverses.reshape(len(columns), -1, columns.shape[1]) @ columns
    return np.einsum("stkr,skr->str", gains.reshape(*inverses.shape[:3], -1), columns)


def _along_directions(columns: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Each row's distance from the median, in the direction of each of a few chosen rows.

    A cluster hides its own leverage, but stands out in the direction of any of its members. The
    chosen rows are evenly spaced in order of leverage, so the order of the data does not matter.
    """
    gains = solved(columns, is_used, columns)
    by_leverage = np.argsort(-np.einsum("skr,skr->sr", columns, gains))
    ranks = is_used.sum(axis=1, keepdims=True) * np.arange(_DIRECTIONS) // _DIRECTIONS
    chosen = np.take_along_axis(by_leverage, ranks, axis=1)
    projections = np.take_along_axis(gains, chosen[:, None], axis=2).mT @ columns
    projections = np.where(is_used[:, None], projections, np.nan)
    return np.abs(projections - median_of(projections))


def _tightest_half(columns: np.ndarray, is_used: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """One trial for each series. Its first trial is the half with the least `distances`."""
    size = columns.shape[1]
    counts = np.minimum((is_used.sum(axis=1) + size) // 2, is_used.sum(axis=1))

    def nearest(values: np.ndarray) -> np.ndarray:
        return smallest(np.where(is_used[:, None], values, np.inf), counts) & is_used[:, None]

    def best(halves: np.ndarray, count: int) -> np.ndarray:
        means = _grams(columns, halves) / halves.sum(axis=-1)[..., None, None]
        _, log_determinants = np.linalg.slogdet(means + RIDGE * np.eye(size))
        return np.take_along_axis(halves, np.argsort(log_determinants)[:, :count, None], axis=1)

    halves = nearest(np.concatenate([distances[:, None], _along_directions(columns, is_used)], 1))
    halves = best(nearest(_leverages(columns, halves)), _FINALISTS)
    for _ in range(_FINAL_STEPS):
        halves = nearest(_leverages(columns, halves))
    return best(halves, 1)


def rows_of_bulk(design: ResistantDesign) -> np.ndarray:
    is_used = design.is_used
    is_bulk = is_used & ~(design.distances > _REMOTE_IN_ONE)
    if not design.is_numeric.any():
        return is_bulk
    is_counted = design.is_numeric.copy()
    is_counted[:, 0] = True  # the constant
    columns = (design.columns * is_counted[..., None])[:, is_counted.any(axis=0)]

    some = np.s_[..., :: is_used.shape[1] // _MOST_ROWS_SEARCHED + 1]
    near = np.zeros_like(is_used[:, None])
    near[some] = _tightest_half(columns[some], is_used[some], design.distances[some])
    dimension = design.is_numeric.sum(axis=1)[:, None, None]
    for _ in range(_ROUNDS_OF_GROWTH):
        count = near.sum(axis=-1, keepdims=True)
        excess = count * _leverages(columns, near) - 1
        hotelling = excess * (count - dimension) / ((count + 1) * dimension)
        is_far = hotelling > special.fdtri(dimension, count - dimension, 1 - _REMOTE_LEVEL)
        near |= is_used[:, None] & ~is_far
    return is_bulk & near[:, 0]
