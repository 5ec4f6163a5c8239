"""Wald's tests of linear constraints on the estimates, and of a formula's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import delta
from twint_jax.fitting.inference.constraints import Constraints
from twint_jax.fitting.inference.degrees import Degrees, Denominator
from twint_jax.mle.models.interface.solution import Solution

_TRUSTED = 1000  # roundings of the fit's own precision
_REDUNDANT = 1e-10  # the share of a constraint that the others leave


class Tests(NamedTuple):
    """One test for each series."""

    df: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray


def _independent_squares(z: np.ndarray, roots: np.ndarray, least: float) -> np.ndarray:
    """The square of each z, once it is made independent of those before. They sum to Wald's.

    `roots @ roots.T` is their covariance. One that has less than the `least` error left is NaN, as
    happens with more constraints than clusters.
    """
    z = z.copy()
    left = roots.copy()
    squares = np.empty_like(z)
    for k in range(z.shape[1]):
        variance = np.sum(left[:, k] ** 2, axis=1)
        variance = np.where(variance > least**2, variance, np.nan)
        squares[:, k] = z[:, k] ** 2 / variance
        later = slice(k + 1, None)
        slopes = (left[:, later] @ left[:, k, :, None])[..., 0] / variance[:, None]
        z[:, later] -= slopes * z[:, k, None]
        left[:, later] -= slopes[:, :, None] * left[:, None, k]
    return squares


def _least_error(task: Task, solution: Solution[np.ndarray]) -> float:
    """A fit in float32 has only rounding where another has nothing."""
    return max(delta.least_trusted(solution), _TRUSTED * float(np.finfo(task.dtype).eps))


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


def _independent_rows(matrix: np.ndarray) -> list[int]:
    """Those that are no combination of the ones before, whatever the units of rows and columns."""
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    kept: list[int] = []
    for _ in range(min(matrix.shape)):
        lengths = np.linalg.norm(matrix, axis=1)
        if not np.any(lengths > _REDUNDANT):
            break
        kept.append(int(np.argmax(lengths > _REDUNDANT)))
        direction = matrix[kept[-1]] / lengths[kept[-1]]
        matrix = matrix - np.outer(matrix @ direction, direction)
    return kept


def _without_repeats(task: Task, constraints: Constraints) -> Constraints:
    """Those that say something new of the estimates that are free, if the rest agree with them."""
    is_ever_free = task.free().any(axis=0) | (task.count == 0)
    on_free = constraints.matrix * is_ever_free
    if not (len(on_free) and on_free.any(axis=1).all()):
        raise ValueError("Each constraint must name a parameter that is free; leave out the rest.")

    matrix, values = constraints
    kept = _independent_rows(matrix)
    if len(_independent_rows(np.column_stack(constraints))) > len(kept):
        raise ValueError("The constraints contradict each other; leave out or correct one.")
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
        roots = moves @ np.nan_to_num(solution.root[:, named])
        gaps = (solution.values[:, named] @ matrix.T - values) / size
        squares = _independent_squares(gaps, roots, _least_error(task, solution))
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
        of_free = np.where(is_free[:, :, None], solution.root[:, places], 0)
        of_held = ~is_free[:, :, None] * np.eye(len(places))  # each is independent of all others
        roots = np.concatenate([of_free, of_held], axis=2)
        squares = _independent_squares(z, roots, _least_error(task, solution))
        last = slice(len(containing), None)
        df = is_free[:, last].sum(axis=1)
        return _referred(squares[:, last].sum(axis=1), df, denominator)
