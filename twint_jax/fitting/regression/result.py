"""The result of a regression: that of a fit, with predictions, bands and tests."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from twint_jax.fitting.estimators import pooled
from twint_jax.fitting.estimators.base import residual_df
from twint_jax.fitting.estimators.pooled import SharedPrior
from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, intervals
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inference.laws import at_probabilities
from twint_jax.fitting.inputs import row_wise
from twint_jax.fitting.inputs.frames import as_frame
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, Tabular, read
from twint_jax.fitting.inputs.values import probabilities
from twint_jax.fitting.regression import absent_levels, hypotheses, stored_formulas
from twint_jax.fitting.regression.designs import read_new_rows
from twint_jax.fitting.regression.hypotheses import WaldTest
from twint_jax.fitting.regression.inverse import predictors
from twint_jax.fitting.regression.inverse.prediction import BandParts, InversePrediction, Predictor
from twint_jax.fitting.regression.scopes import Scope, callers_scope
from twint_jax.fitting.regression.with_line import WithLine
from twint_jax.fitting.results import picking, row_laws, storage
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.models.common.solution import Solution
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    import pandas as pd

    from twint_jax.fitting.regression.formulas.designs import FormulaDesign


class RegressionResult(WithLine):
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
    def pvalues(self) -> Values:  # type: ignore[override]
        """For each coefficient's being 0, laid out as `coef` is."""
        return self._pvalues()["coef"]

    @property
    def prior(self) -> SharedPrior | None:
        """What the series of a pooled fit learnt of their scales; None for any other fit."""
        return None if self._task.series.prior is None else pooled.prior_of(self._task)

    @property
    def dispersion_coef(self) -> Values | None:
        """The coefficients of log(scale^2), or None if the scale is constant."""
        return self.params.get("dispersion_coef")

    def _formula(self, key: str, scope: Scope) -> FormulaDesign | None:
        formula = self._formulas.get(key)
        if isinstance(formula, dict):
            formula = stored_formulas.restore(formula, scope)
            self._formulas[key] = formula
        return formula

    def _new_design(self, key: str, what: str, new: object, scope: Scope) -> Table:
        formula = self._formula(key, scope)
        if formula is not None:
            return formula.at_new_rows(what, new)
        return read_new_rows(what, new, self._task, key)

    def _new_rows(
        self, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, table: Table
    ) -> RowSet:
        rows = row_laws.new_rows(self._task, designs, sigma, table.shown_index())
        return absent_levels.with_unknown(self._task, self._solution.values, rows)

    def _new_sigma(self, sigma: object, new: object, design: Table) -> np.ndarray | None:
        if (sigma is None) != (self._task.data.measurement.sigma is None):
            raise ValueError("Give sigma= for new rows if the fit had one, and only then.")
        if sigma is None:
            return None
        length = design.values.shape[-2]
        given = RowArguments(sigma=sigma)
        if isinstance(sigma, str) and as_frame("new", new) is not None:
            from twint_jax.fitting.inputs.columns import Columns  # which loads pandas

            given = given.with_columns_of(Columns("new", new))
        table = read("sigma", given.with_labels_of(new, [length]).sigma)
        values = aligned("sigma", table.values, table.labels_on(0), design.index)
        if values.shape not in ((), (length,)):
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
            return self._fitted_rows_with_spreads()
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
                "dispersion", of_scale.values, of_scale.index, table.index, axis=-2
            )
        sigmas = self._new_sigma(sigma, new, table)
        return self._with_spreads(self._new_rows(designs, sigmas, table))

    def _rows_of_line(self, what: str, new: object, scope: Scope) -> RowSet:
        """`_rows`, where only the line is wanted, and so nothing is asked about the noise."""
        if new is None:
            return self._fitted_rows()
        table = self._new_design("design", what, new, scope)
        return self._new_rows({"design": table.values}, None, table)

    def predict(self, new: Tabular | None = None) -> RowValues:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        rows = self._rows_of_line("new", new, callers_scope())
        return rows.labelled(self._line_at(rows))

    def predict_interval(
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

    def _by_row_and_probability(self, function: Formula, p: Tabular, rows: RowSet) -> RowValues:
        levels = probabilities(p)
        limits.check_answer(self._task, rows.length * levels.size)
        values = at_probabilities(function, self.family, self._law_at(rows), levels)
        return rows.labelled(values, levels)

    # These three take new rows where those of a fit take a portfolio.

    def quantile(  # type: ignore[override]
        self,
        p: Tabular,
        new: Tabular | None = None,
        *,
        dispersion: Tabular | None = None,
        sigma: str | Tabular | None = None,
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
        sigma: str | Tabular | None = None,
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
        sigma: str | Tabular | None = None,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[RowValues, RowValues]:
        """A confidence interval for each new or fitted row's quantile, as (low, high)."""
        rows = self._rows(new, dispersion, sigma, callers_scope())
        levels = probabilities(p)
        limits.check_answer(self._task, rows.length * levels.size)

        def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
            law = self._law_of_rows(self._task, values, rows)
            return at_probabilities(_univariate.ppf, self.family, law, levels)

        low, high = self._quantile_ends(quantiles, levels, level, method, draws, seed)
        return rows.labelled(low, levels), rows.labelled(high, levels)

    def _line_reach(self, rows: RowSet, level: float) -> np.ndarray:
        return self._line.reach(self._degrees(), self._solution, rows, level)

    def _confidence_band(
        self, rows: RowSet, level: float, method: str, draws: int, seed: int
    ) -> tuple[RowValues, RowValues]:
        if intervals.is_by_bootstrap(level, method):
            line_at = functools.partial(self._line.at, self._task, rows=rows)
            low, high = self._bootstrapped(line_at, level, draws, seed)
            return rows.labelled(low), rows.labelled(high)
        line = self._line_at(rows)
        reach = self._line_reach(rows, level)
        return rows.labelled(line - reach), rows.labelled(line + reach)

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

    def _band_parts(self, rows: RowSet, level: float) -> BandParts:
        """The central interval of each row's law, and the line's own."""
        intervals.critical_value(level)
        tail = np.asarray((1 - level) / 2)
        low = self._at_probability(_univariate.ppf, rows, tail)
        high = self._at_probability(_univariate.isf, rows, tail)
        middle = (low + high) / 2
        widening = intervals.widening(Degrees(self._task, self._solution).of_noise, level)
        of_noise = (high - middle) * row_laws.at_each_row(self._task, widening, rows)[..., 0]
        return BandParts(middle, of_noise, self._line_reach(rows, level))

    def _prediction_band(self, rows: RowSet, level: float) -> tuple[RowValues, RowValues]:
        middle, of_noise, of_line = self._band_parts(rows, level)
        reach = np.hypot(of_noise, of_line)
        return rows.labelled(middle - reach), rows.labelled(middle + reach)

    prediction_band = predict_interval  # under the name that goes with `confidence_band`

    def _predictor(self, scope: Scope) -> Predictor:
        task = self._task_with_line()
        if "design" not in self._formulas:
            return predictors.of_design(task)
        formulas = {key: self._formula(key, scope) for key in self._formulas}
        return predictors.of_formulas(task, formulas)  # type: ignore[arg-type]

    def inverse_predict(
        self, readings: Tabular, replicates: int = 1, *, sigma: Tabular | None = None
    ) -> InversePrediction:
        """The x that gave each new reading of y, as when a standard curve gives concentrations.

        Args:
            readings: One number or a vector, for every series. Each series may have its own, laid
                out as y was, or in a Series under the series' labels.
            replicates: The number of measurements that each reading is the mean of.
            sigma: That of one measurement, if the fit had `sigma`.

        Returns:
            An `InversePrediction`. A reading that the line does not reach, or reaches twice within
            the range of the data, has NaN, and gets a warning.
        """
        return InversePrediction(
            self, self._predictor(callers_scope()), readings, replicates, sigma
        )

    def wald_test(self, constraints: str | Tabular, values: Tabular | None = None) -> WaldTest:
        """Test linear constraints on the estimates, all together.

        Args:
            constraints: Equations between commas, such as "x = 0, g[T.b] = g[T.c]", in the names
                of the summary. A term's name says that all of its coefficients are 0. It may also
                be a matrix, with a row for each constraint and a column for each coefficient.
            values: For a matrix, what its product with the coefficients should be; 0 by default.

        Returns:
            A `WaldTest`.
        """
        formula = (
            self._formula("design", callers_scope())
            if isinstance(constraints, str | list)
            else None
        )
        terms = [] if formula is None else formula.terms
        return hypotheses.wald_test(self._degrees(), self._as_shown, terms, constraints, values)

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
