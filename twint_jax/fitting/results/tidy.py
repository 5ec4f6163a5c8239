"""A result as a tidy table, with a row for each series and parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import intervals
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.results import picking
from twint_jax.fitting.results.labelling import element_names, series_index
from twint_jax.mle.core.status import STATUSES
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


class _Columns(NamedTuple):
    """Each has a line for each series, and an element for each parameter."""

    estimate: np.ndarray
    stderr: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's for each parameter, across the series that have a p-value for it."""
    from scipy import stats

    qvalues = pvalues.copy()
    if len(pvalues) > 1:
        for column in qvalues.T:
            is_known = ~np.isnan(column)
            column[is_known] = stats.false_discovery_control(column[is_known])
    return qvalues


def by_series_and(series: pd.Index | None, inner: pd.Index) -> pd.Index:
    """Each of the `inner` labels under each series. With each level in its order of appearance,
    pandas takes the index to be sorted."""
    import pandas as pd

    if series is None:
        return inner
    codes, levels = zip(*(series.get_level_values(k).factorize() for k in range(series.nlevels)))
    return pd.MultiIndex(
        levels=[*levels, inner],
        codes=[*(c.repeat(len(inner)) for c in codes), np.tile(np.arange(len(inner)), len(series))],
        names=[*series.names, inner.name],
    )


def _frame(
    task: Task, series: pd.Index | None, found: _Columns, status: np.ndarray
) -> pd.DataFrame:
    import pandas as pd

    pvalues = intervals.pvalues(found.statistic, found.df)
    columns = {
        "estimate": found.estimate,
        "stderr": found.stderr,
        "statistic": found.statistic,
        "df": np.where(found.stderr > 0, found.df, np.nan),
        "pvalue": pvalues,
        "qvalue": _qvalues(pvalues),
        "low": found.low,
        "high": found.high,
    }
    if series is not None and series.names == [None]:
        series = series.rename("series")
    names = pd.Index(list(element_names(task)), name="parameter")
    table = pd.DataFrame(
        {name: each.ravel() for name, each in columns.items()}, by_series_and(series, names)
    )
    return table.assign(status=pd.Index(STATUSES).take(status.repeat(len(names))))


def table(degrees: Degrees, solution: Solution[np.ndarray], level: float) -> pd.DataFrame:
    task = degrees.task
    statistics = intervals.statistics_at_zero(task.model.layout, solution)
    ends = intervals.wald(task, solution, level)
    found = _Columns(solution.values, solution.stderr, statistics, degrees.of_estimates, *ends)
    return _frame(task, series_index(task) if task.batch else None, found, solution.status)


def _references(task: Task, reference: object) -> np.ndarray:
    """For each series, the position of the one that it is compared with."""
    if not task.batch:
        raise ValueError("This result holds one series; fit the reference in the same batch.")
    if task.parts is not None and task.parts.are_windows:
        raise ValueError("Windows may share rows, so their differences have no errors; use by=.")
    positions = np.arange(task.count).reshape(task.batch)
    groups = task.labels.parts
    if groups is not None and reference in groups:  # so each column has a reference of its own
        chosen = positions[..., [groups.get_loc(reference)]]
    else:
        chosen = picking.pick(task, reference).positions
    if chosen.size > 1 and len(task.batch) == 1:
        raise KeyError(f"{chosen.size} series have the label {reference!r}; name one in full.")
    return np.broadcast_to(chosen, task.batch).ravel()


def differences(
    degrees: Degrees, solution: Solution[np.ndarray], reference: object, level: float
) -> pd.DataFrame:
    """The series are independent, so their variances add, on Welch's degrees of freedom."""
    task = degrees.task
    references = _references(task, reference)
    others = np.flatnonzero(references != np.arange(task.count))
    pairs = np.stack([others, references[others]])
    with np.errstate(all="ignore"):
        estimate = np.subtract(*solution.values[pairs])
        stderr = np.hypot(*solution.stderr[pairs])
        df = 1 / np.sum(
            (solution.stderr[pairs] / stderr) ** 4 / degrees.of_estimates[pairs], axis=0
        )
        statistic = np.where(stderr > 0, estimate / stderr, np.nan)
        reach = np.where(stderr == 0, 0, intervals.critical_values(df, level) * stderr)
    found = _Columns(estimate, stderr, statistic, df, estimate - reach, estimate + reach)
    # Of two statuses, the later in the list is the worse.
    return _frame(task, series_index(task)[others], found, solution.status[pairs].max(axis=0))
