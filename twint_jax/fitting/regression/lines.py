"""A fitted line at any rows: its values, its slopes in the coefficients, and its uncertainty."""

import numpy as np

from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import delta, intervals
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inference.laws import Law
from twint_jax.fitting.inputs import aliasing
from twint_jax.fitting.regression import absent_levels
from twint_jax.fitting.regression.designs import COEFFICIENTS
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.models.interface.solution import Solution

_IN_THE_SPAN = 1e-10  # the share of a constant's sum of squares that the columns may leave


class Line:
    """The line of a linear model. A curve overrides the first four methods.

    `values` are the flat estimates of every series in the task.
    """

    def at(self, task: Task, values: np.ndarray, rows: RowSet, key: str = "design") -> np.ndarray:
        """The line of one design, at these rows."""
        estimates = row_laws.estimates_by_row(task, absent_levels.as_zeros(task, values), rows)
        line = np.einsum("...k,...k->...", rows.designs[key], estimates[COEFFICIENTS[key]])
        return line if rows.is_unknown is None else np.where(rows.is_unknown, np.nan, line)

    def slopes(self, task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The Jacobian for some series, of shape (series, coefficient, row). They may share one."""
        return np.array(design.mT, float, order="C")

    def spread_follows(self, task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray | None:
        """The columns that a robust fit's spread depends on, if they are not the Jacobian's."""
        return None

    def baseline(self, design: np.ndarray, held: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """For each series, the constant that its line is compared with; or NaN, for its mean.

        It is the mean if the free columns can make a constant. Otherwise it is the intercept that
        was held, or 0. `held` is NaN for a free coefficient.
        """
        is_free = np.isnan(held)
        is_one = ((design == 1) | np.isnan(design)).all(axis=(0, 1))
        if (is_free & is_one).any(axis=1).all():
            return np.full(len(is_used), np.nan)
        columns = np.where(is_used[:, None], design.mT, 0.0)
        basis = aliasing.orthonormal(columns * is_free[..., None])
        reached = np.sum(basis.sum(axis=2) ** 2, axis=1)
        has_intercept = reached > (1 - _IN_THE_SPAN) * is_used.sum(axis=1)
        level = columns.sum(axis=2) / is_used.sum(axis=1, keepdims=True)
        is_level = np.all(
            np.isclose(columns, level[..., None], atol=0, rtol=_IN_THE_SPAN) | ~is_used[:, None],
            axis=2,
        )
        return np.where(has_intercept, np.nan, np.nansum(held * level * is_level, axis=1))

    def law(self, task: Task, values: np.ndarray, rows: RowSet) -> Law:
        """The distribution of each of these rows."""
        lines = {key: self.at(task, values, rows, key) for key in rows.designs}
        return row_laws.law_at(task, values, rows, lines)

    def reach(
        self, degrees: Degrees, solution: Solution[np.ndarray], rows: RowSet, level: float
    ) -> np.ndarray:
        """Half the width of the line's Wald interval. A coefficient on a bound counts as known."""
        task = degrees.task
        place = task.model.layout.place("coef")
        stderr = delta.stderr_or_zero(task, solution)[:, place]

        def of_design(block: np.ndarray, design: np.ndarray) -> np.ndarray:
            slopes = self.slopes(task, solution.values[block, place], design)
            critical = intervals.critical_values(degrees.of_values(block, slopes), level)
            return critical * delta.propagated(
                slopes, stderr[block], solving.picked(solution, block)
            )

        return row_laws.by_row(task, rows, of_design)
