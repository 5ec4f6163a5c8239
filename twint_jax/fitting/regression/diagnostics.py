"""How far each row could move a fit, which rows are bad, and how much the fit explains."""

import numpy as np

from twint_jax.fitting.estimators.screen.tables import deviation
from twint_jax.fitting.inputs import aliasing
from twint_jax.fitting.regression.fitted_block import FittedBlock

_LEVEL = 0.05  # for a whole series
_LEVEL_FOR_ML = 0.035  # which leaves room for the rows that it suspects together
# With this many rows, half of the log spread near a row is taken on trust. With few, outliers make
# much of it, and would excuse themselves.
_ROWS_FOR_HALF_TRUST = 15
_SUSPECT = 3.0  # resistant deviations
_DISCOUNTED = 0.5  # a row with a smaller robustness weight must earn its place among the good ones


def leverage(block: FittedBlock) -> np.ndarray:
    """The diagonal of the hat matrix. It ignores the robustness weights, and so the responses."""
    basis = aliasing.orthonormal(block.columns(block.frequencies))
    return np.where(block.is_unknown, np.nan, np.einsum("...kn,...kn->...n", basis, basis))


def _first_good_rows(block: FittedBlock, distances: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The rows that the fit itself trusts; but at least those of a majority beyond the rank."""
    candidates = block.is_used & ~block.is_set_aside
    is_good = candidates & (block.robustness_weights >= _DISCOUNTED)
    if block.has_local_spread:  # mild outliers may have hidden each other from the fit
        is_good &= distances <= _SUSPECT * deviation(distances, candidates * block.frequencies)
    least = (candidates.sum(axis=1) + rank) // 2 + 1
    short = np.flatnonzero(is_good.sum(axis=1) < least)
    order = np.argsort(np.where(candidates, distances, np.inf)[short], axis=1)
    is_good[short] |= candidates[short] & (np.argsort(order, axis=1) < least[short, None])
    return is_good


def outliers(block: FittedBlock) -> np.ndarray:
    """The rows that the least squares of the good rows fails to predict, at Bonferroni's level.

    For least squares, which discounts no row, this is the classical test of studentised residuals.
    Each row is judged by the spread near it. A curve is taken as linear in its coefficients
    near the estimate.
    """
    from twint_jax.fitting.regression import prediction_tests  # which loads SciPy

    count = block.frequencies.sum(axis=1, keepdims=True)
    spreads = block.spreads ** (count / (count + _ROWS_FOR_HALF_TRUST))
    basis = aliasing.orthonormal(block.columns(spreads**-2))
    limit = prediction_tests.FARTHEST_RESPONSE
    residuals = ((block.data.y - block.fitted) / (block.noise * spreads)).clip(-limit, limit)
    residuals = np.where(block.is_used, residuals, 0)
    level_for_series = _LEVEL if block.is_least_squares or block.has_local_spread else _LEVEL_FOR_ML
    level = level_for_series / block.is_used.sum(axis=1, keepdims=True)
    found = prediction_tests.after_readmission(
        prediction_tests.Regressions(basis, residuals),
        kept=_first_good_rows(block, np.abs(residuals), rank=basis.any(axis=2).sum(axis=1)),
        candidates=block.is_used & ~block.is_set_aside,
        level=level,
    )
    is_bad = ~found.kept | found.fail_when_left_out(level)
    return block.is_used & np.where(block.is_exact, block.robustness_weights == 0, is_bad)


def rsquared(block: FittedBlock) -> np.ndarray:
    """One less the ratio of two weighted sums of squares: about the line, and about a constant.

    The constant is the weighted mean, unless a linear model has no free intercept.
    """
    weights = np.where(block.is_used, block.frequencies * block.robustness_weights, 0)
    counts = weights > 0
    unit = np.fmax.reduce(block.noise, axis=-1, keepdims=True)
    precisions = np.where(counts, weights * (unit / block.noise) ** 2, 0)
    y = np.where(counts, block.data.y / unit, 0)
    line = np.where(counts, block.fitted / unit, 0)
    mean = np.sum(precisions * y, axis=1) / precisions.sum(axis=1)
    baseline = block.baseline
    constant = np.where(np.isnan(baseline), mean, baseline / unit[:, 0])[:, None]

    def sum_of_squares(residuals: np.ndarray) -> np.ndarray:
        return np.sum(precisions * residuals * residuals, axis=1)

    about_constant = sum_of_squares(y - constant)
    return np.where(about_constant > 0, 1 - sum_of_squares(y - line) / about_constant, np.nan)
