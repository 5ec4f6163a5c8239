"""Tests of each row against the least squares of a chosen set of rows, for a batch, in NumPy.

Arrays have the series on their first axis, and a design has its columns before its rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

FARTHEST_RESPONSE = 1e12  # deviations
_ROUNDING = 1e-12  # of a residual, in those deviations
_MOST_ROUNDS = 12  # of taking rows back
_NO_FREEDOM = 1e-8  # a row whose leverage is this near to 1 has no residual to test
_RIDGE = 1e-10  # on a unit diagonal, for columns that are constant or collinear


def _inverse_of(gram: np.ndarray) -> np.ndarray:
    """The inverse of each Gram matrix. It is vast in any direction that the rows do not span."""
    sizes = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None]
    unit = 1 / np.where(sizes > 0, sizes, 1)
    units = unit * unit.mT
    return np.linalg.inv(gram * units + _RIDGE * np.eye(gram.shape[-1])) * units


class Regressions(NamedTuple):
    """Both are 0 in an unused row, and are divided by the size of each row's noise."""

    columns: np.ndarray  # which the series may share
    y: np.ndarray

    def of(self, series: np.ndarray) -> "Regressions":
        columns = self.columns if len(self.columns) == 1 else self.columns[series]
        return Regressions(columns, self.y[series])


class LeastSquares(NamedTuple):
    residuals: np.ndarray
    inverse_gram: np.ndarray


def least_squares(regressions: Regressions, kept: np.ndarray) -> LeastSquares:
    """The fit to the kept rows, with a residual for every row."""
    columns, residuals = regressions
    weighted = columns * kept[:, None]
    inverse = _inverse_of(weighted @ columns.mT)
    for _ in range(2):  # the second pass takes out the bias of the ridge
        residuals = residuals - ((inverse @ (weighted @ residuals[..., None])).mT @ columns)[:, 0]
    return LeastSquares(residuals, inverse)


def _critical(df: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """The two-sided quantiles of t. They are slow to compute, and a batch has few distinct ones."""
    pairs = df + 1j * np.asarray(level)  # as complex numbers, which `unique` sorts quickly
    distinct, places = np.unique(pairs, return_inverse=True)
    return -special.stdtrit(distinct.real, distinct.imag / 2)[places].reshape(pairs.shape)


class Predictions(NamedTuple):
    """Each row's distance from the kept rows' line, as a t statistic.

    That of a row which no kept row can predict, such as the last of its category, is about 0.
    """

    kept: np.ndarray
    t: np.ndarray
    df: np.ndarray
    leverages: np.ndarray

    def fail(self, level: np.ndarray | float) -> np.ndarray:
        return self.t > _critical(self.df, level)

    def fail_when_left_out(self, level: np.ndarray | float) -> np.ndarray:
        """Which kept rows the other kept rows would fail to predict.

        This is the test of the externally studentised residual, written for the internal one.
        """
        freedom = 1 - self.leverages
        studentised_squares = self.t**2 * (1 + self.leverages) / freedom
        critical_square = _critical(self.df - 1, level) ** 2
        limit = self.df * critical_square / (self.df - 1 + critical_square)
        return self.kept & (freedom > _NO_FREEDOM) & (studentised_squares > limit)


def predictions(regressions: Regressions, kept: np.ndarray) -> Predictions:
    columns = regressions.columns
    residuals, inverse_gram = least_squares(regressions, kept)
    leverages = np.einsum("...kn,...kn->...n", columns, inverse_gram @ columns)
    count = kept.sum(axis=1, keepdims=True)
    df = np.round(count - np.sum(kept * leverages, axis=1, keepdims=True))
    variance = np.sum(kept * residuals**2, axis=1, keepdims=True) / df
    variance = np.maximum(variance, _ROUNDING**2)
    t = np.abs(residuals) / np.sqrt(variance * (1 + leverages))
    return Predictions(kept, t, df, leverages)


def after_readmission(
    regressions: Regressions,
    kept: np.ndarray,
    candidates: np.ndarray,
    level: np.ndarray,
) -> Predictions:
    """The predictions once every candidate that passes its test has joined the kept rows."""
    candidates = np.broadcast_to(candidates, kept.shape)
    found = predictions(regressions, kept.copy())
    for _ in range(_MOST_ROUNDS):
        joins = candidates & ~found.kept & ~found.fail(level)
        changed = np.flatnonzero(joins.any(axis=1))
        if not changed.size:
            break
        again = predictions(regressions.of(changed), (found.kept | joins)[changed])
        for field, replacement in zip(found, again):
            field[changed] = replacement
    return found
