"""Wald's tests of linear constraints on the estimates, and of a formula's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.constraints import Constraints
from twint_jax.fitting.inference.degrees import Degrees, Denominator
from twint_jax.mle.models.common.solution import Solution

_TRUSTED = 1000  # roundings; a variance that has cancelled to fewer is not known
_REDUNDANT = 1e-10  # the share of a constraint that the others leave


class Tests(NamedTuple):
    """One test for each series."""

    df: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray


def _independent_squares(task: Task, z: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The square of each z, once it is made independent of those before. They sum to Wald's.

    One that has no variance left is NaN, as happens with more constraints than clusters.
    """
    least_variance = _TRUSTED * np.finfo(task.dtype).eps
    z = z.copy()
    left = correlation.copy()
    squares = np.empty_like(z)
    for k in range(z.shape[1]):
        variance = np.where(left[:, k, k] > least_variance, left[:, k, k], np.nan)
        squares[:, k] = z[:, k] ** 2 / variance
        later = slice(k + 1, None)
        slopes = left[:, later, k] / variance[:, None]
        z[:, later] -= slopes * z[:, k, None]
        left[:, later, later] -= slopes[:, :, None] * left[:, None, k, later]
    return squares


def _referred(chi_squared: np.ndarray, df: np.ndarray, denominator: Denominator) -> Tests:
    """A fit that has t statistics has F statistics, and one with z statistics has chi-squared."""
    from scipy import special

    chi_squared = np.where(df > 0, chi_squared, np.nan)
    is_f = np.isfinite(denominator.df)
    ratio = denominator.factor * chi_squared / df
    by_f = special.fdtrc(df, denominator.df, ratio)
    return Tests(
        df=df,
        statistic=np.where(is_f, ratio, chi_squared),
        pvalue=np.where(is_f, by_f, special.chdtrc(df, chi_squared)),
    )


def _without_repeats(task: Task, constraints: Constraints) -> Constraints:
    """Those that say something new of the estimates that are free, if the rest agree with them."""
    is_ever_free = task.free().any(axis=0) | (task.count == 0)
    on_free = constraints.matrix * is_ever_free
    if not (len(on_free) and on_free.any(axis=1).all()):
        raise ValueError("Each constraint must name a parameter that is free; leave out the rest.")

    def rank(matrix: np.ndarray) -> int:
        """It does not depend on the units of the columns, or of the rows."""
        for axis in (0, 1):
            sizes = np.abs(matrix).max(axis=axis, keepdims=True)
            matrix = matrix / np.where(sizes > 0, sizes, 1)
        return int(np.linalg.matrix_rank(matrix, rtol=_REDUNDANT))

    matrix, values = constraints
    if rank(np.column_stack(constraints)) > rank(matrix):
        raise ValueError("The constraints contradict each other; leave out or correct one.")
    kept = list(range(len(matrix)))
    if rank(matrix) < len(matrix):
        kept = [k for k in kept if k == 0 or rank(matrix[: k + 1]) > rank(matrix[:k])]
    return Constraints(matrix[kept], values[kept])


def of_constraints(
    degrees: Degrees, solution: Solution[np.ndarray], constraints: Constraints
) -> tuple[int, Tests]:
    """The number of distinct constraints, and their test.

    It is NaN for a series in which one names an estimate that has no standard error.
    """
    task = degrees.task
    matrix, values = _without_repeats(task, constraints)
    denominator = degrees.of_test(matrix)
    named = np.flatnonzero(matrix.any(axis=0))
    matrix = matrix[:, named]
    with np.errstate(all="ignore"):
        moves = matrix * solution.stderr[:, None, named]
        size = np.abs(moves).max(axis=2)
        moves /= size[..., None]  # so that no square overflows
        correlation = np.nan_to_num(solution.correlation[:, named[:, None], named])
        gaps = (solution.values[:, named] @ matrix.T - values) / size
        squares = _independent_squares(task, gaps, moves @ correlation @ moves.mT)
        df = np.full(task.count, len(matrix))
        return len(matrix), _referred(squares.sum(axis=1), df, denominator)


def of_term(
    degrees: Degrees, solution: Solution[np.ndarray], term: Sequence[int], containing: Sequence[int]
) -> Tests:
    """The test of type II that some flat estimates are 0, given those of the terms containing them.

    It is what the term adds to the statistic of those others. Held estimates take no part.
    """
    task = degrees.task
    places = np.array([*containing, *term], int)
    denominator = degrees.of_test(np.eye(task.model.layout.size)[places], given=len(containing))
    is_free = task.free()[:, places]
    with np.errstate(all="ignore"):
        z = np.where(is_free, solution.values[:, places] / solution.stderr[:, places], 0)
        both_free = is_free[:, :, None] & is_free[:, None]
        correlation = solution.correlation[:, places[:, None], places]
        squares = _independent_squares(
            task, z, np.where(both_free, correlation, np.eye(len(places)))
        )
        last = slice(len(containing), None)
        df = is_free[:, last].sum(axis=1)
        return _referred(squares[:, last].sum(axis=1), df, denominator)
