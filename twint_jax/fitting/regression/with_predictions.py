"""What regressions and curves share: coefficients, new rows, bands and tests."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.fitting.estimators import pooled
from twint_jax.fitting.estimators.base import residual_df
from twint_jax.fitting.estimators.choice import is_pooled
from twint_jax.fitting.estimators.pooled import SharedPrior
from twint_jax.fitting.execution import limits
from twint_jax.fitting.inference import bootstrap, intervals
from twint_jax.fitting.inference.laws import at_probabilities
from twint_jax.fitting.inputs import row_wise
from twint_jax.fitting.inputs.frames import as_frame
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, Tabular, read
from twint_jax.fitting.inputs.values import probabilities
from twint_jax.fitting.regression import absent_levels, hypotheses
from twint_jax.fitting.regression.hypotheses import WaldTest
from twint_jax.fitting.regression.inverse import predictors
from twint_jax.fitting.regression.inverse.prediction import BandParts, InversePrediction, Predictor
from twint_jax.fitting.regression.scopes import Scope, callers_scope
from twint_jax.fitting.regression.with_line import WithLine
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues, Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import Term


class WithPredictions(WithLine):
    """A subclass says how it reads new rows, and names the arguments of its bands."""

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
        return pooled.prior_of(self._task) if is_pooled(self._task.estimator) else None

    # New rows

    @abstractmethod
    def _new_design(self, what: str, new: object, scope: Scope) -> Table:
        """The line's design at the rows that the argument called `what` gives."""

    def _new_designs(
        self, new: object, dispersion: object, scope: Scope
    ) -> tuple[Table, dict[str, np.ndarray]]:
        """The line's design, and every design by its name among the covariates."""
        table = self._new_design("new", new, scope)
        return table, {"design": table.values}

    def _new_rows(
        self, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, table: Table
    ) -> RowSet:
        rows = row_laws.new_rows(self._task, designs, sigma, table.shown_index())
        return absent_levels.with_unknown(self._task, self._solution.values, rows)

    def _new_sigma(self, sigma: object, new: object, design: Table) -> np.ndarray | None:
        row_laws.check_new_sigma(self._task, sigma)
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
        table, designs = self._new_designs(new, dispersion, scope)
        sigmas = self._new_sigma(sigma, new, table)
        return self._with_spreads(self._new_rows(designs, sigmas, table))

    def _rows_of_line(self, what: str, new: object, scope: Scope) -> RowSet:
        """`_rows`, where only the line is wanted, and so nothing is asked about the noise."""
        if new is None:
            return self._fitted_rows()
        table = self._new_design(what, new, scope)
        return self._new_rows({"design": table.values}, None, table)

    # Predictions

    def predict(self, new: Tabular | None = None) -> RowValues:
        """The line, which is the conditional mode, at new rows or at the fitted ones."""
        rows = self._rows_of_line("new", new, callers_scope())
        return rows.labelled(self._line_at(rows))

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

    def _predictor(self, scope: Scope) -> Predictor:
        return predictors.of_design(self._task_with_line())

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

    def _terms(self, scope: Scope) -> Sequence[Term]:
        """Any groups of coefficients that a constraint may name."""
        return []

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
        terms = self._terms(callers_scope()) if isinstance(constraints, str | list) else []
        return hypotheses.wald_test(self._degrees(), self._as_shown, terms, constraints, values)
