"""The result of `curve_fit`: that of a regression, with bands around the curve."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Self

import numpy as np

from twint_jax.fitting.curve import evaluation
from twint_jax.fitting.curve.matching import check_indices
from twint_jax.fitting.curve.reader import read_new_points
from twint_jax.fitting.execution import tracing
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, quantile_intervals
from twint_jax.fitting.inference.intervals import critical_value, widening
from twint_jax.fitting.inputs.tables import Table, Tabular
from twint_jax.fitting.regression.result import RegressionResult
from twint_jax.fitting.regression.scopes import Scope
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.fitting.results.with_function import WithFunction
from twint_jax.mle._solve import Solution
from twint_jax.mle.models.curve.model import CurveModel

_ON_EXACT_CURVE = 1e-4  # of its size: far above any rounding, and far below an outlier


class CurveResult(WithFunction, RegressionResult):
    """A `RegressionResult` whose line is a curve, with bands around it. `curve_fit` returns one.

    Where a method takes new rows, they are values of x, given as they were for the fit. The result
    of one curve unpacks as SciPy's does: `popt, pcov = curve_fit(...)`.

    Attributes:
        params: "coef", then the errors' "scale" and shapes.
        coef: The coefficients, named after the arguments of f.
        robustness_weights: How much each point counted.

    Examples:
        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def decay(x, height, rate):
        ...     return height * jnp.exp(-rate * x)
        >>> y = [10.1, 6.0, 3.7, 9.0, 1.3, 0.9, 0.4, 0.3]
        >>> result = twint_jax.curve_fit(decay, range(8), y, p0=[5, 1], estimator="robust")
        >>> low, high = result.confidence_band([3.0])
        >>> print(low.round(), high.round(), result.robustness_weights[3].round(3))
        [2.] [2.] 0.0
    """

    def __init__(self, task: Task, solution: Solution[np.ndarray]):
        super().__init__(task, solution, formulas={})

    def __iter__(self) -> Iterator[np.ndarray]:  # type: ignore[override]
        if self._task.batch:
            raise TypeError("Only one curve's result unpacks; for a batch, use coef and cov.")
        size = self._curve.size
        return iter([self._solution.values[0, :size].copy(), self.cov[:size, :size]])

    def __getitem__(self, series: Hashable) -> Self:
        """The result of one curve of a batch; or of a single curve, SciPy's `popt` or `pcov`."""
        if not self._task.batch and isinstance(series, int | np.integer | slice):
            return tuple(self)[series]  # type: ignore[return-value]
        return super().__getitem__(series)

    @property
    def _curve(self) -> CurveModel:
        assert isinstance(self._model, CurveModel)
        return self._model

    @staticmethod
    def _line_at(task: Task, values: np.ndarray, rows: RowSet, key: str = "design") -> np.ndarray:
        coef = values[:, task.model.layout.place("coef")]
        return evaluation.curve_at(task, rows.designs[key], coef)

    def _new_design(self, key: str, what: str, new: object, scope: Scope) -> Table:
        self._task_with_function()
        model = self._curve
        predictors = read_new_points(new, model.predictors, self._task.batch)
        rows = predictors.design.shape[-2]
        if model.rows not in (None, rows):
            cure = f"f may be tied to the {model.rows} points of the fit; give as many."
            try:
                shape = tracing.output_shape("f", model, model.function, rows, self._task.dtype)
            except (ValueError, TypeError) as error:
                raise ValueError(f"f fails on {rows} points. {cure}") from error
            if shape != (rows,):
                raise ValueError(f"f returns shape {shape} for {rows} points. {cure}")
        check_indices(model, predictors.design, self._task.dtype)
        return Table(predictors.design, predictors.shared_index)

    def _task_with_line(self) -> Task:
        self._task_with_data()
        return self._task_with_function()

    def _points(self, x: Tabular | None) -> RowSet:
        if x is None:
            return self._fitted_rows()
        table = self._new_design("design", "x", x, {})
        return row_laws.new_rows(self._task, {"design": table.values}, None, table.index)

    def _curve_reach(self, rows: RowSet, level: float) -> np.ndarray:
        """Half the width of the curve's interval. A coefficient on a bound counts as known."""
        size = self._curve.size
        coef = self._solution.values[:, :size]
        lower, upper = np.transpose(self._curve.bounds)
        is_on_bound = (coef == lower) | (coef == upper)
        stderr = np.where(is_on_bound, 0, self._solution.stderr[:, :size])
        stderr *= critical_value(level) * widening(self._task, self._solution, level)
        correlation = self._solution.correlation[:, :size, :size]
        return evaluation.error_at(self._task, rows.designs["design"], coef, stderr, correlation)

    def confidence_band(
        self,
        x: Tabular | None = None,
        level: float = 0.95,
        method: str = "wald",
        *,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[RowValues, RowValues]:
        """A pointwise interval for the curve itself, at new or fitted points, as (low, high).

        `method` is "wald", the delta method, or "bootstrap". The rest are as in `confint`.
        """
        critical_value(level)
        if method not in ("wald", "bootstrap"):
            raise ValueError(f'method must be "wald" or "bootstrap", not {method!r}.')
        rows = self._points(x)

        def curve(values: np.ndarray, unused: object = None) -> np.ndarray:
            return self._line_at(self._task, values, rows)

        if method == "bootstrap":
            low, high = quantile_intervals.by_bootstrap(
                self._task_for_refits(), self._solution, curve, np.empty(0), level, draws, seed
            )
            return rows.labelled(low), rows.labelled(high)
        line = curve(self._solution.values)
        reach = self._curve_reach(rows, level)
        return rows.labelled(line - reach), rows.labelled(line + reach)

    def prediction_band(
        self, x: Tabular | None = None, level: float = 0.95, *, sigma: Tabular | None = None
    ) -> tuple[RowValues, RowValues]:
        """An interval for a new observation at each new or fitted point, as (low, high).

        It is `predict_interval`, widened in quadrature by the curve's own uncertainty. If the fit
        had `sigma`, pass that of the new points.
        """
        rows = self._rows(x, None, sigma, {})
        low, high = self._central_interval(rows, level)
        middle = (low + high) / 2
        of_noise = (high - middle) * self._shaped(widening(self._task, self._solution, level))
        reach = np.hypot(of_noise, self._curve_reach(rows, level))
        return rows.labelled(middle - reach), rows.labelled(middle + reach)

    def _robustness_weights(self, rows: RowSet, y: np.ndarray) -> np.ndarray:
        """Where the scale is 0, a point is on the curve or counts for nothing."""
        weights = super()._robustness_weights(rows, y)
        is_exact = self._arrays(self._solution.values)["scale"][..., None] == 0
        if not is_exact.any():
            return weights
        line = self._line_at(self._task, self._solution.values, rows)
        size = np.fmax.reduce(np.abs(line), axis=-1, keepdims=True)
        is_on_curve = np.where(np.isnan(line), np.nan, np.abs(y - line) <= _ON_EXACT_CURVE * size)
        return np.where(is_exact, is_on_curve, weights)
