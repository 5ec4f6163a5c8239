"""Sampling weights, which say how much each row matters, and not how often it was seen.

Only their ratios count. Each series' are scaled to a mean of 1, so that their sum is its number of
rows. Those rows then hold less information than as many of equal weight would.
"""

import numpy as np

from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.interface.rows import row_weights
from twint_jax.mle.models.interface.solution import Solution


def effective_rows(task: Task, power: int = 1) -> np.ndarray:
    """For each series, the number of equal terms that would be as well known as a weighted sum.

    The terms of an estimate have the weights themselves, and this is then Kish's effective sample
    size. Those of its variance have their squares.
    """
    counts = np.empty(task.count)

    def count(positions: np.ndarray) -> None:
        terms = row_weights(task.take(positions).data, task.model.event_rank) ** power
        counts[positions] = terms.sum(axis=1) ** 2 / np.sum(terms**2, axis=1)

    blocks.for_each(task, count)
    return counts


def sample_sizes(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Each series' observations; or under sampling weights, the number that they are worth."""
    return np.nan_to_num(effective_rows(task)) if task.settings.is_sampled else solution.nobs
