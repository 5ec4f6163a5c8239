"""Which estimator a call gets, and which a task has."""

import dataclasses

import numpy as np

from twint_jax.fitting.estimators.base import Estimator, Request
from twint_jax.fitting.estimators.by_length import ByLength
from twint_jax.fitting.estimators.few_rows import ForFewRows
from twint_jax.fitting.estimators.maximum_likelihood import MaximumLikelihood
from twint_jax.fitting.estimators.pooled import Pooled
from twint_jax.fitting.estimators.robust import ROBUST_FAMILIES, Robust
from twint_jax.fitting.execution.task import Task

# Pickles hold these keys.
ESTIMATORS: dict[str, Estimator] = {
    "ml": MaximumLikelihood(),
    "robust": Robust(),
    "robust_by_default": Robust(),  # which, unlike the one that was asked for, gives profiles
    "pooled": Pooled(),
    "by_length": ByLength(),
    "ml_for_few_rows": ForFewRows(),
}


def estimator_of(task: Task) -> Estimator:
    return ESTIMATORS[task.estimator]


def is_robust(estimator: str) -> bool:
    """Whether the estimator with this key fits every series by the robust model."""
    return isinstance(ESTIMATORS[estimator], Robust)


def is_pooled(estimator: str) -> bool:
    return isinstance(ESTIMATORS[estimator], Pooled)


def for_estimates_alone(task: Task) -> Task:
    """The task for refits, of which no errors are wanted."""
    estimator = "ml" if task.estimator == "ml_for_few_rows" else task.estimator
    return dataclasses.replace(task.without_errors(), estimator=estimator)


def _pooled(estimator: object, request: Request) -> str:
    obstacle = Pooled().obstacle(request) or ('estimator="ml"' if estimator == "ml" else "")
    if obstacle:
        raise ValueError(
            f"pool=True does not take {obstacle}; leave one of them out. It takes the families "
            f"{', '.join(ROBUST_FAMILIES)}."
        )
    return "pooled"


def chosen(estimator: object, request: Request, pool: object = False) -> str:
    """The key in `ESTIMATORS` for a user's arguments."""
    if not isinstance(pool, bool | np.bool):
        raise TypeError(f"pool must be True or False, not {pool!r}.")
    if pool and estimator in (None, "robust", "ml"):
        return _pooled(estimator, request)
    if estimator is None:
        return "ml_for_few_rows" if Robust().obstacle(request) else "robust_by_default"
    if not (isinstance(estimator, str) and estimator in ("ml", "robust")):
        raise ValueError(f'estimator must be "robust", "ml" or None, not {estimator!r}.')
    if obstacle := ESTIMATORS[estimator].obstacle(request):
        raise ValueError(
            f'estimator="robust" does not take {obstacle}, since its intervals are not known to '
            "hold there; leave that out, or leave out estimator. It takes the families "
            f"{', '.join(ROBUST_FAMILIES)}."
        )
    return estimator


def checked_remote(remote: object, estimator: str, family: str) -> str | None:
    if remote is None:
        return None
    if not (isinstance(remote, str) and remote in ("drop", "keep")):
        raise ValueError(f'remote must be "drop", "keep" or None, not {remote!r}.')
    if remote == "drop" and (not is_robust(estimator) or family == "normal"):
        raise ValueError(
            'remote="drop" needs the screen, which only the robust estimator has, with '
            'family="twint" or "t"; leave it out, or drop the rows from the data.'
        )
    return remote
