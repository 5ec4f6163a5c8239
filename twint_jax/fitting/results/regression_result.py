"""The result of a regression: that of a fit, with predictions and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.labels import AxisLabels, aligned
from twint_jax.fitting.inputs.regression import COEFFICIENTS, read_new_rows
from twint_jax.fitting.inputs.scopes import Scope, callers_scope
from twint_jax.fitting.inputs.tables import Table, Tabular
from twint_jax.fitting.results import storage, stored_formulas
from twint_jax.fitting.results.fit_result import FitResult
from twint_jax.fitting.results.functions import Law, at_probabilities, evaluate, probabilities
from twint_jax.fitting.results.intervals import critical_value
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.mle._solve import Solution
from twint_jax.mle.models.modal import ModalModel
from twint_jax.stats import _univariate
from twint_jax.stats._family import Formula

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.formulas.designs import FormulaDesign


class _RowLaws(NamedTuple):
    law: Law  # with the rows on the last axis
    rows: AxisLabels


def _shapes_from_mode(model: ModalModel, standard_mode: np.ndarray, df: np.ndarray) -> Law:
    with own_settings():
        shapes = model.form.shapes(jnp.asarray(standard_mode), jnp.asarray(df))
        return dict(zip(model.declaration.shape_names, map(np.asarray, shapes)))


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
        >>> result = twint_jax.regress("y ~ x", data=data)
        >>> print(result.predict({"x": [10]})[0].round(), result.robustness_weights[7].round(3))
        20.0 0.0
    """

    def __init__(
        self, task: Task, solution: Solution[np.ndarray], formulas: Mapping[str, FormulaDesign]
    ):
        super().__init__(task, solution)
        # By covariate. After a pickle, each stays in its stored form until it is needed.
        self._formulas: dict[str, FormulaDesign | stored_formulas.StoredFormula] = dict(formulas)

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

    def _at(self, position: int) -> Self:
        member = super()._at(position)
        member._formulas = self._formulas
        return member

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
        data = self._task_with_data().data
        missing = np.isnan(data.y)
        for design in data.covariates.values():
            missing = missing | np.isnan(design).any(axis=-1)
        if data.weights is not None:
            missing = missing | np.isnan(data.weights)
        counts = np.broadcast_to(missing.sum(axis=-1), self._task.batch)
        return self._per_series(counts.flatten(), "dropped")

    def _per_row(self, values: np.ndarray, rows: AxisLabels) -> RowValues:
        series = self._task.labels.series
        if series is None and (rows is None or values.ndim > 1):
            return values
        import pandas as pd

        return pd.Series(values, rows) if series is None else pd.DataFrame(values.T, rows, series)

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

    def _linear(self, key: str, designs: Mapping[str, np.ndarray]) -> np.ndarray:
        return (designs[key] @ self._arrays()[COEFFICIENTS[key]][..., None])[..., 0]

    def _fitted_line(self) -> np.ndarray:
        return self._linear("design", self._task_with_data().data.covariates)

    def _law_given(self, designs: Mapping[str, np.ndarray]) -> Law:
        """The arguments of each row's distribution, whose mode is on the line."""
        model = self._task.model
        line = self._linear("design", designs)
        estimates = self._arrays()
        law = {p.name: estimates[p.name][..., None] for p in model.layout if not p.is_coefficient}
        if "dispersion" in designs:
            law["scale"] = np.exp(self._linear("dispersion", designs) / 2)
        if isinstance(model, ModalModel):
            shapes = _shapes_from_mode(model, (line - law["loc"]) / law["scale"], law["df"])
            return {**shapes, "loc": law["loc"], "scale": law["scale"]}
        mode_above_loc = evaluate(_univariate.mode, self.family, law | {"loc": np.zeros(())})
        return law | {"loc": line - mode_above_loc}

    def _law(self) -> Law:
        return self._law_given(self._task_with_data().data.covariates)

    def _laws_at(self, new: object, dispersion: object, scope: Scope) -> _RowLaws:
        """Those of the new rows, or of the fitted ones."""
        has_dispersion = "dispersion" in self._task.data.covariates
        if dispersion is not None and (new is None or not has_dispersion):
            raise ValueError("dispersion= goes with new rows of a fit that had one; leave it out.")
        if new is None:
            return _RowLaws(self._law(), self._task.labels.rows)
        table = self._new_design("design", "new", new, scope)
        designs = {"design": table.values}
        if has_dispersion:
            if dispersion is None and "dispersion" not in self._formulas:
                raise ValueError("The scale depends on a design; pass its new rows as dispersion=.")
            source = new if dispersion is None else dispersion
            own = self._new_design("dispersion", "dispersion", source, scope)
            if own.values.shape[-2] != table.values.shape[-2]:
                raise ValueError("new and dispersion differ in length; give both the same rows.")
            designs["dispersion"] = aligned("dispersion", own.values, own.index, table.index)
        return _RowLaws(self._law_given(designs), table.shown_index())

    def predict(self, new: Tabular | None = None) -> RowValues:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        if new is None:
            return self._per_row(self._fitted_line(), self._task.labels.rows)
        table = self._new_design("design", "new", new, callers_scope())
        return self._per_row(self._linear("design", {"design": table.values}), table.shown_index())

    def predict_interval(
        self, new: Tabular | None = None, level: float = 0.95, *, dispersion: Tabular | None = None
    ) -> tuple[RowValues, RowValues]:
        """The central interval of the fitted distribution at each row, as (low, high).

        It takes the estimates as known. If `dispersion` was an array, pass its new rows too.
        """
        critical_value(level)
        law, rows = self._laws_at(new, dispersion, callers_scope())
        tail = np.asarray((1 - level) / 2)
        low = at_probabilities(_univariate.ppf, self.family, law, tail)
        high = at_probabilities(_univariate.isf, self.family, law, tail)
        return self._per_row(low, rows), self._per_row(high, rows)

    def _by_row_and_probability(self, function: Formula, p: Tabular, laws: _RowLaws) -> RowValues:
        levels = probabilities(p)
        values = at_probabilities(function, self.family, laws.law, levels)
        if not levels.ndim:
            return self._per_row(values, laws.rows)
        if laws.rows is None or values.ndim > 2:
            return values
        import pandas as pd

        return pd.DataFrame(values, laws.rows, levels)

    def quantile(  # type: ignore[override]  # a regression has no portfolios
        self, p: Tabular, new: Tabular | None = None, *, dispersion: Tabular | None = None
    ) -> RowValues:
        """The quantile at p of each new or fitted row; a list of p adds a last axis."""
        laws = self._laws_at(new, dispersion, callers_scope())
        return self._by_row_and_probability(_univariate.ppf, p, laws)

    def expected_shortfall(  # type: ignore[override]
        self, p: Tabular, new: Tabular | None = None, *, dispersion: Tabular | None = None
    ) -> RowValues:
        """Each new or fitted row's mean below its quantile at p, laid out as `quantile` is."""
        laws = self._laws_at(new, dispersion, callers_scope())
        return self._by_row_and_probability(_univariate.expected_shortfall, p, laws)

    @property
    def residuals(self) -> RowValues:
        """The responses less the line."""
        return self._per_row(self._task.data.y - self._fitted_line(), self._task.labels.rows)

    @property
    def robustness_weights(self) -> RowValues:
        """How much each row counts, from 1 in the body to 0 for an outlier that is ignored."""
        y = self._task.data.y
        weights = evaluate(_univariate.robustness_weight, self.family, self._law(), y)
        return self._per_row(np.where(np.isnan(y), np.nan, weights), self._task.labels.rows)
