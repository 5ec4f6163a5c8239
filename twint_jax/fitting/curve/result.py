"""The result of `curve_fit`: one with predictions, whose line is a user's function."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import numpy as np

from twint_jax.fitting.curve.evaluation import Curve
from twint_jax.fitting.curve.matching import check_indices
from twint_jax.fitting.curve.reader import read_new_points
from twint_jax.fitting.execution import tracing
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap
from twint_jax.fitting.inputs import time_order
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.inputs.tables import Table, Tabular
from twint_jax.fitting.regression.inverse.prediction import Predictor
from twint_jax.fitting.regression.scopes import Scope
from twint_jax.fitting.regression.with_predictions import WithPredictions
from twint_jax.fitting.results import storage
from twint_jax.fitting.results.function_order import may_be_tied_to_rows
from twint_jax.fitting.results.labelling import RowValues
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.fitting.results.with_function import WithFunction
from twint_jax.mle.models.curve.model import CurveModel


@public
class CurveResult(WithFunction, WithPredictions):
    """A `FitResult` with a curve's predictions, residuals and tests. `curve_fit` returns one.

    Its members are laid out as those of `RegressionResult` are. Where one takes new rows, they are
    values of x, given as they were for the fit. The result of one curve unpacks as SciPy's does:
    `popt, pcov = curve_fit(...)`.

    Attributes:
        params: "coef", then the errors' "scale" and shapes.
        coef: The coefficients, named after the arguments of f.
        outliers: Which points are bad; see also `robustness_weights` and `leverage`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def decay(x, height, rate):
        ...     return height * jnp.exp(-rate * x)
        >>> y = [10.1, 6.0, 3.7, 9.0, 1.3, 0.9, 0.4, 0.3]
        >>> result = twint_jax.curve_fit(decay, range(8), y, p0=[5, 1])
        >>> low, high = result.confidence_band([3.0])
        >>> print(low.round(), high.round(), result.robustness_weights[3].round(2))
        [2.] [2.] 0.0
    """

    _line = Curve()

    def _measures_of_fit(self) -> dict[str, np.ndarray]:
        with contextlib.suppress(Exception):  # since the fit, f may have come to fail in any way
            return super()._measures_of_fit()
        return {}

    def __getstate__(self) -> storage.State:
        """The summary's R-squared needs the function, which the pickle may not bring back."""
        return super().__getstate__() | {"rsquared": self._measures_of_fit().get("R-squared")}

    def __setstate__(self, state: storage.State) -> None:
        super().__setstate__(state)
        self._known_rsquared = state.get("rsquared")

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

    def _new_design(self, what: str, new: object, scope: Scope) -> Table:
        self._task_with_function()
        model = self._curve
        predictors = read_new_points(new, model.predictors, self._task)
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

    def _new_rows(
        self, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, table: Table
    ) -> RowSet:
        """A curve that mixes its points gets new ones oldest first, as it got the fit's."""
        rows = super()._new_rows(designs, sigma, table)
        if self._curve.rows is None or may_be_tied_to_rows(self._task, table.values.shape[-2]):
            return rows
        timeline = time_order.timeline_of(table.index, None, None)
        if timeline.order is None or timeline.doubt:
            return rows
        return rows._replace(order=timeline.order[None])

    def _predictor(self, scope: Scope) -> Predictor:
        if self._curve.indices or self._curve.rows is not None:
            raise ValueError(
                "inverse_predict needs an f that gives each point its value from its own x."
            )
        return super()._predictor(scope)

    def _task_with_line(self) -> Task:
        self._task_with_data()
        return self._task_with_function()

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
        return self._confidence_band(self._rows_of_line("x", x, {}), level, method, draws, seed)

    def prediction_band(
        self, x: Tabular | None = None, level: float = 0.95, *, sigma: Tabular | None = None
    ) -> tuple[RowValues, RowValues]:
        """An interval for a new observation at each new or fitted point, as (low, high).

        It allows for the noise, and for the uncertainty of the estimates. If the fit had `sigma`,
        pass that of the new points.
        """
        return self._prediction_band(self._rows(x, None, sigma, {}), level)

    def predict_interval(
        self, new: Tabular | None = None, level: float = 0.95, *, sigma: Tabular | None = None
    ) -> tuple[RowValues, RowValues]:
        """`prediction_band`, under the name and with the argument that go with `predict`."""
        return self.prediction_band(new, level, sigma=sigma)
