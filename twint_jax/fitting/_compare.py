"""Several families fitted to the same data, side by side: the paper's sensitivity analysis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from twint_jax.fitting import _intervals, _report
from twint_jax.fitting._fit import failures, fit_observations, read_series, transposition_hint, warn
from twint_jax.fitting._functions import probabilities
from twint_jax.fitting._result import FitResult
from twint_jax.fitting.results import notebook
from twint_jax.mle._charts import CHARTS
from twint_jax.mle._parameters import declare_model
from twint_jax.stats import _univariate


def _tail(result: FitResult, level: float, method: str) -> dict[str, np.ndarray]:
    """The shape that governs the heavier tail, with its interval."""
    task, solution = result._task, result._solution
    model, lanes = task.model, np.arange(task.count)
    if not model.shape_names:
        blank = np.full(task.count, np.nan)
        return {"tail": np.full(task.count, ""), "estimate": blank, "low": blank, "high": blank}
    which = np.full(task.count, CHARTS[model.family].tail)
    if model.family == "jones_faddy":
        which = (solution.values[:, 1] < solution.values[:, 0]).astype(int)
    names = np.array(model.shape_names)[which]
    _, ends = _intervals.intervals(
        task, solution, level, method, np.unique(names).tolist(), 1000, 0
    )
    low, high = ends[:, lanes, which]
    return {"tail": names, "estimate": solution.values[lanes, which], "low": low, "high": high}


class Comparison:
    """Fits of several families, with Akaike weights. `fits` holds each family's `FitResult`."""

    def __init__(
        self, fits: dict[str, FitResult], level: float, tails: dict[str, dict[str, np.ndarray]]
    ):
        self.fits, self._level, self._tails = fits, float(level), tails

    def __getstate__(self) -> dict[str, Any]:
        return {"fits": self.fits, "level": self._level, "tails": self._tails}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.fits, self._level, self._tails = state["fits"], state["level"], state["tails"]

    @property
    def _first(self) -> FitResult:
        return next(iter(self.fits.values()))

    def _weights(self, criterion: str = "aic") -> np.ndarray:
        """By family and series. A family with no estimate for a series has weight 0 there."""
        scores = np.array([fit._criterion(criterion) for fit in self.fits.values()])
        support = np.nan_to_num(np.exp((np.fmin.reduce(scores) - scores) / 2))
        with np.errstate(invalid="ignore"):
            return support / support.sum(axis=0)

    @property
    def weights(self) -> dict[str, Any]:
        """The Akaike weight of each family, which sum to 1 for each series."""
        return {
            name: self._first._per_series(w, name) for name, w in zip(self.fits, self._weights())
        }

    @property
    def best(self) -> Any:
        """The family with the lowest AIC, or "" for a series that none could fit."""
        weights = self._weights()
        names = np.array(list(self.fits))[np.argmax(np.nan_to_num(weights), axis=0)]
        return self._first._per_series(np.where(np.isnan(weights[0]), "", names), "best")

    def _average(self, generic: Callable[..., Any], p: Any) -> Any:
        task, levels = self._first._task, probabilities(p)
        total = np.zeros(task.batch + levels.shape)
        for fit, flat_weight in zip(self.fits.values(), self._weights()):
            weight = flat_weight.reshape(task.batch + (1,) * levels.ndim)
            total += weight * np.where(weight > 0, fit._at_probabilities(generic, levels), 0)
        return _report.labelled(task, total, levels if levels.ndim else None)

    def quantile(self, p: Any) -> Any:
        """The families' quantiles at p, averaged by their weights; a list of p adds a last axis."""
        return self._average(_univariate.ppf, p)

    def expected_shortfall(self, p: Any) -> Any:
        """The families' E[X | X <= quantile], averaged by their weights."""
        return self._average(_univariate.expected_shortfall, p)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each family, or for each series and family."""
        import pandas as pd

        task, frames = self._first._task, {}
        weights = zip(self._weights("aic"), self._weights("bic"))
        for (name, fit), (by_aic, by_bic) in zip(self.fits.items(), weights):
            columns = {key: np.ravel(getattr(fit, key)) for key in ("loglik", "aic", "bic")}
            columns |= {"weight": by_aic, "bic_weight": by_bic, **self._tails[name]}
            frames[name] = _report.frame(task, columns | {"status": np.ravel(fit.status)})
        table = pd.concat(frames, names=["family"])
        if not task.batch:
            return table.set_axis(pd.Index(list(frames), name="family"))
        by_series = np.arange(len(table)).reshape(len(frames), -1).T.ravel()
        return table.iloc[by_series].reorder_levels([*range(1, table.index.nlevels), 0])

    def summary(self) -> str:
        """The table for one series; for a panel, how often each family wins."""
        task = self._first._task
        if task.count == 1:
            header = [
                "",
                "loglik",
                "AIC",
                "BIC",
                "weight",
                "tail",
                "estimate",
                f"{self._level:.0%} low",
                "high",
                "status",
            ]
            rows = [
                [name, *(f"{v:.3f}" for v in (r.loglik, r.aic, r.bic, r.weight)), r.tail]
                + ([r.estimate, r.low, r.high] if r.tail else [""] * 3)
                + [r.status]
                for name, r in zip(self.fits, self.to_frame().itertuples())
            ]
            return _report.Text("\n".join(_report.grid(header, rows)))
        best, weights = np.ravel(self.best), np.nan_to_num(self._weights())
        rows = [
            [
                name,
                str(np.sum(fit.converged)),
                str(np.sum(best == name)),
                f"{w.sum() / max(weights.sum(), 1):.3f}",
            ]
            for (name, fit), w in zip(self.fits.items(), weights)
        ]
        lines = _report.grid(["", "fitted", "lowest AIC", "mean weight"], rows)
        return _report.Text("\n".join([f"{task.count} series", *lines]))

    def _repr_html_(self) -> str:
        caption = f"Families compared, with {self._level:.0%} intervals for the tail parameter"
        return notebook.table([caption], self.to_frame(), shorten=True)

    def __repr__(self) -> str:
        return str(self.summary())


def compare(
    data: Any,
    families: Sequence[str] = ("normal", "t", "twint", "two_piece"),
    axis: int = -1,
    weights: Any = None,
    *,
    level: float = 0.95,
    method: str = "profile",
    dtype: Any = None,
    devices: Sequence[Any] | None = None,
) -> Comparison:
    """Fit each family to one series or a panel, and weigh them against each other.

    `level` and `method` set the interval for each tail parameter, as in `FitResult.confint`. The
    other arguments are those of `fit`.
    """
    if isinstance(families, str) or not len(families) or len(set(families)) < len(families):
        raise ValueError(
            f'families must list distinct names, as ["t", "twint"] does, not {families!r}.'
        )
    models = [declare_model(family, None, "observed") for family in families]
    if len({model.multivariate for model in models}) > 1:
        raise ValueError(
            "families mixes univariate and multivariate ones; compare one kind at a time."
        )
    _intervals.critical_value(level)
    first, seen = read_series(models[0], data, axis, weights)
    fits = {}
    for family in families:
        model = dataclasses.replace(first, family=family)
        fits[model.family] = fit_observations(
            model, seen, fixed=None, start=None, dtype=dtype, devices=devices
        )
    comparison = Comparison(
        fits, level, {name: _tail(fit, level, method) for name, fit in fits.items()}
    )
    warn(*map(failures, fits.values()), transposition_hint(comparison._first._task, axis))
    return comparison
