"""The result of a fit: its distribution, and what can be inferred from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, goodness, intervals, quantile_intervals
from twint_jax.fitting.inference.laws import Law
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.results import risk, row_laws
from twint_jax.fitting.results.labelling import Values
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.fitting.results.with_distribution import WithDistribution
from twint_jax.mle._arguments import needing_hessian
from twint_jax.stats import _univariate


@public
class GoodnessOfFit(NamedTuple):
    """A test of each fitted distribution. `FitResult.goodness_of_fit` returns one.

    Attributes:
        statistic: Anderson and Darling's, which weighs the tails most.
        pvalue: The share of simulated series that their own fits suit no better.

    Examples:
        >>> import twint_jax
        >>> result = twint_jax.fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0], "normal")
        >>> print(result.goodness_of_fit().pvalue < 0.05)
        True
    """

    statistic: Values
    pvalue: Values


@public
class FitResult(WithDistribution):
    """Estimates for one series or a batch. `fit` returns one.

    Each value has the batch's shape: a scalar for one series, an array for an array of them, and a
    pandas Series for a DataFrame. A series with no estimate has NaN, and `status` says why.

    Attributes:
        params: The estimates, by name; `stderr`, `cov` and `confint` give their uncertainty.
        loglik: The maximised log-likelihood; see also `aic`, `bic` and `nobs`.
        status: How each fit ended; see also `converged`.

    Examples:
        >>> import twint_jax
        >>> data = {"a": [1.0, 2.0, 4.0, 3.0, 2.5, 40.0], "b": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]}
        >>> result = twint_jax.fit(data)
        >>> result.status.to_dict()
        {'a': 'boundary', 'b': 'gaussian_limit'}
        >>> print(result["b"].quantile(0.5).round(6))
        3.5
    """

    def _law(self) -> Law:
        return self._arrays(self._solution.values)

    @classmethod
    def _law_of_rows(cls, task: Task, values: np.ndarray, rows: RowSet) -> Law:
        """Each row's distribution, under any flat estimates of a task like this result's."""
        return row_laws.law_at(task, values, rows, lines={})

    @classmethod
    def _law_of_fitted_rows(cls, task: Task, values: np.ndarray) -> Law:
        rows, _ = row_laws.fitted_rows(task)
        return cls._law_of_rows(task, values, rows)

    def quantile_interval(
        self,
        p: Tabular,
        level: float = 0.95,
        method: str = "wald",
        *,
        portfolio: Tabular | None = None,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[Values, Values]:
        """A confidence interval for `quantile(p)`, as (low, high), each laid out as that is.

        `method` is "wald", the delta method, or "bootstrap". The rest are as in `confint`.
        """
        task = self._task
        query = risk.read_query(task, p, portfolio)

        def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
            at_levels = query._replace(levels=levels)
            return risk.answer(_univariate.ppf, self.family, self._arrays(values), at_levels)

        low, high = self._quantile_ends(quantiles, query.levels, level, method, draws, seed)
        return query.labelled(task, low), query.labelled(task, high)

    def _quantile_ends(
        self,
        quantiles: quantile_intervals.Quantiles,
        p: np.ndarray,
        level: float,
        method: str,
        draws: int,
        seed: int,
    ) -> intervals.Ends:
        if intervals.is_by_bootstrap(level, method):
            return self._bootstrapped(lambda values: quantiles(values, p), level, draws, seed)
        needing_hessian(self._task.model, "The delta method", 'use method="bootstrap"')
        return quantile_intervals.wald(self._task, self._with_errors, quantiles, p, level)

    def goodness_of_fit(self, draws: int = 199, seed: int = 0) -> GoodnessOfFit:
        """The Anderson-Darling test of each fit, with a p-value from `draws` simulated refits."""
        task = self._task_for_refits()
        statistic, pvalue = goodness.test(
            task, self._solution, self._law_of_fitted_rows, draws, seed
        )
        return GoodnessOfFit(
            statistic=self._per_series(statistic, "statistic"),
            pvalue=self._per_series(pvalue, "pvalue"),
        )
