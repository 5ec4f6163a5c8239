"""Why a regression has no estimate, as far as its designs show."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.aliasing import collinear
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.regression.designs import ARGUMENT, COEFFICIENTS
from twint_jax.fitting.results.causes import (
    COLLAPSE_ONTO_A_PLANE,
    Causes,
    FailedSeries,
    empty_columns,
    is_censored_one_way,
    listed,
)

if TYPE_CHECKING:
    import pandas as pd


class _NamedDesign(NamedTuple):
    argument: str
    values: np.ndarray
    free: np.ndarray  # which columns have a free coefficient
    names: AxisLabels


def _designs(series: FailedSeries) -> Iterator[_NamedDesign]:
    task = series.task
    layout = task.model.layout
    is_free = np.isnan(task.one_series(series.position).fixed)
    for key in series.data.covariates:
        parameter = layout[COEFFICIENTS[key]]
        yield _NamedDesign(
            argument=ARGUMENT[key],
            values=series.data.covariates[key],
            free=is_free[layout.place(parameter.name)],
            names=task.labels.of_elements(parameter),
        )


def _of_designs(series: FailedSeries) -> Iterator[str]:
    for what, design, free, names in _designs(series):
        rows = design[series.counts].astype(float)
        if len(rows) and (involved := collinear(rows, free)).size:
            yield (
                f"Columns {listed(involved, names)} of {what} are collinear in its rows: one is "
                "zero, constant, or a combination of the others. Drop one, or hold its coefficient "
                "with fixed=."
            )


def _categories_of_rows(
    series: FailedSeries, factors: Mapping[str, pd.Series]
) -> Iterator[tuple[str, np.ndarray]]:
    """Sets of rows that have a coefficient to themselves, each after its description."""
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


@dataclass(frozen=True)
class RegressionCauses(Causes):
    # Gives each factor of a formula by its name: its categories, or else 0 wherever it has a value.
    factors: Callable[[], Mapping[str, pd.Series]]

    likeliest_collapse = COLLAPSE_ONTO_A_PLANE

    def _factors_in(self, series: FailedSeries) -> dict[str, pd.Series]:
        return {name: values.iloc[series.places] for name, values in self.factors().items()}

    def columns(self, series: FailedSeries) -> Iterator[tuple[str, np.ndarray]]:
        yield from super().columns(series)
        for what, design, _, names in _designs(series):
            for k, values in enumerate(design.T):
                yield f"Column {listed(np.array([k]), names)} of {what}", values

    def of_too_few(self, series: FailedSeries) -> Iterator[str]:
        for name, values in self._factors_in(series).items():
            if values.isna().all():
                yield f"{name!r} has no value in any of its rows."
        yield from super().of_too_few(series)
        for what, design, _, names in _designs(series):
            if emptiness := empty_columns(what, design, names):
                yield emptiness

    def of_degeneracy(self, series: FailedSeries) -> Iterator[str]:
        yield from _of_designs(series)
        yield from super().of_degeneracy(series)
        if series.data.measurement.censored is None:
            return
        for description, rows in _categories_of_rows(series, self._factors_in(series)):
            if is_censored_one_way(series, rows):
                yield (
                    f"The rows {description} are all censored on one side, so their line has no "
                    "maximum; drop them, merge them with another category, or hold a coefficient."
                )
