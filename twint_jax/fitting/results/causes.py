"""Why a series has no estimate, as far as its data show."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.designs import ARGUMENT, COEFFICIENTS
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.results import aliasing
from twint_jax.mle.models.rows import Data

if TYPE_CHECKING:
    import pandas as pd

# Gives each factor of a formula by its name: its categories, or else 0 wherever it has a value.
Factors: TypeAlias = "Callable[[], Mapping[str, pd.Series]]"

_NAMES_SHOWN = 8
_LEAST_TIES = 3  # rows; the scale can also collapse onto one or two, if they are most of the data


class _Series(NamedTuple):
    task: Task
    position: int
    data: Data[np.ndarray]
    counts: np.ndarray  # which rows count in the fit
    factors: Mapping[str, pd.Series]  # of a formula, in each row of the table; see `Factors`

    @property
    def places(self) -> np.ndarray:
        """Those of its rows in the table."""
        task = self.task
        if task.parts is None:
            return np.arange(task.length)
        return task.parts.select(np.array([self.position % task.batch[-1]])).rows()[0]

    def row_name(self, row: int) -> object:
        place = self.places[row]
        return place if self.task.labels.rows is None else self.task.labels.rows[place]


def listed(columns: np.ndarray, names: AxisLabels) -> str:
    """These columns, by name if they have any."""
    shown = [str(k) if names is None else repr(names[k]) for k in columns[:_NAMES_SHOWN]]
    return ", ".join(shown + ["..."] * (len(columns) > _NAMES_SHOWN))


class _Design(NamedTuple):
    argument: str
    values: np.ndarray
    free: np.ndarray  # which columns have a free coefficient
    names: AxisLabels


def _designs(series: _Series) -> Iterator[_Design]:
    """Those of a linear regression. What a user's function makes of its inputs is not known."""
    task = series.task
    layout = task.model.layout
    is_free = np.isnan(task.one_series(series.position).fixed)
    for key in () if task.model.holds_function else series.data.covariates:
        parameter = layout[COEFFICIENTS[key]]
        yield _Design(
            argument=ARGUMENT[key],
            values=series.data.covariates[key],
            free=is_free[layout.place(parameter.name)],
            names=task.labels.of_elements(parameter),
        )


def empty_columns(what: str, design: np.ndarray, names: AxisLabels) -> str:
    empty = np.flatnonzero(np.isnan(design).all(axis=0))
    if not (empty.size and len(design)):
        return ""
    return f"Column {listed(empty, names)} of {what} has no value in any row; leave it out."


def _collinear(design: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The columns that are 0 or a combination of others, with those others."""
    dependent = aliasing.dependent_columns(design, np.flatnonzero(free))
    if not dependent:
        return np.empty(0, int)
    return np.flatnonzero(aliasing.null_vectors(design, dependent, free).any(axis=1))


def _of_designs(series: _Series) -> Iterator[str]:
    for what, design, free, names in _designs(series):
        rows = design[series.counts].astype(float)
        if len(rows) and (involved := _collinear(rows, free)).size:
            yield (
                f"Columns {listed(involved, names)} of {what} are collinear in its rows: one is "
                "zero, constant, or a combination of the others. Drop one, or hold its coefficient "
                "with fixed=."
            )


def _categories_of_rows(series: _Series) -> Iterator[tuple[str, np.ndarray]]:
    """Sets of rows that have a coefficient to themselves, each after its description."""
    factors = {name: values.iloc[series.places] for name, values in series.factors.items()}
    categories = [name for name, values in factors.items() if values.nunique() > 1]
    for joint in [*([name] for name in categories), categories]:  # the last is for interactions
        cells = list(zip(*(factors[name].tolist() for name in joint)))
        for cell in dict.fromkeys(itertools.compress(cells, series.counts)):
            description = " and ".join(f"{name} is {level!r}" for name, level in zip(joint, cell))
            is_in = [factors[name].isin([level]) for name, level in zip(joint, cell)]
            yield f"whose {description}", np.all(is_in, axis=0)
    for what, design, free, names in _designs(series):
        is_indicator = free & np.isin(design[series.counts], (0, 1)).all(axis=0)
        indicators = np.flatnonzero(is_indicator & (design[series.counts] == 0).any(axis=0))
        for k in indicators:
            yield f"with 1 in column {listed(np.array([k]), names)} of {what}", design[:, k] == 1
        if indicators.size:
            is_baseline = (design[:, indicators] == 0).all(axis=1)
            yield f"with 0 in columns {listed(indicators, names)} of {what}", is_baseline


def _of_censoring(series: _Series) -> Iterator[str]:
    sides = series.data.measurement.censored
    if sides is None:
        return

    def is_one_sided(rows: np.ndarray) -> bool:
        return set(sides[rows & series.counts].tolist()) in ({-1}, {1})

    if is_one_sided(series.counts):
        yield "Its rows are all censored on one side, so it has no maximum; hold its location."
    for description, rows in _categories_of_rows(series):
        if is_one_sided(rows):
            yield (
                f"The rows {description} are all censored on one side, so their line has no "
                "maximum; drop them, merge them with another category, or hold a coefficient."
            )


def _of_coordinates(series: _Series) -> Iterator[str]:
    """Those of a multivariate fit."""
    y = series.data.y[series.counts].astype(float)
    names = series.task.labels.coordinates
    if not len(y):
        return
    constant = np.flatnonzero(np.all(y == y[0], axis=0))
    if constant.size:
        yield f"Column {listed(constant, names)} is constant; leave it out."
    # Copies of one row would make every column look stale, so the columns are judged without them.
    distinct, first_rows, copies = np.unique(y + 0.0, axis=0, return_index=True, return_counts=True)
    if len(distinct) > y.shape[1]:
        involved = _collinear(distinct - distinct[0], np.ones(y.shape[1], bool))
        if involved.size:
            yield f"Columns {listed(involved, names)} are collinear; leave one out."
        is_stale = np.mean(distinct == np.median(distinct, axis=0), axis=0) > 1 / 2
        if is_stale.any():
            stale = listed(np.flatnonzero(is_stale), names)
            yield f"Column {stale} has one value in most rows, and collapses onto it; leave it out."

    commonest = np.argmax(copies)
    if copies[commonest] >= _LEAST_TIES:
        row = series.row_name(np.flatnonzero(series.counts)[first_rows[commonest]])
        kind = "identical" if distinct[commonest].any() else "identical, and all zero"
        yield (
            f"{copies[commonest]} of its {len(y)} rows are {kind}, such as row {row}, and the "
            "scale collapses onto them; drop any that only fill a gap, as on holidays."
        )


def of_too_few(task: Task, position: int, factors: Factors) -> str:
    """A sentence that names an empty column, if that is why."""
    series = _Series(task, position, *aliasing.counted_rows(task, position), factors())
    for name, values in series.factors.items():
        if values.iloc[series.places].isna().all():
            return f"{name!r} has no value in any of its rows."
    if np.isnan(series.data.y).all() and not task.model.holds_function:
        return "All of its values are missing."
    tables = [(what, design, names) for what, design, _, names in _designs(series)]
    if task.model.event_rank:
        tables.append(("data", series.data.y, task.labels.coordinates))
    return next(filter(None, (empty_columns(*table) for table in tables)), "")


def of_degeneracy(task: Task, position: int, factors: Factors) -> str:
    """A sentence with the plainest cause and its cure; or nothing, if the data show none."""
    series = _Series(task, position, *aliasing.counted_rows(task, position), factors())
    if task.model.event_rank:
        return next(_of_coordinates(series), "")
    return next(_of_designs(series), "") or next(_of_censoring(series), "")


def has_ties(task: Task, position: int) -> bool:
    data, counts = aliasing.counted_rows(task, position)
    is_repeated = data.weights is not None and bool(np.any(data.weights[counts] > 1))
    return is_repeated or len(np.unique(data.y[counts])) < len(data.y[counts])
