"""The x that gave a reading, with the interval that comes of inverting the prediction band."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import row_wise
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.regression.inverse import search
from twint_jax.fitting.regression.inverse.readings import read_readings
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues, series_name
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle._arguments import check_count


class Predictor(NamedTuple):
    """The one variable that a line depends on."""

    inner: np.ndarray  # for each series, `search.INNER_POINTS` quantiles of its values
    designs_at: Callable[[np.ndarray], dict[str, np.ndarray]]  # which gain an axis of columns


class BandParts(NamedTuple):
    """A prediction band is its middle, give or take the hypotenuse of the other two."""

    middle: np.ndarray
    of_noise: np.ndarray
    of_line: np.ndarray


class _Result(Protocol):
    """What is needed of a regression's or a curve's result."""

    _task: Task

    def _line_at(self, rows: RowSet) -> np.ndarray: ...

    def _with_spreads(self, new: RowSet) -> RowSet: ...

    def _band_parts(self, rows: RowSet, level: float) -> BandParts: ...


@public
class InversePrediction:
    """The x at which a fitted line or curve meets each reading. `inverse_predict` returns one.

    Attributes:
        value: The estimates, laid out as the readings were; `confint` gives their intervals.

    Examples:
        >>> import twint_jax
        >>> standards = {"x": [0, 1, 2, 3, 4, 5], "y": [0.1, 2.0, 3.9, 6.1, 8.0, 9.9]}
        >>> sample = twint_jax.regress("y ~ x", data=standards, family="normal").inverse_predict(5)
        >>> print(*(f"{x:.2f}" for x in (sample.value, *sample.confint())))
        2.50 2.37 2.63
    """

    def __init__(
        self,
        result: _Result,
        predictor: Predictor,
        readings: object,
        replicates: object,
        sigma: object,
    ):
        task = result._task
        self._result = result
        self._predictor = predictor
        self._readings = read_readings("readings", readings, task)
        limits.check_answer(task, self._readings.values.shape[1] * search.GRID_POINTS)
        self._noise_factors = self._sigmas(sigma) / np.sqrt(
            check_count("replicates", replicates, 1)
        )
        with np.errstate(all="ignore"):
            self._grid = search.grid_of(self._line, predictor.inner)
            self._found = search.crossings(self._line, self._grid, self._readings.values)
        unreached = "lie where the curve does not reach, and have NaN"
        ambiguous = "are reached more than once, and have NaN. Fit the rise or the fall alone"
        warn(
            self._about(self._found.is_unreached, unreached),
            self._about(self._found.is_ambiguous, ambiguous),
        )

    def _sigmas(self, sigma: object) -> np.ndarray:
        task = self._result._task
        row_laws.check_new_sigma(task, sigma)
        sigmas = read_readings("sigma", 1.0 if sigma is None else sigma, task).values
        row_wise.check_values("sigma", sigmas)
        if sigmas.shape[1] not in (1, self._readings.values.shape[1]):
            raise ValueError("sigma must be one number, or be laid out as the readings are.")
        return np.broadcast_to(sigmas, self._readings.values.shape)

    def _about(self, is_meant: np.ndarray, what: str) -> str:
        if not is_meant.any():
            return ""
        task = self._result._task
        series, place = np.unravel_index(is_meant.argmax(), is_meant.shape)
        where = f" in series {series_name(task, series)}" if task.batch else ""
        example = f"{self._readings.values[series, place]:.4g}{where}"
        return f"{is_meant.sum():,} of the readings, such as {example}, {what}."

    def _rows(self, x: np.ndarray) -> RowSet:
        task = self._result._task
        designs = self._predictor.designs_at(x.reshape(*task.batch, x.shape[-1]))
        return row_laws.new_rows(task, designs, None, None)

    def _line(self, x: np.ndarray) -> np.ndarray:
        return self._result._line_at(self._rows(x)).reshape(x.shape)

    def _band_parts(self, x: np.ndarray, level: float) -> BandParts:
        rows = self._result._with_spreads(self._rows(x))
        parts = np.broadcast_arrays(*self._result._band_parts(rows, level))
        return BandParts(*(part.reshape(x.shape) for part in parts))

    @property
    def value(self) -> RowValues:
        """The x of each reading. It is NaN if the curve does not reach it, or does so twice."""
        return self._readings.labelled(self._result._task, self._found.x.copy())

    def confint(self, level: float = 0.95) -> tuple[RowValues, RowValues]:
        """A confidence interval, as (low, high): the x whose prediction band holds the reading.

        An end is infinite, with a warning, if the band holds it however far x goes.
        """
        readings = self._readings.values

        def band(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            middle, of_noise, of_line = self._band_parts(x, level)
            reach = np.hypot(of_noise * np.tile(self._noise_factors, 2), of_line)
            return middle - reach, middle + reach

        with np.errstate(all="ignore"):
            middle, of_noise, of_line = self._band_parts(self._grid.x, level)
            holds = np.empty((*readings.shape, search.GRID_POINTS), bool)
            for k, (reading, factor) in enumerate(zip(readings.T, self._noise_factors.T)):
                reach = np.hypot(of_noise * factor[:, None], of_line)
                holds[:, k] = ~(np.abs(reading[:, None] - middle) > reach)
            ends = search.band_ends(band, holds, self._grid, self._found.x, readings)
        has_band = np.any(np.isfinite(of_noise + of_line) & self._grid.is_inner, axis=1)
        ends = np.where(has_band[:, None] & ~np.isnan(self._noise_factors), ends, np.nan)
        what = "have an interval that is open at an end, where the curve is too level to bound x"
        warn(self._about(np.isinf(ends).any(axis=0), what))
        low, high = (self._readings.labelled(self._result._task, end) for end in ends)
        return low, high

    def __reduce__(self) -> str:
        raise TypeError("Pickle the fit itself, or this one's value and confint().")

    def __repr__(self) -> str:
        return f"InversePrediction({np.count_nonzero(~np.isnan(self._readings.values)):,} readings)"
