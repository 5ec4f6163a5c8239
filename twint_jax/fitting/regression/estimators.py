"""The choice between maximum likelihood and the robust estimator, for lines and curves alike."""

from typing import TypeVar

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.intervals import residual_df
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import DEGENERATE, MAX_STEPS

Count = TypeVar("Count", int, np.ndarray)

_ROBUST_FAMILIES = ("twint", "t", "normal")  # those for which its intervals have been shown to hold


def enough_rows(coefficients: Count) -> Count:
    """With so many, maximum likelihood's 95% intervals cover over 91% in benchmarks/robust.py."""
    return 15 * coefficients + 25


def is_robust(estimator: object) -> bool:
    if estimator is not None and not (isinstance(estimator, str) and estimator in ("ml", "robust")):
        raise ValueError(f'estimator must be "robust", "ml" or None, not {estimator!r}.')
    return estimator == "robust"


def beyond_robust(family: str, cov_type: object, **options: object) -> str:
    """The first argument that the robust estimator does not take. It takes none of `options`."""
    if family not in _ROBUST_FAMILIES:
        return f"family={family!r}"
    if cov_type != "observed":
        return f"cov_type={cov_type!r}"
    return next((f"{name}=" for name, value in options.items() if value is not None), "")


def check_robust(obstacle: str) -> None:
    if obstacle:
        raise ValueError(
            f'estimator="robust" does not take {obstacle}, since its intervals are not known to '
            'hold there; leave that out, or use estimator="ml". It takes the families '
            f"{', '.join(_ROBUST_FAMILIES)}."
        )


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
