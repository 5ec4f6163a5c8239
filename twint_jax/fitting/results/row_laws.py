"""The distribution that a univariate fit gives to each row, fitted or new."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.family_functions import Law, evaluate_standard
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.inputs.named_axes import Coordinate, Dim
from twint_jax.fitting.results.labelling import RowValues
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.common.abilities import HasRowLaws
from twint_jax.mle.models.common.rows import Data
from twint_jax.stats import _univariate


class RowSet(NamedTuple):
    """Rows, and how values for them are laid out."""

    designs: Mapping[str, np.ndarray]
    sigma: np.ndarray | None
    labels: AxisLabels
    series: AxisLabels
    dims: tuple[Dim, ...] | None  # the rows' own included
    groups: np.ndarray | None = None  # each row's, where the groups take no axis of their own
    other_coordinates: tuple[Coordinate, ...] = ()
    is_unknown: np.ndarray | None = (
        None  # for each series and row: its category is not in that series
    )

    def labelled(self, values: np.ndarray, levels: np.ndarray | None = None) -> RowValues:
        """`values` has the rows last, or before an axis of `levels`."""
        by_level = levels is not None and levels.ndim > 0
        if self.dims is None and self.series is None and self.labels is None:
            return values
        import pandas as pd

        if self.dims is not None:
            later = [("p", pd.Index(levels))] if by_level else []
            return named_axes.wrapped(values, [*self.dims, *later], None, self.other_coordinates)
        if by_level:
            is_table = self.labels is not None and values.ndim == 2
            return pd.DataFrame(values, self.labels, levels) if is_table else values
        if self.series is not None and values.ndim == 2:
            return pd.DataFrame(values.T, self.labels, self.series)
        return pd.Series(values, self.labels) if values.ndim == 1 else values


def new_rows(
    task: Task, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, index: AxisLabels
) -> RowSet:
    """Rows that every series of the batch is asked about."""
    labels = task.labels
    dims = None if labels.dims is None else (*labels.dims, (f"new_{labels.row_dim}", index))
    series = labels.series if len(task.batch) == 1 else None
    return RowSet(designs, sigma, index, series, dims, None, labels.other_coordinates)


def fitted_rows(task: Task) -> tuple[RowSet, Data[np.ndarray]]:
    """A group's rows stay in the table's order. Each window has rows of its own, with no labels."""
    labels = task.labels
    data = task.data
    index = labels.rows
    series = labels.series
    dims = labels.dims
    groups = None
    row_dim = labels.row_dim
    if task.parts is not None and task.parts.are_windows:
        limits.check_rows_of_windows(task)
        flat = task.take(np.arange(task.count)).data
        data = jax.tree.map(lambda array: array.reshape(task.batch + array.shape[1:]), flat)
        index = series = None
        row_dim = "row"
    elif task.parts is not None:
        data = jax.tree.map(lambda array: array.squeeze(len(task.batch) - 1), data)
        groups = task.parts.part_of_each_row(task.stored_rows)
        series = labels.series if len(task.batch) == 2 else None
        dims = dims and dims[:-1]
    dims = None if dims is None else (*dims, (row_dim, index))
    sigma = data.measurement.sigma
    return RowSet(
        data.covariates, sigma, index, series, dims, groups, labels.other_coordinates
    ), data


def as_fitted_rows(task: Task, by_series: np.ndarray) -> np.ndarray:
    """A matrix with a line for each series, laid out as `fitted_rows` has them."""
    if task.parts is None or task.parts.are_windows:
        return by_series.reshape(*task.batch, task.length)
    *columns, group_count = task.batch
    table = np.full((*columns, task.stored_rows), np.nan)
    lines = by_series.reshape(*columns, group_count, task.length)
    is_real = np.arange(task.length) < task.parts.lengths[:, None]
    table[..., task.parts.rows()[is_real]] = lines[..., is_real]
    return table


def estimates_by_row(task: Task, values: np.ndarray, rows: RowSet) -> dict[str, np.ndarray]:
    """The flat `values` by name, with an axis for the rows after the batch's."""
    layout = task.model.layout
    shaped = values.reshape(*task.batch, layout.size)
    if rows.groups is None:
        return layout.unflatten(shaped[..., None, :])
    in_no_group = (rows.groups < 0)[:, None]
    return layout.unflatten(np.where(in_no_group, np.nan, shaped[..., rows.groups, :]))


def law_at(task: Task, values: np.ndarray, rows: RowSet, lines: Mapping[str, np.ndarray]) -> Law:
    """The arguments of each row's distribution. `lines` are as `law_of_rows` takes them."""
    model = task.model
    assert isinstance(model, HasRowLaws)
    with own_settings():
        shapes, scale, loc, is_mode = model.law_of_rows(estimates_by_row(task, values, rows), lines)
    if rows.sigma is not None:
        scale = scale * rows.sigma
    if is_mode and not FAMILIES[model.family].parametrisation.mode_is_loc:
        loc = loc - scale * evaluate_standard(_univariate.mode, model.declaration, *shapes.values())
    return shapes | {"loc": loc, "scale": scale}
