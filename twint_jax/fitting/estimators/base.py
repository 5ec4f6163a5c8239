"""The interface of an estimator.

`execution` solves whatever task it is given. An estimator decides which tasks those are, and says
how its estimates are to be read.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.parameters import LOC
from twint_jax.mle.models.common.solution import Solution


class Request(NamedTuple):
    """What a call asks for, as far as that bears on the choice of an estimator."""

    family: str
    options: Mapping[str, object]  # those that only some estimators take; None where not given


class Estimator(ABC):
    def obstacle(self, request: Request) -> str:
        """The first argument of the request that it does not take, if there is one."""
        return ""

    @abstractmethod
    def fit(self, task: Task) -> Solution[np.ndarray]:
        """The estimates of every series, after any refits."""

    @abstractmethod
    def is_robust(self, solution: Solution[np.ndarray]) -> np.ndarray:
        """Which series have the robust estimator's estimates, and not maximum likelihood's."""

    @abstractmethod
    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        """Those of the t statistic of each flat estimate. They are inf for a z statistic."""

    def remarks(self, task: Task, solution: Solution[np.ndarray]) -> list[str]:
        """Any lines that it adds to the heading of a summary."""
        return []


def residual_df(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Each series' observations, less its free coefficients or location."""
    owners = task.model.layout.owners()
    places_the_line = np.array([owner.is_coefficient or owner is LOC for owner in owners])
    return solution.nobs - task.free()[:, places_the_line].sum(axis=1)
