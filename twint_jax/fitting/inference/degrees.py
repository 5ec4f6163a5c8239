"""The degrees of freedom of a result's t and F statistics. They are inf for z and chi-squared."""

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.interface.solution import Solution


class Denominator(NamedTuple):
    """That of an F test, for each series."""

    df: np.ndarray
    factor: np.ndarray | float = 1.0  # on Wald's statistic over its own degrees of freedom


class Degrees:
    """A function of several estimates gets the fewest that any of them has.

    A regression knows better, from its rows; see `regression/row_degrees.py`.
    """

    def __init__(self, task: Task, solution: Solution[np.ndarray]):
        self.task = task
        self.of_estimates = estimator_of(task).degrees_of_freedom(task, solution)

    @property
    def of_noise(self) -> np.ndarray:
        """A column with those of each series' last parameter, a scale or a shape."""
        return self.of_estimates[:, -1:]

    @property
    def of_one_rows_noise(self) -> np.ndarray:
        """The same for the spread of a single row."""
        return self.of_noise

    def of_values(self, series: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Those of some values in these series. `slopes` is (series, estimate, value).

        It may stop short of the later estimates, if the values do not depend on them.
        """
        df = self.of_estimates[series, : slopes.shape[1], None]
        return np.min(np.where(slopes != 0, df, np.inf), axis=1, initial=np.inf)

    def of_test(self, constraints: np.ndarray, given: int = 0) -> Denominator:
        """The denominator for a test of some rows of a matrix, given the first few."""
        is_named = constraints[given:].any(axis=0)
        return Denominator(np.min(self.of_estimates[:, is_named], axis=1, initial=np.inf))
