"""The result of a regression: that of a fit, with predictions and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from twint_jax.fitting.execution.family_functions import Law, at_probabilities, at_values
from twint_jax.fitting.execution.task import Task, row_mask
from twint_jax.fitting.inference import bootstrap
from twint_jax.fitting.inference.intervals import critical_value, residual_df
from twint_jax.fitting.inputs import row_wise
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.tables import Table, Tabular, read
from twint_jax.fitting.inputs.values import probabilities
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.regression import absent_levels, stored_formulas
from twint_jax.fitting.regression.designs import COEFFICIENTS, read_new_rows
from twint_jax.fitting.regression.scopes import Scope, callers_scope
from twint_jax.fitting.results import picking, row_laws, storage
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle._solve import Solution
from twint_jax.mle.models.common.abilities import IsRobust
from twint_jax.mle.models.common.rows import Data, incomplete_rows
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign


class RegressionResult(FitResult):
    """A `FitResult` with predictions and residuals. `regress` returns one.

    Values for each row are laid out as the responses were for pandas input, and otherwise have the
    rows on their last axis. A dropped row has NaN.

    Attributes:
        params: "coef", then "scale" or "dispersion_coef", then the shapes.
        residuals: The responses less the line.
        robustness_weights: How much each row counted.

    Examples:
        >>> import twint_jax
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> result = twint_jax.regress("y ~ x", data=data, estimator="robust")
        >>> print(result.predict({"x": [10]})[0].round(), result.robustness_weights[7].round(3))
        20.0 0.0
    """

    def __init__(
        self, task: Task, solution: Solution[np.ndarray], formulas: Mapping[str, FormulaDesign]
    ):
        super().__init__(task, solution)
        # By covariate. After a pickle, each stays in its stored form until it is needed.
        self._formulas: dict[str, FormulaDesign | stored_formulas.StoredFormula] = dict(formulas)

    @staticmethod
    def _line_at(task: Task, values: np.ndarray, rows: RowSet, key: str = "design") -> np.ndarray:
        """One design's fitted line, for these flat estimates."""
        estimates = row_laws.estimates_by_row(task, absent_levels.as_zeros(task, values), rows)
        line = np.einsum("...k,...k->...", rows.designs[key], estimates[COEFFICIENTS[key]])
        return line if rows.is_unknown is None else np.where(rows.is_unknown, np.nan, line)

    @classmethod
    def _law_of_rows(cls, task: Task, values: np.ndarray, rows: RowSet) -> Law:
        lines = {key: cls._line_at(task, values, rows, key) for key in rows.designs}
        return row_laws.law_at(task, values, rows, lines)

    def __getstate__(self) -> storage.State:
        formulas = {
            key: formula if isinstance(formula, dict) else stored_formulas.store(formula)
            for key, formula in self._formulas.items()
        }
        return super().__getstate__() | {"formulas": formulas}

    def __setstate__(self, state: storage.State) -> None:
        super().__setstate__(state)
        self._formulas = {
            key: stored_formulas.from_format_1(*stored) if state["format"] == 1 else stored
            for key, stored in state["formulas"].items()
        }

    def _of(self, picked: picking.Picked) -> Self:
        member = super()._of(picked)
        member._formulas = self._formulas
        return member

    @property
    def estimator(self) -> str:
        """How the estimates were found: "ml", for maximum likelihood, or "robust"."""
        return "robust" if isinstance(self._task.model, IsRobust) else "ml"

    @property
    def df_resid(self) -> Values:
        """The observations used, less the free coefficients."""
        df = residual_df(self._task, self._solution)
        return self._per_series(df.astype(self._counts().dtype), "df_resid")

    @property
    def coef(self) -> Values:
        """The coefficients of the line."""
        return self.params["coef"]

    @property
    def dispersion_coef(self) -> Values | None:
        """The coefficients of log(scale^2), or None if the scale is constant."""
        return self.params.get("dispersion_coef")

    @property
    def dropped(self) -> Values:
        """The number of rows left out because a value was missing."""
        task = self._task_with_data()
        missing = incomplete_rows(task.data)
        counts = (
            missing.sum(axis=-1) if task.parts is None else task.parts.totals(missing[..., 0, :])
        )
        return self._per_series(np.broadcast_to(counts, task.batch).flatten(), "dropped")

    def _new_design(self, key: str, what: str, new: object, scope: Scope) -> Table:
        formula = self._formulas.get(key)
        if formula is None:
            parameter = self._task.model.layout[COEFFICIENTS[key]]
            return read_new_rows(
                what, new, self._task.labels.of_elements(parameter), parameter.size
            )
        if isinstance(formula, dict):
            formula = stored_formulas.restore(formula, scope)
            self._formulas[key] = formula
        return formula.at_new_rows(what, new)

    def _task_with_line(self) -> Task:
        """The task, for anything that evaluates the line at the fitted rows."""
        return self._task_with_data()

    def _fitted_rows(self) -> RowSet:
        rows, _ = self._fitted_rows_and_data()
        return rows

    def _fitted_rows_and_data(self) -> tuple[RowSet, Data[np.ndarray]]:
        rows, data = row_laws.fitted_rows(self._task_with_line())
        return absent_levels.with_unknown(self._task, self._solution.values, rows), data

    def _new_rows(
        self, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, table: Table
    ) -> RowSet:
        rows = row_laws.new_rows(self._task, designs, sigma, table.shown_index())
        return absent_levels.with_unknown(self._task, self._solution.values, rows)

    def _law_at(self, rows: RowSet) -> Law:
        return self._law_of_rows(self._task, self._solution.values, rows)

    def _law(self) -> Law:
        return self._law_at(self._fitted_rows())

    def _new_sigma(self, sigma: object, design: Table) -> np.ndarray | None:
        if (sigma is None) != (self._task.data.measurement.sigma is None):
            raise ValueError("Give sigma= for new rows if the fit had one, and only then.")
        if sigma is None:
            return None
        table = read("sigma", sigma)
        values = aligned("sigma", table.values, table.labels_on(0), design.labels_on(0))
        if values.shape not in ((), design.values.shape[-2:-1]):
            raise ValueError(f"sigma has shape {values.shape}; give one value, or one a new row.")
        row_wise.check_values("sigma", values)
        return values

    def _rows(self, new: object, dispersion: object, sigma: object, scope: Scope) -> RowSet:
        """The new rows, or the fitted ones."""
        has_dispersion = "dispersion" in self._task.data.covariates
        if dispersion is not None and (new is None or not has_dispersion):
            raise ValueError("dispersion= goes with new rows of a fit that had one; leave it out.")
        if new is None:
            if sigma is not None:
                raise ValueError("The fitted rows have their own sigma; leave it out.")
            return self._fitted_rows()
        table = self._new_design("design", "new", new, scope)
        designs = {"design": table.values}
        if has_dispersion:
            if dispersion is None and "dispersion" not in self._formulas:
                raise ValueError("The scale depends on a design; pass its new rows as dispersion=.")
            source = new if dispersion is None else dispersion
            of_scale = self._new_design("dispersion", "dispersion", source, scope)
            if of_scale.values.shape[-2] != table.values.shape[-2]:
                raise ValueError("new and dispersion differ in length; give both the same rows.")
            designs["dispersion"] = aligned(
                "dispersion", of_scale.values, of_scale.index, table.index
            )
        sigmas = self._new_sigma(sigma, table)
        return self._new_rows(designs, sigmas, table)

    def predict(self, new: Tabular | None = None) -> RowValues:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        if new is None:
            rows = self._fitted_rows()
        else:
            table = self._new_design("design", "new", new, callers_scope())
            rows = self._new_rows({"design": table.values}, None, table)
        return rows.labelled(self._line_at(self._task, self._solution.values, rows))

    def predict_interval(
        self,
        new: Tabular | None = None,
        level: float = 0.95,
        *,
        dispersion: Tabular | None = None,
        sigma: Tabular | None = None,
    ) -> tuple[RowValues, RowValues]:
        """The central interval of the fitted distribution at each row, as (low, high).

        It takes the estimates as known. If `dispersion` was an array, pass its new rows too; and
        if the fit had `sigma`, pass that of the new rows.
        """
        rows = self._rows(new, dispersion, sigma, callers_scope())
        low, high = self._central_interval(rows, level)
        return rows.labelled(low), rows.labelled(high)

    def _central_interval(self, rows: RowSet, level: float) -> tuple[np.ndarray, np.ndarray]:
        critical_value(level)
        law = self._law_at(rows)
        tail = np.asarray((1 - level) / 2)
        low = at_probabilities(_univariate.ppf, self.family, law, tail)
        return low, at_probabilities(_univariate.isf, self.family, law, tail)

    def _by_row_and_probability(self, function: Formula, p: Tabular, rows: RowSet) -> RowValues:
        levels = probabilities(p)
        values = at_probabilities(function, self.family, self._law_at(rows), levels)
        return rows.labelled(values, levels)

    # These three take new rows where those of a fit take a portfolio.

    def quantile(  # type: ignore[override]
        self,
        p: Tabular,
        new: Tabular | None = None,
        *,
        dispersion: Tabular | None = None,
        sigma: Tabular | None = None,
    ) -> RowValues:
        """The quantile at p of each new or fitted row; a list of p adds a last axis."""
        rows = self._rows(new, dispersion, sigma, callers_scope())
        return self._by_row_and_probability(_univariate.ppf, p, rows)

    def expected_shortfall(  # type: ignore[override]
        self,
        p: Tabular,
        new: Tabular | None = None,
        *,
        dispersion: Tabular | None = None,
        sigma: Tabular | None = None,
    ) -> RowValues:
        """Each new or fitted row's mean below its quantile at p, laid out as `quantile` is."""
        rows = self._rows(new, dispersion, sigma, callers_scope())
        return self._by_row_and_probability(_univariate.expected_shortfall, p, rows)

    def quantile_interval(  # type: ignore[override]
        self,
        p: Tabular,
        level: float = 0.95,
        method: str = "wald",
        *,
        new: Tabular | None = None,
        dispersion: Tabular | None = None,
        sigma: Tabular | None = None,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[RowValues, RowValues]:
        """A confidence interval for each new or fitted row's quantile, as (low, high)."""
        rows = self._rows(new, dispersion, sigma, callers_scope())
        levels = probabilities(p)

        def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
            law = self._law_of_rows(self._task, values, rows)
            return at_probabilities(_univariate.ppf, self.family, law, levels)

        low, high = self._quantile_ends(quantiles, levels, level, method, draws, seed)
        return rows.labelled(low, levels), rows.labelled(high, levels)

    @property
    def residuals(self) -> RowValues:
        """The responses less the line. That of a censored row is only a bound."""
        rows, data = self._fitted_rows_and_data()
        return rows.labelled(data.y - self._line_at(self._task, self._solution.values, rows))

    def _robustness_weights(self, rows: RowSet, y: np.ndarray) -> np.ndarray:
        return at_values(_univariate.robustness_weight, self.family, self._law_at(rows), y)

    @property
    def robustness_weights(self) -> RowValues:
        """How much each row counts, from 1 in the body to 0 for an outlier; NaN if censored.

        A row that the robust estimator set aside has exactly 0.
        """
        rows, data = self._fitted_rows_and_data()
        weights = self._robustness_weights(rows, data.y)
        if any(self._solution.set_aside):
            is_aside = row_mask(self._solution.set_aside, self._task.length)
            weights = np.where(row_laws.as_fitted_rows(self._task, is_aside) == 1, 0, weights)
        censored = data.measurement.censored
        is_unknown = np.isnan(data.y) | (censored is not None and censored != 0)
        return rows.labelled(np.where(is_unknown, np.nan, weights))
