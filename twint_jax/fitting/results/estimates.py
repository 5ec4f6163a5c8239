"""What every result has: estimates, their errors and statuses, and tables of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of, is_robust
from twint_jax.fitting.execution import sampling, solving
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, intervals
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.results import picking, report, storage, tidy
from twint_jax.fitting.results.derived import Derived
from twint_jax.fitting.results.labelling import (
    Flags,
    Names,
    Values,
    element_names,
    labelled,
    table_of_estimates,
)
from twint_jax.mle._arguments import needing_hessian
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE, STATUSES
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_NOTEBOOK_LEVEL = 0.95


class Estimates:
    """The base of the result classes. It knows a model's parameters, but not its distribution."""

    def __init__(self, task: Task, solution: Solution[np.ndarray]):
        self._task = storage.keep(task)
        self._solution = solution
        self._fingerprint = storage.fingerprint(self._task)

    def __getstate__(self) -> storage.State:
        return storage.pack(self._task, self._solution) | {"fingerprint": self._fingerprint}

    def __setstate__(self, state: storage.State) -> None:
        self._task, self._solution = storage.unpack(state)
        self._fingerprint = state["fingerprint"]

    def _task_with_data(self) -> Task:
        """The task, for anything that goes back to the data."""
        if storage.fingerprint(self._task) != self._fingerprint:
            raise ValueError(
                "The data were changed in place after the fit, and a result keeps no copy of "
                "large inputs; fit again, or fit a copy."
            )
        return self._task

    def _task_for_refits(self) -> Task:
        return self._task_with_data()

    @functools.cached_property
    def _with_errors(self) -> Solution[np.ndarray]:
        """The solution, with any errors that were left to be computed on first use."""
        if solving.hessian_on_demand(self._task.model) is None:
            return self._solution
        return solving.with_covariance(self._task_with_data(), self._solution)

    def _shown(self, flat: np.ndarray) -> np.ndarray:
        """A copy of something for each flat estimate, with NaN where that is not to be shown."""
        return np.where(self._solution.details.get("misnamed", False), np.nan, flat)

    @property
    def _as_shown(self) -> Solution[np.ndarray]:
        solution = self._with_errors
        if "misnamed" not in solution.details:
            return solution
        return solution._replace(
            values=self._shown(solution.values), stderr=self._shown(solution.stderr)
        )

    def _degrees(self) -> Degrees:
        return Degrees(self._task, self._solution)

    def _of(self, picked: picking.Picked) -> Self:
        solution = solving.picked(self._solution, picked.positions)
        member = object.__new__(type(self))
        Estimates.__init__(member, picked.task, solution)
        return member

    def _at(self, position: int) -> Self:
        return self._of(picking.one_series(self._task_with_data(), position))

    def __getitem__(self, series: Hashable) -> Self:
        """The result of one series, by its label or, failing that, its position.

        With groups or windows, a column's label gives all of that column's.
        """
        return self._of(picking.pick(self._task_with_data(), series))

    __iter__ = None  # or Python would count up through `__getitem__`, mixing labels and positions

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self._task.batch + flat.shape[1:])

    def _per_series(self, flat: np.ndarray, name: str) -> Any:
        """`labelled`, for one value a series."""
        return labelled(self._task, self._shaped(flat), name=name)

    def _named(self, flat: np.ndarray) -> dict[str, Values]:
        task = self._task
        arrays = task.model.layout.unflatten(self._shaped(self._shown(flat)))
        return {
            p.name: labelled(task, arrays[p.name], task.labels.of_elements(p), p.name)
            for p in task.model.layout
        }

    def _arrays(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Flat estimates as parameters, without labels."""
        return self._task.model.layout.unflatten(self._shaped(values))

    @functools.cached_property
    def params(self) -> dict[str, Values]:
        """The estimates, by name."""
        return self._named(self._solution.values)

    @functools.cached_property
    def stderr(self) -> dict[str, Values]:
        """Standard errors: 0 for a fixed parameter, and NaN for one on a boundary."""
        return self._named(self._with_errors.stderr)

    def _pvalues(self) -> dict[str, Values]:
        ratios = intervals.statistics_at_zero(self._task.model.layout, self._with_errors)
        return self._named(intervals.pvalues(ratios, self._degrees().of_estimates))

    @property
    def pvalues(self) -> dict[str, Values]:
        """For each parameter's being 0, by name. One that cannot be 0, like a scale, has NaN."""
        return self._pvalues()

    @property
    def param_names(self) -> list[str]:
        """The name of each row of `cov`."""
        return list(element_names(self._task))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, of shape (..., p, p)."""
        cure = "stderr has the standard errors, and distribution.covariance_matrix that of the data"
        needing_hessian(self._task.model, "cov", cure)
        stderr = self._as_shown.stderr
        root = self._with_errors.root
        with np.errstate(over="ignore", invalid="ignore"):
            return self._shaped((root @ root.mT) * stderr[:, :, None] * stderr[:, None])

    @property
    def loglik(self) -> Values:
        """The log-likelihood at the estimates. A robust fit's leaves out the rows set aside."""
        return self._per_series(self._solution.loglik.copy(), "loglik")

    def _counts(self) -> np.ndarray:
        nobs = self._solution.nobs
        whole = np.all((nobs == np.round(nobs)) & (nobs < 2**53))
        return nobs.astype(int if whole else float)

    @property
    def nobs(self) -> Values:
        """The observations used. Weights that are counts are summed."""
        return self._per_series(self._counts(), "nobs")

    @functools.cached_property
    def _sample_sizes(self) -> np.ndarray:
        return sampling.sample_sizes(self._task, self._solution)

    def _criteria(self) -> report.Criteria:
        free = self._task.free().sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            deviance = -2 * self._solution.loglik * (self._sample_sizes / self._solution.nobs)
            bic = np.log(self._sample_sizes) * free + deviance
        return report.Criteria(aic=2 * free + deviance, bic=bic)

    @property
    def aic(self) -> Values:
        """Akaike's criterion, counting free parameters only."""
        return self._per_series(self._criteria().aic, "aic")

    @property
    def bic(self) -> Values:
        """The Bayesian criterion, counting free parameters only."""
        return self._per_series(self._criteria().bic, "bic")

    def _status_names(self) -> np.ndarray:
        return np.array(STATUSES)[self._solution.status]

    def _has_estimate(self) -> np.ndarray:
        return self._solution.status <= LAST_WITH_ESTIMATE

    @property
    def status(self) -> Names:
        """How each fit ended, as a string from `twint_jax.mle.STATUSES`."""
        return self._per_series(self._status_names(), "status")

    @property
    def converged(self) -> Flags:
        """Whether the status is "converged", "gaussian_limit" or "boundary"."""
        return self._per_series(self._has_estimate(), "converged")

    @property
    def estimator(self) -> Names:
        """How the estimates were found: "robust", "pooled", or "ml" for maximum likelihood.

        If the series of a batch differ in that, as short and long ones may, each has its own.
        """
        estimator = estimator_of(self._task)
        names = np.where(estimator.is_robust(self._solution), estimator.name, "ml")
        if len(np.unique(names)) > 1:
            return self._per_series(names, "estimator")
        return (
            estimator.name if is_robust(self._task.estimator) or estimator.name in names else "ml"
        )

    def _ends(
        self,
        level: float,
        method: str,
        names: Sequence[str],
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> intervals.Ends:
        if method == "wald":
            return intervals.wald(self._task, self._with_errors, level)
        task = self._task_for_refits()
        return intervals.by_refitting(task, self._solution, level, method, names, draws, seed)

    def _bootstrapped(
        self, function: Callable[[np.ndarray], np.ndarray], level: float, draws: int, seed: int
    ) -> intervals.Ends:
        """The bootstrap's interval for a function of every series' flat estimates."""
        task = self._task_for_refits()
        ends = bootstrap.intervals_of_function(task, self._solution, function, level, draws, seed)
        return intervals.Ends(*ends)

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        parameters: str | Sequence[str] | None = None,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> dict[str, tuple[Values, Values]]:
        """Confidence intervals.

        Args:
            level: The coverage.
            method: "wald", on a scale that respects each domain; "profile" likelihood, whose upper
                end may be inf; or the percentile "bootstrap".
            parameters: The names wanted, to save profiling the rest. A multivariate fit has
                profile intervals for its shapes only.
            draws: The number of bootstrap resamples.
            seed: The bootstrap's seed.

        Returns:
            (low, high) by name, each laid out as the estimate is.
        """
        names = intervals.names_wanted(self._task.model.layout, method, parameters)
        ends = self._ends(level, method, names, draws, seed)
        low = self._named(ends.low)
        high = self._named(ends.high)
        return {name: (low[name], high[name]) for name in names}

    def derive(self, function: Callable[[Any], object]) -> Derived:
        """A function of the parameters, such as a half-life, with its standard error and intervals.

        Args:
            function: It is written with `jax.numpy`, takes one series' `params`, and returns a
                scalar, a vector, or a dict of scalars. In `params`, "coef" is a dict by name, or
                a vector where the coefficients have no names.

        Returns:
            A `Derived`. A parameter that is held, or is on a bound, counts as known.
        """
        return Derived(self, function)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas DataFrame with a row for each series and parameter.

        Its columns are "estimate", "stderr", "statistic", "df", "pvalue", "qvalue", "low", "high"
        and "status". The test is of 0, and the interval is Wald's, with this coverage. A q-value is
        Benjamini and Hochberg's, across the series that have a p-value for that parameter.
        """
        return tidy.table(self._degrees(), self._as_shown, level)

    def differences(self, reference: Hashable, level: float = 0.95) -> pd.DataFrame:
        """`table`, for each other series' estimates less those of one, such as a control.

        `reference` is that one's label or position. The series are taken as independent.
        """
        return tidy.differences(self._degrees(), self._as_shown, reference, level)

    def to_frame(self) -> pd.DataFrame:
        """A pandas DataFrame with one row for each series; see also `table`."""
        others = {
            "loglik": self._solution.loglik,
            **self._criteria()._asdict(),
            "nobs": self._counts(),
            "status": self._status_names(),
            "converged": self._has_estimate(),
        }
        return table_of_estimates(self._task, self._as_shown, others)

    def _unidentified(self, solution: Solution[np.ndarray]) -> np.ndarray:
        """Which flat elements the data cannot tell from others."""
        return np.zeros(solution.values.shape, bool)

    def _measures_of_fit(self) -> dict[str, np.ndarray]:
        """Any figures for each series that the summary is to show beside the likelihood's."""
        return {}

    def _findings(self) -> report.Findings:
        solution = self._as_shown
        return report.Findings(
            task=self._task,
            solution=solution,
            criteria=self._criteria(),
            is_unidentified=self._unidentified(solution),
            measures=self._measures_of_fit(),
        )

    def summary(self, level: float = 0.95) -> str:
        """Estimates with Wald intervals for one series; their spread for a batch."""
        return report.summary(self._findings(), level)

    def _repr_html_(self) -> str:
        if self._task.batch:
            return report.html_of_batch(self._findings(), self.to_frame())
        return report.html_of_one(self._findings(), _NOTEBOOK_LEVEL)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({report.brief(self._task, self._solution)})"
