"""The result of `compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict

import numpy as np

from twint_jax.fitting.inference import intervals
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.results import report, risk
from twint_jax.fitting.results.labelling import Names, Values, table_by_series
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate

if TYPE_CHECKING:
    import pandas as pd


class Tail(TypedDict):
    """For each series, the name of a tail parameter, its estimate and its interval."""

    tail: np.ndarray
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _State(TypedDict):
    fits: dict[str, FitResult]
    level: float
    tails: dict[str, Tail]


def heavier_tail(result: FitResult, level: float, method: str) -> Tail:
    """The smallest of a family's tail indices."""
    task = result._task
    layout = task.model.layout
    names = [parameter.name for parameter in layout if parameter.is_tail_index]
    if not names:
        blank = np.full(task.count, np.nan)
        return Tail(tail=np.full(task.count, ""), estimate=blank, low=blank, high=blank)
    elements = np.array([layout.place(name).start for name in names])
    which = np.argmin(result._solution.values[:, elements], axis=1)
    chosen = np.array(names)[which]
    wanted = intervals.names_wanted(layout, method, np.unique(chosen).tolist())
    ends = result._ends(level, method, wanted)
    cells = (np.arange(task.count), elements[which])
    return Tail(
        tail=chosen,
        estimate=result._solution.values[cells],
        low=ends.low[cells],
        high=ends.high[cells],
    )


@public
class Comparison:
    """Fits of several families, with their Akaike weights. `compare` returns one.

    Attributes:
        fits: Each family's `FitResult`, by its name.

    Examples:
        >>> import twint_jax
        >>> comparison = twint_jax.compare([1.0, 2.0, 4.0, 3.0, 2.5, 40.0], ["normal", "twint"])
        >>> print(comparison.weights["twint"].round(2), comparison.fits["normal"].status)
        1.0 converged
    """

    def __init__(self, fits: dict[str, FitResult], level: float, tails: dict[str, Tail]):
        self.fits = fits
        self._level = float(level)
        self._tails = tails

    def __getstate__(self) -> _State:
        return _State(fits=self.fits, level=self._level, tails=self._tails)

    def __setstate__(self, state: _State) -> None:
        self.fits = state["fits"]
        self._level = state["level"]
        self._tails = state["tails"]

    @property
    def _first(self) -> FitResult:
        return next(iter(self.fits.values()))

    def _weights(self, criterion: str = "aic") -> np.ndarray:
        """The weights by family and series. A family with no estimate has weight 0 there."""
        scores = np.array([getattr(fit._criteria(), criterion) for fit in self.fits.values()])
        support = np.nan_to_num(np.exp((np.fmin.reduce(scores) - scores) / 2))
        with np.errstate(invalid="ignore"):
            return support / support.sum(axis=0)

    @property
    def weights(self) -> dict[str, Values]:
        """The Akaike weight of each family, which sum to 1 for each series."""
        by_family = zip(self.fits, self._weights())
        return {name: self._first._per_series(weight, name) for name, weight in by_family}

    def _best(self) -> np.ndarray:
        weights = self._weights()
        names = np.array(list(self.fits))[np.argmax(np.nan_to_num(weights), axis=0)]
        return np.where(np.isnan(weights[0]), "", names)

    @property
    def best(self) -> Names:
        """The family with the lowest AIC, or "" for a series that none could fit."""
        return self._first._per_series(self._best(), "best")

    def _average(self, function: Formula, p: Tabular, portfolio: Tabular | None) -> Values:
        task = self._first._task
        query = risk.read_query(task, p, portfolio)
        terms = []
        for fit, flat_weight in zip(self.fits.values(), self._weights()):
            weight = flat_weight.reshape(task.batch + (1,) * len(query.axes))
            values = risk.answer(function, fit.family, fit._law(), query)
            terms.append(weight * np.where(weight > 0, values, 0))
        return query.labelled(task, np.asarray(sum(terms)))

    def quantile(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """The families' quantiles at p, averaged by their weights; see `FitResult.quantile`."""
        return self._average(_univariate.ppf, p, portfolio)

    def expected_shortfall(self, p: Tabular, *, portfolio: Tabular | None = None) -> Values:
        """The families' E[X | X <= quantile], averaged by their weights."""
        return self._average(_univariate.expected_shortfall, p, portfolio)

    def to_frame(self) -> pd.DataFrame:
        """A pandas DataFrame with a row for each family, or for each series and family.

        Its tail parameter is `df`, the smaller of `a` and `b`, or the generalised `gamma`.
        """
        import pandas as pd

        task = self._first._task
        frames = {}
        for (name, fit), by_aic, by_bic in zip(
            self.fits.items(), self._weights("aic"), self._weights("bic")
        ):
            columns = {
                "loglik": fit._solution.loglik,
                **fit._criteria()._asdict(),
                "weight": by_aic,
                "bic_weight": by_bic,
                **self._tails[name],
                "status": fit._status_names(),
            }
            frames[name] = table_by_series(task, columns)
        table = pd.concat(frames, names=["family"])
        if not task.batch:
            return table.set_axis(pd.Index(list(frames), name="family"))
        by_series = np.arange(len(table)).reshape(len(frames), -1).T.ravel()
        return table.iloc[by_series].reorder_levels([*range(1, table.index.nlevels), 0])

    def _table_of_one_series(self) -> list[str]:
        header = ["", "loglik", "AIC", "BIC", "weight", "tail", "estimate"]
        header += [f"{self._level:.0%} low", "high", "status"]
        rows = []
        for name, row in zip(self.fits, self.to_frame().itertuples()):
            scores = [f"{score:.3f}" for score in (row.loglik, row.aic, row.bic, row.weight)]
            tail = [row.estimate, row.low, row.high] if row.tail else [""] * 3
            rows.append([name, *scores, row.tail, *tail, row.status])
        return report.grid(header, rows)

    def _table_of_wins(self) -> list[str]:
        best = self._best()
        weights = np.nan_to_num(self._weights())
        rows = []
        for (name, fit), weight in zip(self.fits.items(), weights):
            fitted = np.count_nonzero(fit._has_estimate())
            wins = np.count_nonzero(best == name)
            rows.append(
                [name, str(fitted), str(wins), f"{weight.sum() / max(weights.sum(), 1):.3f}"]
            )
        table = report.grid(["", "fitted", "lowest AIC", "mean weight"], rows)
        return [f"{self._first._task.count} series", *table]

    def summary(self) -> str:
        """The table for one series; for a panel, how often each family wins."""
        single = self._first._task.count == 1
        return report.Text(
            "\n".join(self._table_of_one_series() if single else self._table_of_wins())
        )

    def _repr_html_(self) -> str:
        caption = f"Families compared, with {self._level:.0%} intervals for the tail parameter"
        return report.html_table([caption], self.to_frame(), shorten=True)

    def __repr__(self) -> str:
        return str(self.summary())
