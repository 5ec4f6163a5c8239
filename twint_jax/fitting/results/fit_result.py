"""The result of a fit: its distribution, and what can be inferred from it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np

from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.results import (
    bootstrap,
    goodness,
    intervals,
    quantile_intervals,
    risk,
)
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.fitting.results.functions import Law, fits_float32
from twint_jax.fitting.results.labelling import (
    Values,
)
from twint_jax.fitting.results.warnings import FitWarning
from twint_jax.mle._arguments import needing_hessian
from twint_jax.stats import _univariate
from twint_jax.stats._family import Formula

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class FitResult(Estimates):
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
        {'a': 'converged', 'b': 'gaussian_limit'}
        >>> print(result["b"].quantile(0.5).round(6))
        3.5
    """

    @property
    def family(self) -> str:
        """The name of the fitted family."""
        return self._task.model.family

    def _law(self) -> Law:
        """The arguments of the fitted distribution."""
        return self._arrays(self._solution.values)

    @property
    def distribution(self) -> Distribution:
        """The fitted NumPyro distribution, batched over the series, in JAX's own precision."""
        from twint_jax.distributions._families import class_of_fit

        law = {name: np.array(value) for name, value in self._law().items()}
        if jax.dtypes.canonicalize_dtype(float) == np.float32 and not fits_float32(law):
            warnings.warn(
                "JAX computes in float32 here, which cannot hold this fit: its scale is out of "
                "range, or tiny beside its location. Use the result's quantile and "
                'expected_shortfall, or set jax.config.update("jax_enable_x64", True).',
                FitWarning,
                stacklevel=2,
            )
        return class_of_fit(self.family)(**law, validate_args=False)

    def _risk(self, function: Formula, p: Tabular, portfolio: Tabular | None) -> Values:
        query = risk.read_query(self._task, p, portfolio)
        return query.labelled(self._task, risk.answer(function, self._task, self._law(), query))

    def quantile(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's quantile at p, in float64; a list of p adds a last axis.

        A multivariate fit gives that of each coordinate, or with `portfolio=w` that of w @ x.
        """
        return self._risk(_univariate.ppf, p, portfolio)

    def expected_shortfall(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """Each fitted distribution's mean below its quantile at p, laid out as `quantile` is."""
        return self._risk(_univariate.expected_shortfall, p, portfolio)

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
            own = query._replace(levels=levels)
            return risk.answer(_univariate.ppf, task, self._arrays(values), own)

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
        if method == "bootstrap":
            task = self._task_for_refits()
            solution = self._solution
            return quantile_intervals.by_bootstrap(task, solution, quantiles, p, level, draws, seed)
        if method != "wald":
            raise ValueError(f'method must be "wald" or "bootstrap", not {method!r}.')
        needing_hessian(self._task.model, "The delta method", 'use method="bootstrap"')
        return quantile_intervals.wald(self._task, self._with_errors, quantiles, p, level)

    def goodness_of_fit(self, draws: int = 199, seed: int = 0) -> goodness.GoodnessOfFit:
        """The Anderson-Darling test of each fit, with a p-value from `draws` simulated refits."""
        statistic, pvalue = goodness.test(self._task_for_refits(), self._solution, draws, seed)
        return goodness.GoodnessOfFit(
            statistic=self._per_series(statistic, "statistic"),
            pvalue=self._per_series(pvalue, "pvalue"),
        )
