"""The degrees of freedom of any contrast in a regression whose errors come from a sandwich."""

from collections.abc import Callable

import numpy as np

from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.degrees import Degrees, Denominator
from twint_jax.fitting.regression.geometry import Geometry
from twint_jax.mle.models.interface.solution import Solution

# Of a row and a value, in one series. Beyond, the fewest that any coefficient has must do.
_MOST_PAIRS = 2**24
# The spread near one row rests on fewer rows than the scale does. In two groups it would have half
# of them if it borrowed nothing from the other, and all if it had no say of its own.
_SHARE_NEAR_A_ROW = 0.6


class RowDegrees(Degrees):
    """A value that involves the noise gets no more than it has. Such a test gets the fewest."""

    def __init__(
        self,
        task: Task,
        solution: Solution[np.ndarray],
        geometry_of: Callable[[np.ndarray], Geometry],
    ):
        super().__init__(task, solution)
        self._geometry_of = geometry_of
        self._coefficients = task.model.layout["coef"].size
        self._has_pattern = solution.details["spread"].any(axis=1, keepdims=True)

    @property
    def of_one_rows_noise(self) -> np.ndarray:
        return np.where(self._has_pattern, _SHARE_NEAR_A_ROW, 1) * self.of_noise

    def of_values(self, series: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        fewest = super().of_values(series, slopes)
        slopes = np.broadcast_to(slopes, (len(series), *slopes.shape[1:]))
        of_line, of_noise = np.split(slopes, [self._coefficients], axis=1)
        values = slopes.shape[2]
        if self.task.length * values > max(_MOST_PAIRS, self.task.length):
            return fewest
        df = np.empty_like(fewest)
        for places in blocks.cut(self.task, series, width=values):
            with np.errstate(all="ignore"):
                df[places] = self._geometry_of(series[places]).of_contrasts(of_line[places])
        df = np.where(of_noise.any(axis=1), np.minimum(df, self.of_noise[series]), df)
        return np.where(np.isnan(df), fewest, df)

    def of_test(self, constraints: np.ndarray, given: int = 0) -> Denominator:
        fewest = super().of_test(constraints, given)
        of_line, of_noise = np.split(constraints, [self._coefficients], axis=1)
        if of_noise.any():
            return fewest
        found = np.empty((2, self.task.count))

        def fill(positions: np.ndarray) -> None:
            found[:, positions] = self._geometry_of(positions).of_test(of_line.T[None], given)

        blocks.for_each(self.task, fill)
        df, factor = found
        return Denominator(np.where(np.isnan(df), fewest.df, df), np.nan_to_num(factor, nan=1))
