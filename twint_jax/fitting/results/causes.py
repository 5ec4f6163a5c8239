"""Why a series has no estimate, as far as its data show."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.mle.models.interface.rows import Data, row_weights

COLLAPSE_ONTO_A_PLANE = (
    "The scale collapses where many rows lie exactly on one line or plane, as a few always "
    "do in a small sample; add rows, or hold df at 3 or so."
)


class FailedSeries(NamedTuple):
    task: Task
    position: int
    data: Data[np.ndarray]
    counts: np.ndarray  # which rows count in the fit

    @staticmethod
    def at(task: Task, position: int) -> "FailedSeries":
        data = task.one_series(position).data
        return FailedSeries(task, position, data, row_weights(data, task.model.event_rank) > 0)

    @property
    def places(self) -> np.ndarray:
        """Where its rows are in the table."""
        return self.task.places(np.array([self.position]))[0]

    def row_name(self, row: int) -> object:
        place = self.places[row]
        return place if self.task.labels.rows is None else self.task.labels.rows[place]


def listed(columns: np.ndarray, names: AxisLabels) -> str:
    """These columns, by name if they have any."""
    return first_few(k if names is None else repr(names[k]) for k in columns)


def empty_columns(what: str, design: np.ndarray, names: AxisLabels) -> str:
    empty = np.flatnonzero(np.isnan(design).all(axis=0))
    if not (empty.size and len(design)):
        return ""
    return f"Column {listed(empty, names)} of {what} has no value in any row; leave it out."


def is_censored_one_way(series: FailedSeries, rows: np.ndarray) -> bool:
    sides = series.data.measurement.censored
    return sides is not None and set(sides[rows & series.counts].tolist()) in ({-1}, {1})


def _has_ties(series: FailedSeries) -> bool:
    y = series.data.y[series.counts]
    weights = series.data.weights
    are_counts = weights is not None and not series.task.settings.is_sampled
    is_repeated = are_counts and bool(np.any(weights[series.counts] > 1))  # type: ignore[index]
    return is_repeated or len(np.unique(y)) < len(y)


class Causes:
    """Sentences with a cause and its cure, the plainest first. A model may add to these."""

    likeliest_collapse = ""  # where all rows are exact, and the data show nothing plainer

    def of_too_few(self, series: FailedSeries) -> Iterator[str]:
        if np.isnan(series.data.y).all():
            yield "All of its values are missing."

    def columns(self, series: FailedSeries) -> Iterator[tuple[str, np.ndarray]]:
        """Each of a series' inputs, after its name."""
        y = series.data.y
        if y.ndim == 1:
            yield "The response" if series.data.covariates else "Its value", y
            return
        for k, values in enumerate(y.T):
            yield f"Column {listed(np.array([k]), series.task.labels.coordinates)}", values

    def of_non_finite(self, series: FailedSeries) -> Iterator[str]:
        for name, values in self.columns(series):
            rows = np.flatnonzero(np.isinf(values) & series.counts)
            if rows.size:
                yield (
                    f"{name} is {values[rows[0]]} in row {series.row_name(rows[0])} ({rows.size:,} "
                    "such in all), as the log of 0 or a quotient by 0 is; drop those rows, make "
                    "them NaN, or use another transform."
                )

    def of_degeneracy(self, series: FailedSeries) -> Iterator[str]:
        if is_censored_one_way(series, series.counts):
            yield "Its rows are all censored on one side, so it has no maximum; hold its location."
        y = series.data.y[series.counts]
        is_constant = y.ndim == 1 and y.size > 0 and np.all(y == y[0])
        if is_constant and not series.data.measurement.has_intervals:
            yield "Its values are all equal, and so show no spread; hold scale with fixed=."

    def usual_cures(self, series: FailedSeries) -> Iterator[str]:
        """What to try on a degenerate series, if `of_degeneracy` finds nothing."""
        measurement = series.data.measurement
        if measurement.has_intervals:
            yield (
                "A likelihood has no maximum if a series is all censored on one side, falls in one "
                "or two steps, or shows too little shape within its truncated range; hold a "
                "parameter."
            )
        elif self.likeliest_collapse:
            yield self.likeliest_collapse
        may_be_rounded = series.task.model.reads_measurement and measurement.resolution is None
        if may_be_rounded and _has_ties(series):
            yield "If values are tied because they were rounded, pass their step as resolution=."
