"""The default of `fit`: the robust estimator for a short series, and else maximum likelihood."""

import dataclasses

import numpy as np

from twint_jax.fitting.estimators.base import Estimator, fewer_for_design
from twint_jax.fitting.estimators.maximum_likelihood import MaximumLikelihood
from twint_jax.fitting.estimators.robust import Robust, form_of
from twint_jax.fitting.execution import sampling, solving
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.interface.solution import Solution

LONG_SERIES = 40  # rows, from which maximum likelihood's interval for loc covers over 92%


class ByLength(Estimator):
    """Only a fit counts a series' complete rows, so any that may be long is first fitted as one."""

    def fit(self, task: Task) -> Solution[np.ndarray]:
        robust_model = form_of(task.model, is_robust=True)
        has_counts = task.data.weights is not None and not task.settings.is_sampled
        if task.length < LONG_SERIES and not has_counts:
            solution = Robust().fit(dataclasses.replace(task, model=robust_model))
            is_short = np.ones(task.count, bool)
            return solution._replace(details=solution.details | {"is_short": is_short})

        solution = MaximumLikelihood().fit(task)
        df = fewer_for_design(task, np.full(task.count, np.inf))
        is_short = sampling.sample_sizes(task, solution) < LONG_SERIES
        details = {"df": np.repeat(df[:, None], robust_model.detail_sizes["df"], axis=1)}
        solution = solution._replace(details=details)
        short = np.flatnonzero(is_short & (solution.nobs > 0))
        for positions, subset in solving.subsets(task, short):
            refit = Robust().fit(dataclasses.replace(subset, model=robust_model))
            solving.overwrite(solution, positions, refit)
        return solution._replace(details=details | {"is_short": is_short})

    def is_robust(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return solution.details["is_short"]

    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        return Robust().degrees_of_freedom(task, solution)
