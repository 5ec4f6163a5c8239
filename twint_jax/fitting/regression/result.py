"""The result of a regression: that of a fit, with predictions, bands and tests."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.fitting.estimators import pooled
from twint_jax.fitting.estimators.base import residual_df
from twint_jax.fitting.estimators.pooled import SharedPrior
from twint_jax.fitting.execution import limits
from twint_jax.fitting.inference import bootstrap, intervals
from twint_jax.fitting.inference.laws import at_probabilities
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.inputs.values import probabilities
from twint_jax.fitting.regression import hypotheses
from twint_jax.fitting.regression.hypotheses import WaldTest
from twint_jax.fitting.regression.inverse import predictors
from twint_jax.fitting.regression.inverse.prediction import BandParts, InversePrediction, Predictor
from twint_jax.fitting.regression.scopes import Scope, callers_scope
from twint_jax.fitting.regression.with_new_rows import WithNewRows
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    import pandas as pd


@public
class RegressionResult(WithNewRows):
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

    def predict(self, new: Tabular | None = None) -> RowValues:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        rows = self._rows_of_line("new", new, callers_scope())
        return rows.labelled(self._line_at(rows))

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
        widening = intervals.widening(self._degrees().of_one_rows_noise, level)
        of_noise = (high - middle) * row_laws.at_each_row(self._task, widening, rows)[..., 0]
        return BandParts(middle, of_noise, self._line_reach(rows, level))

    def _prediction_band(self, rows: RowSet, level: float) -> tuple[RowValues, RowValues]:
        middle, of_noise, of_line = self._band_parts(rows, level)
        reach = np.hypot(of_noise, of_line)
        return rows.labelled(middle - reach), rows.labelled(middle + reach)

    predict_interval = prediction_band
    """`prediction_band`, under the name that goes with `predict`."""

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
