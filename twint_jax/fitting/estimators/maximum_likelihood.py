"""Maximum likelihood: every row is fitted, and a doubtful peak gets a second search."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.estimators import second_starts
from twint_jax.fitting.estimators.base import Estimator
from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import MAX_STEPS
from twint_jax.mle.models.interface.abilities import covariance_size
from twint_jax.mle.models.interface.solution import Solution


def _second_attempts(task: Task, first: Solution[np.ndarray]) -> Iterator[tuple[np.ndarray, Task]]:
    """The `subsets` of series with no peak or a doubtful one, in a form that may do better."""
    weights = second_starts.start_weights_of_suspects(task, first)
    for positions, subset in solving.subsets(task, np.array(list(weights), int)):
        yield (
            positions,
            second_starts.starting_from(subset, [weights[k] for k in positions.tolist()]),
        )

    unsettled = np.flatnonzero(first.status == MAX_STEPS)
    slower_model = task.model.for_second_attempt(task.settings.cov_type) if unsettled.size else None
    if slower_model is not None:
        for positions, subset in solving.subsets(task, unsettled):
            yield positions, dataclasses.replace(subset, model=slower_model)


class MaximumLikelihood(Estimator):
    def fit(self, task: Task) -> Solution[np.ndarray]:
        solution = solving.run(task)
        for positions, again in _second_attempts(task, solution):
            second = solving.run(again)
            if not covariance_size(task.model):
                second = second._replace(root=np.empty((len(positions), 0, 0)))
            first_loglik = solution.loglik[positions]
            is_better = np.isnan(first_loglik) | (second.loglik > first_loglik)
            solving.overwrite(solution, positions[is_better], solving.picked(second, is_better))
        return solution

    def is_robust(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return np.zeros(len(solution.status), bool)

    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        return np.broadcast_to(np.inf, solution.values.shape)
