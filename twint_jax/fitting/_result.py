"""The result of a fit."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from twint_jax.fitting import _intervals, _report, _storage
from twint_jax.fitting._functions import at_probabilities, probabilities
from twint_jax.fitting._task import FitWarning, Task, element_labels
from twint_jax.mle._parameters import unflatten
from twint_jax.mle._problem import BOUNDARY, STATUSES, Series
from twint_jax.mle._solve import Solution
from twint_jax.stats import _univariate


def _fits_float32(law: dict[str, np.ndarray]) -> bool:
    """Whether float32 has room for each distribution, and rounds its loc by under 1% of a scale."""
    scale = law["scale"] if "scale" in law else np.diagonal(law["scale_tril"], 0, -2, -1)
    single = np.finfo(np.float32)
    # The margin is for what is computed from a scale: a fraction of it, or a far quantile.
    out_of_range = (scale < 1e3 * float(single.tiny)) | (scale > 1e-3 * float(single.max))
    size = np.abs(law["loc"])
    blurred = (size * float(single.eps) > 0.01 * scale) | (size > float(single.max))
    return not np.any(out_of_range | blurred)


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

    def _position(self, series: object) -> int:
        """The flat position of one series, from its label if it is one, or else its position."""
        task, names = self._task, self._task.labels.series
        if not task.batch:
            raise IndexError("This result holds one series, so there is none to pick.")
        if names is not None and isinstance(series, Hashable) and series in names:
            matches = np.atleast_1d(np.arange(len(names))[names.get_loc(series)])
            if len(matches) > 1:
                raise KeyError(
                    f"{len(matches)} series have the label {series!r}; pick by position."
                )
            return int(matches[0])
        places = series if isinstance(series, tuple) else (series,)
        if not all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in places):
            raise KeyError(f"No series has the label {series!r}; pick one by label or position.")
        inside = all(-size <= k < size for k, size in zip(places, task.batch))
        if len(places) != len(task.batch) or not inside:
            raise IndexError(f"{series!r} is not one position in a batch of shape {task.batch}.")
        return int(np.ravel_multi_index(places, task.batch, mode="wrap"))

    def _at(self, position: int) -> Self:
        task = self._data()
        rows = Series(*(a if a is None else a[0] for a in task.take(np.array([position]))))
        labels = dataclasses.replace(task.labels, series=None)
        alone = dataclasses.replace(task, series=rows, batch=(), labels=labels)
        member = object.__new__(type(self))
        solution = Solution(*(a[position : position + 1].copy() for a in self._solution))
        FitResult.__init__(member, alone, solution)
        return member

    def __getitem__(self, series: object) -> Self:
        """The result of one series, by its label or, failing that, its position."""
        return self._at(self._position(series))

    __iter__ = None  # or Python would count up through `__getitem__`, mixing labels and positions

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

        law = {name: np.array(value) for name, value in self._law().items()}
        if jax.dtypes.canonicalize_dtype(float) == np.float32 and not _fits_float32(law):
            warnings.warn(
                "JAX computes in float32 here, which cannot hold this fit: its scale is out of "
                "range, or tiny beside its location. Use the result's quantile and "
                'expected_shortfall, or set jax.config.update("jax_enable_x64", True).',
                FitWarning,
                stacklevel=2,
            )
        kind = Normal if self.family == "normal" else BY_FAMILY[self.family]
        return kind(**law, validate_args=False)

    def _at_probabilities(self, generic: Callable[..., Any], p: np.ndarray) -> np.ndarray:
        if self._task.model.multivariate:
            raise ValueError("Multivariate families have no quantiles; fit one column instead.")
        return at_probabilities(generic, self.family, self._law(), p)

    def _by_probability(self, generic: Callable[..., Any], p: Any) -> Any:
        levels = probabilities(p)
        values = self._at_probabilities(generic, levels)
        return _report.labelled(self._task, values, levels if levels.ndim else None)

    def quantile(self, p: Any) -> Any:
        """Each fitted distribution's quantile at p, in float64; a list of p adds a last axis."""
        return self._by_probability(_univariate.ppf, p)

    def expected_shortfall(self, p: Any) -> Any:
        """Each fitted distribution's mean below its quantile at p, laid out as `quantile` is."""
        return self._by_probability(_univariate.expected_shortfall, p)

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

    def _repr_html_(self) -> str:
        ends = _intervals.wald(self._task.model, self._solution, 0.95)
        criteria = self._criterion("aic"), self._criterion("bic")
        return _report.html(self._task, self._solution, criteria, ends, self.to_frame())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_report.brief(self._task, self._solution)})"
