"""The warning that maximum likelihood has too few rows, for lines and curves alike."""

from typing import TypeVar

import numpy as np

from twint_jax.fitting.estimators.base import residual_df
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import DEGENERATE, MAX_STEPS

Count = TypeVar("Count", int, np.ndarray)


def enough_rows(coefficients: Count) -> Count:
    """With so many, maximum likelihood's 95% intervals cover over 91% in benchmarks/robust.py."""
    return 15 * coefficients + 25


def few_rows(task: Task, solution: Solution[np.ndarray], obstacle: str) -> str:
    """A sentence for series on which maximum likelihood is likely to be overconfident."""
    is_tail = np.array([owner.is_tail_index for owner in task.model.layout.owners()])
    if not is_tail.any():
        return ""
    coefficients = solution.nobs - residual_df(task, solution)
    is_short = (solution.nobs < enough_rows(coefficients)) & (coefficients > 0)
    is_heavy = np.isfinite(solution.values[:, is_tail]).any(axis=1)
    count = np.count_nonzero(
        is_short & (is_heavy | np.isin(solution.status, (DEGENERATE, MAX_STEPS)))
    )
    if not count:
        return ""
    which = f"{count} of {task.count} series have" if task.batch else "The data have"
    cure = 'Pass estimator="robust", whose intervals hold'
    if obstacle:
        cure = f'estimator="robust" has intervals that hold, but does not take {obstacle}'
    return (
        f"{which} few rows for each coefficient. Maximum likelihood may then fit a few rows that "
        f"happen to line up, and give standard errors that are far too small. {cure}; or pass "
        'estimator="ml" to keep this fit without the warning.'
    )
