"""The result of a fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from twint_jax.fitting import _intervals, _report, _storage
from twint_jax.fitting._task import Task, element_labels
from twint_jax.mle._parameters import unflatten
from twint_jax.mle._problem import BOUNDARY, STATUSES, Series
from twint_jax.mle._solve import Solution


class FitResult:
    """Estimates for one series or a batch.

    Each value has the batch's shape: a scalar for one series, an array for an array of them, and a
    pandas Series for a DataFrame. A series with no estimate has NaN, and `status` says why.
    """

    def __init__(self, task: Task, solution: Solution):
        self._task, self._solution = _storage.keep(task), solution
        self._fingerprint = _storage.fingerprint(self._task)

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack(self._task, self._solution) | {"fingerprint": self._fingerprint}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._task, self._solution = _storage.unpack(state)
        self._fingerprint = state["fingerprint"]

    def _data(self) -> Task:
        """The task, for anything that goes back to the data."""
        if _storage.fingerprint(self._task) != self._fingerprint:
            raise ValueError(
                "The data were changed in place after the fit, and a result keeps no copy of "
                "large inputs; fit again, or fit a copy."
            )
        return self._task

    def _member(self, series: Any) -> Self:
        """The result of one series, by its label or position."""
        task, names = self._data(), self._task.labels.series
        try:
            if series is None and task.count != 1:
                raise ValueError
            where = names.get_loc(series) if names is not None and series in names else series
            lane = 0 if series is None else int(np.arange(task.count).reshape(task.batch)[where])
        except (IndexError, TypeError, ValueError):
            raise ValueError(
                f"This result holds {task.count} series; pick one with series=, by its label or "
                f"its position, which {series!r} is not."
            ) from None
        rows = Series(*(a if a is None else a[0] for a in task.take(np.array([lane]))))
        labels = dataclasses.replace(task.labels, series=None)
        member = object.__new__(type(self))
        alone = dataclasses.replace(task, series=rows, batch=(), labels=labels)
        FitResult.__init__(member, alone, Solution(*(a[lane : lane + 1] for a in self._solution)))
        return member

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self._task.batch + flat.shape[1:])

    def _per_series(self, flat: np.ndarray, name: str | None = None) -> Any:
        return _report.labelled(self._task, self._shaped(flat), name=name)

    def _named(self, flat: np.ndarray) -> dict[str, Any]:
        task = self._task
        return {
            name: _report.labelled(task, value, element_labels(task.model, task.labels, name), name)
            for name, value in unflatten(task.model, self._shaped(flat.copy()), np).items()
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        """The parameters without labels."""
        return unflatten(self._task.model, self._shaped(self._solution.values), np)

    @property
    def family(self) -> str:
        """The name of the fitted family."""
        return self._task.model.family

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        """The estimates, by name."""
        return self._named(self._solution.values)

    @functools.cached_property
    def stderr(self) -> dict[str, Any]:
        """Standard errors: 0 for a fixed parameter, and NaN for one on a boundary."""
        return self._named(self._solution.stderr)

    @property
    def param_names(self) -> list[str]:
        """The name of each row of `cov`."""
        return _report.element_names(self._task)

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, of shape (..., p, p)."""
        stderr = self._solution.stderr
        with np.errstate(over="ignore", invalid="ignore"):
            return self._shaped(self._solution.correlation * stderr[:, :, None] * stderr[:, None])

    @property
    def loglik(self) -> Any:
        """The maximised log-likelihood."""
        return self._per_series(self._solution.loglik.copy(), "loglik")

    @property
    def nobs(self) -> Any:
        """The observations used, or the sum of their weights."""
        nobs = self._solution.nobs
        whole = np.all((nobs == np.round(nobs)) & (nobs < 2**53))
        return self._per_series(nobs.astype(int if whole else float), "nobs")

    def _criterion(self, name: str) -> np.ndarray:
        task = self._task
        free = np.broadcast_to(np.isnan(task.series.fixed).sum(axis=-1), task.batch).ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            penalty = 2 if name == "aic" else np.log(self._solution.nobs)
            return penalty * free - 2 * self._solution.loglik

    @property
    def aic(self) -> Any:
        """Akaike's criterion, counting free parameters only."""
        return self._per_series(self._criterion("aic"), "aic")

    @property
    def bic(self) -> Any:
        """The Bayesian criterion, counting free parameters only."""
        return self._per_series(self._criterion("bic"), "bic")

    @property
    def status(self) -> Any:
        """How each fit ended, as a string from `twint_jax.mle.STATUSES`."""
        return self._per_series(np.array(STATUSES)[self._solution.status], "status")

    @property
    def converged(self) -> Any:
        """Whether the status is "converged", "gaussian_limit" or "boundary"."""
        return self._per_series(self._solution.status <= BOUNDARY, "converged")

    def _law(self) -> dict[str, np.ndarray]:
        """The arguments of the fitted distribution."""
        return self._arrays()

    @property
    def distribution(self) -> Any:
        """The fitted NumPyro distribution, batched over the series, in JAX's own precision."""
        from numpyro.distributions import Normal

        from twint_jax.distributions._families import BY_FAMILY

        kind = Normal if self.family == "normal" else BY_FAMILY[self.family]
        return kind(**{k: np.array(v) for k, v in self._law().items()}, validate_args=False)

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        parameters: str | Sequence[str] | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> dict[str, tuple[Any, Any]]:
        """Confidence intervals, as (low, high) by name.

        Args:
            level: The coverage.
            method: "wald", on a scale that respects each domain; "profile" likelihood, whose upper
                end may be inf; or the percentile "bootstrap".
            parameters: The names wanted, to save profiling the rest. A multivariate fit has
                profile intervals for its shapes only.
            draws: The number of bootstrap resamples.
            seed: The bootstrap's seed.
        """
        task = self._task if method == "wald" else self._data()
        names, ends = _intervals.intervals(
            task, self._solution, level, method, parameters, draws, seed
        )
        low, high = map(self._named, ends)
        return {name: (low[name], high[name]) for name in names}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each series."""
        solution, names = self._solution, self.param_names
        columns = dict(zip(names, solution.values.T))
        columns |= {f"{name}_stderr": value for name, value in zip(names, solution.stderr.T)}
        fields = ("loglik", "aic", "bic", "nobs", "status", "converged")
        return _report.frame(self._task, columns | {f: np.ravel(getattr(self, f)) for f in fields})

    def summary(self, level: float = 0.95) -> str:
        """Estimates with Wald intervals for one series; their spread for a batch."""
        ends = _intervals.wald(self._task.model, self._solution, level)
        criteria = self._criterion("aic"), self._criterion("bic")
        return _report.summary(self._task, self._solution, criteria, level, ends)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_report.brief(self._task, self._solution)})"
