"""The interface of an estimator.

`execution` solves whatever task it is given. An estimator decides which tasks those are, and says
how its estimates are to be read.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from twint_jax.fitting.execution import blocks, sampling
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.parameters import LOC
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import Parametrisation
from twint_jax.mle.models.interface.rows import row_weights
from twint_jax.mle.models.interface.solution import Solution


class Request(NamedTuple):
    """What a call asks for, as far as that bears on the choice of an estimator."""

    family: str
    options: Mapping[str, object]  # those that only some estimators take; None where not given


class Estimator(ABC):
    name: ClassVar[str] = "robust"  # what a result calls the estimates that `is_robust` marks

    def obstacle(self, request: Request) -> str:
        """The first argument of the request that it does not take, if there is one."""
        return ""

    def prepared(self, task: Task) -> Task:
        """The task that a result keeps, with anything that its refits are to take as known."""
        return task

    @abstractmethod
    def fit(self, task: Task) -> Solution[np.ndarray]:
        """The estimates of every series, after any refits."""

    @abstractmethod
    def is_robust(self, solution: Solution[np.ndarray]) -> np.ndarray:
        """Which series have the robust estimator's estimates, and not maximum likelihood's."""

    @abstractmethod
    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        """Those of the t statistic of each flat estimate. They are inf for a z statistic."""

    def withholds_errors(self, solution: Solution[np.ndarray]) -> np.ndarray:
        """Which series have estimates, but NaN for errors that could not be trusted."""
        return np.zeros(len(solution.status), bool)

    def complaint(self, task: Task, solution: Solution[np.ndarray]) -> str:
        """A sentence for the call's warning, about any errors that it withholds."""
        return ""

    def remarks(self, task: Task, solution: Solution[np.ndarray]) -> list[str]:
        """Any lines that it adds to the heading of a summary."""
        return []


def free_family(task: Task) -> Parametrisation:
    free = dict.fromkeys(task.model.layout.names, np.array(np.nan))
    return FAMILIES[task.model.family].holding(free)  # type: ignore[arg-type]


def are_shapes(task: Task) -> np.ndarray:
    return np.array([owner.is_shape for owner in task.model.layout.owners()])


def residual_df(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Each series' observations, less its free coefficients or location."""
    owners = task.model.layout.owners()
    places_the_line = np.array([owner.is_coefficient or owner is LOC for owner in owners])
    return solution.nobs - task.free()[:, places_the_line].sum(axis=1)


def cluster_counts(task: Task) -> np.ndarray:
    """The clusters that each series has a complete row in."""
    counts = np.empty(task.count)

    def count(positions: np.ndarray) -> None:
        data = task.take(positions).data
        assert data.clusters is not None
        codes = np.sort(np.where(row_weights(data, task.model.event_rank) > 0, data.clusters, -1))
        counts[positions] = np.count_nonzero(np.diff(codes, prepend=-1), axis=1)

    blocks.for_each(task, count)
    return counts


def fewer_for_design(task: Task, df: np.ndarray) -> np.ndarray:
    """Each series' degrees of freedom, but at most one less than the terms of its sandwich.

    Those are few if the clusters are, or if a few rows have most of the sampling weight.
    """
    if task.settings.is_sampled:
        df = np.minimum(df, np.fmax(sampling.effective_rows(task, power=2) - 1, 1))
    if task.data.clusters is not None:
        df = np.minimum(df, np.maximum(cluster_counts(task) - 1, 1))
    return df
