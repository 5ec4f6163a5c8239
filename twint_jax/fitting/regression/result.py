"""The result of a regression, which reads new rows through its formulas or as its designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.inputs.tables import Table, Tabular
from twint_jax.fitting.regression import hypotheses, stored_formulas
from twint_jax.fitting.regression.designs import read_new_rows
from twint_jax.fitting.regression.inverse import predictors
from twint_jax.fitting.regression.inverse.prediction import Predictor
from twint_jax.fitting.regression.scopes import Scope, callers_scope
from twint_jax.fitting.regression.with_predictions import WithPredictions
from twint_jax.fitting.results import picking, storage
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

    from twint_jax.fitting.regression.formulas.designs import FormulaDesign, Term


@public
class RegressionResult(WithPredictions):
    """A `FitResult` with predictions, residuals and tests. `regress` returns one.

    Values for each row are laid out as the responses were for pandas input, and otherwise have the
    rows on their last axis. A dropped row has NaN.

    Attributes:
        params: "coef", then "scale" or "dispersion_coef", then the shapes.
        residuals: The responses less the line.
        outliers: Which rows are bad; see also `robustness_weights` and `leverage`.

    Examples:
        >>> import twint_jax
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> result = twint_jax.regress("y ~ x", data=data)
        >>> print(result.predict({"x": [10]})[0].round(), result.robustness_weights[7].round(2))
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

    def _of(self, picked: picking.Picked) -> Self:
        member = super()._of(picked)
        member._formulas = self._formulas
        return member

    def _formula(self, key: str, scope: Scope) -> FormulaDesign | None:
        formula = self._formulas.get(key)
        if isinstance(formula, dict):
            formula = stored_formulas.restore(formula, scope)
            self._formulas[key] = formula
        return formula

    def _read_design(self, key: str, what: str, new: object, scope: Scope) -> Table:
        formula = self._formula(key, scope)
        if formula is not None:
            return formula.at_new_rows(what, new)
        return read_new_rows(what, new, self._task, key)

    def _new_design(self, what: str, new: object, scope: Scope) -> Table:
        return self._read_design("design", what, new, scope)

    def _new_designs(
        self, new: object, dispersion: object, scope: Scope
    ) -> tuple[Table, dict[str, np.ndarray]]:
        table, designs = super()._new_designs(new, dispersion, scope)
        if "dispersion" not in self._task.data.covariates:
            return table, designs
        if dispersion is None and "dispersion" not in self._formulas:
            raise ValueError("The scale depends on a design; pass its new rows as dispersion=.")
        source = new if dispersion is None else dispersion
        of_scale = self._read_design("dispersion", "dispersion", source, scope)
        if of_scale.values.shape[-2] != table.values.shape[-2]:
            raise ValueError("new and dispersion differ in length; give both the same rows.")
        in_order = aligned("dispersion", of_scale.values, of_scale.index, table.index, axis=-2)
        return table, designs | {"dispersion": in_order}

    def _predictor(self, scope: Scope) -> Predictor:
        if "design" not in self._formulas:
            return super()._predictor(scope)
        formulas = {key: self._formula(key, scope) for key in self._formulas}
        return predictors.of_formulas(self._task_with_line(), formulas)  # type: ignore[arg-type]

    def _terms(self, scope: Scope) -> Sequence[Term]:
        formula = self._formula("design", scope)
        return [] if formula is None else formula.terms

    @property
    def dispersion_coef(self) -> Values | None:
        """The coefficients of log(scale^2), or None if the scale is constant."""
        return self.params.get("dispersion_coef")

    def confidence_band(
        self,
        new: Tabular | None = None,
        level: float = 0.95,
        method: str = "wald",
        *,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[RowValues, RowValues]:
        """A pointwise interval for the line itself, at new or fitted rows, as (low, high).

        `method` is "wald", the delta method, or "bootstrap". The rest are as in `confint`.
        """
        rows = self._rows_of_line("new", new, callers_scope())
        return self._confidence_band(rows, level, method, draws, seed)

    def prediction_band(
        self,
        new: Tabular | None = None,
        level: float = 0.95,
        *,
        dispersion: Tabular | None = None,
        sigma: str | Tabular | None = None,
    ) -> tuple[RowValues, RowValues]:
        """An interval for a new observation at each new or fitted row, as (low, high).

        It allows for the noise, and for the uncertainty of the estimates. If `dispersion` was an
        array, pass its new rows too; and if the fit had `sigma`, pass that of the new rows.
        """
        return self._prediction_band(self._rows(new, dispersion, sigma, callers_scope()), level)

    predict_interval = prediction_band
    """`prediction_band`, under the name that goes with `predict`."""

    def anova(self) -> pd.DataFrame:
        """A Wald test of each of the formula's terms, given all that do not contain it (type II).

        Returns:
            A frame with the columns "df", "statistic" and "pvalue", as in `WaldTest`. It has a row
            for each term but the intercept; and in a batch, for each series and term.
        """
        formula = self._formula("design", callers_scope())
        if formula is None:
            raise ValueError("anova tests a formula's terms, and this fit has none; use wald_test.")
        return hypotheses.anova(self._degrees(), self._solution, formula.terms)
