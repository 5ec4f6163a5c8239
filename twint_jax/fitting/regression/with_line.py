"""What a regression says of its own rows: residuals, weights, leverage, outliers and R-squared."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np

from twint_jax.fitting.estimators.choice import is_pooled
from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inference.laws import Law, at_probabilities
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.regression import absent_levels, diagnostics
from twint_jax.fitting.regression.fitted_block import FittedBlock, has_local_spread
from twint_jax.fitting.regression.lines import Line
from twint_jax.fitting.regression.row_degrees import RowDegrees
from twint_jax.fitting.results import picking, row_laws
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.models.interface.rows import Data, incomplete_rows
from twint_jax.special._arrays import Formula


class WithLine(FitResult):
    """What regressions and curves share that takes no new rows."""

    _line: ClassVar[Line] = Line()
    _known_rsquared: np.ndarray | None = None

    @classmethod
    def _law_of_rows(cls, task: Task, values: np.ndarray, rows: RowSet) -> Law:
        return cls._line.law(task, values, rows)

    def _law_at(self, rows: RowSet) -> Law:
        return self._law_of_rows(self._task, self._solution.values, rows)

    def _law(self) -> Law:
        return self._law_at(self._fitted_rows_with_spreads())

    def _degrees(self) -> Degrees:
        is_dependent = (
            "spread" in self._solution.details and self._task.settings.cov_type != "observed"
        )
        is_by_sandwich = has_local_spread(self._solution) and not is_pooled(self._task.estimator)
        if is_by_sandwich or is_dependent:
            with contextlib.suppress(ValueError):  # the data or the function may be lost
                task = self._task_with_line()
                return RowDegrees(task, self._solution, lambda at: self._block(at).geometry)
        return super()._degrees()

    def _fitted_rows_with_spreads(self) -> RowSet:
        if not has_local_spread(self._solution):
            return self._fitted_rows()
        rows, spreads = self._by_row(lambda block: block.spreads)
        return rows.widened(spreads)

    def _with_spreads(self, new: RowSet) -> RowSet:
        if not has_local_spread(self._solution):
            return new
        task = self._task_with_line()

        def of_design(positions: np.ndarray, design: np.ndarray) -> np.ndarray:
            spreads = np.empty((len(positions), design.shape[1]))
            for places in blocks.cut(task, positions):
                own = design if len(design) == 1 else design[places]
                spreads[places] = self._block(positions[places]).spreads_at(own, new.sigma)
            return spreads

        return new.widened(row_laws.by_row(task, new, of_design))

    def _line_at(self, rows: RowSet) -> np.ndarray:
        return self._line.at(self._task, self._solution.values, rows)

    def _task_with_line(self) -> Task:
        """The task, for anything that evaluates the line at the fitted rows."""
        return self._task_with_data()

    def _fitted_rows(self) -> RowSet:
        rows, _ = self._fitted_rows_and_data()
        return rows

    def _fitted_rows_and_data(self) -> tuple[RowSet, Data[np.ndarray]]:
        rows, data = row_laws.fitted_rows(self._task_with_line())
        return absent_levels.with_unknown(self._task, self._solution.values, rows), data

    def _block(self, positions: np.ndarray) -> FittedBlock:
        return FittedBlock(self._line, self._task, self._solution, positions)

    def _by_row(self, of_block: Callable[[FittedBlock], np.ndarray]) -> tuple[RowSet, np.ndarray]:
        rows = self._fitted_rows()
        return rows, row_laws.by_fitted_row(self._task, lambda block: of_block(self._block(block)))

    def _at_probability(self, function: Formula, rows: RowSet, p: np.ndarray) -> np.ndarray:
        """A quantile of each row's law. A group's rows share their shapes, and so the work."""
        if rows.groups is None:
            return at_probabilities(function, self.family, self._law_at(rows), p)
        return row_laws.by_fitted_row(
            self._task,
            lambda block: at_probabilities(function, self.family, self._block(block).law, p),
        )

    def _check_residuals_are_whole(self, what: str) -> None:
        measurement = self._task.data.measurement
        if measurement.censored is not None or measurement.is_truncated:
            raise ValueError(
                f"{what} needs residuals from the whole of the noise's distribution, which "
                "censored or truncated data do not give; see robustness_weights."
            )

    def _of(self, picked: picking.Picked) -> Self:
        member = super()._of(picked)
        if self._known_rsquared is not None:
            member._known_rsquared = self._known_rsquared[picked.positions]
        return member

    @property
    def dropped(self) -> Values:
        """The number of rows left out because a value was missing."""
        task = self._task_with_data()
        missing = incomplete_rows(task.data)
        counts = (
            missing.sum(axis=-1) if task.parts is None else task.parts.totals(missing[..., 0, :])
        )
        return self._per_series(np.broadcast_to(counts, task.batch).flatten(), "dropped")

    @property
    def residuals(self) -> RowValues:
        """The responses less the line. That of a censored row is only a bound."""
        rows, data = self._fitted_rows_and_data()
        return rows.labelled(data.y - self._line_at(rows))

    @property
    def robustness_weights(self) -> RowValues:
        """How much each row counts, from 1 in the body to 0 for an outlier; NaN if censored.

        A row that the robust estimator set aside has exactly 0.
        """
        rows, weights = self._by_row(lambda block: block.robustness_weights)
        return rows.labelled(weights)

    @property
    def leverage(self) -> RowValues:
        """Each row's hat value, from 0 to 1, which depends on its covariates and not on y."""
        rows, leverage = self._by_row(diagnostics.leverage)
        return rows.labelled(leverage)

    @property
    def outliers(self) -> RowValues:
        """Whether each row is too far from the good rows' line to be normal noise.

        Of series whose noise is normal, up to 5% have any. A dropped row has False.
        """
        self._check_residuals_are_whole("outliers")
        rows, flags = self._by_row(diagnostics.outliers)
        return rows.labelled(flags == 1)

    def _rsquared(self) -> np.ndarray:
        if self._known_rsquared is None:
            self._check_residuals_are_whole("rsquared")
            rsquared = np.empty(self._task.count)

            def fill(positions: np.ndarray) -> None:
                rsquared[positions] = diagnostics.rsquared(self._block(positions))

            blocks.for_each(self._task_with_line(), fill)
            self._known_rsquared = rsquared
        return self._known_rsquared

    @property
    def rsquared(self) -> Values:
        """The share of the variance that the line explains, with the robustness weights."""
        return self._per_series(self._rsquared().copy(), "rsquared")

    def _measures_of_fit(self) -> dict[str, np.ndarray]:
        with contextlib.suppress(ValueError):  # the data may be censored, or have changed since
            return {"R-squared": self._rsquared()}
        return {}
