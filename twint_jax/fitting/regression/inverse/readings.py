"""Readings for each series of a fit, and the way back to the layout that they came in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, is_default
from twint_jax.fitting.inputs.tables import Table, read
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.labelling import RowValues, labelled


class Readings(NamedTuple):
    values: np.ndarray  # a line for each series, padded with NaN
    labels: AxisLabels = None
    is_single: bool = False  # each series has one, which takes no axis
    cells: tuple[np.ndarray, np.ndarray] | None = None  # of each, if its label named its series

    def labelled(self, task: Task, values: np.ndarray) -> RowValues:
        """Something for each reading, laid out as they were given."""
        if self.cells is not None:
            import pandas as pd

            return pd.Series(values[self.cells], self.labels)
        if self.is_single:
            return labelled(task, values.reshape(task.batch))
        rows = row_laws.new_rows(task, {"design": np.empty((0, 1))}, None, self.labels)
        return rows.labelled(values.reshape(*task.batch, -1))


def _by_own_label(task: Task, table: Table) -> Readings | None:
    """A long Series, in which each reading's label is that of its series."""
    series, index = task.labels.series, table.labels_on(0)
    if series is None or index is None or len(task.batch) != 1 or not series.is_unique:
        return None
    if (is_default(index) and index.name is None) or index.nlevels != series.nlevels:
        return None
    owners = series.get_indexer(index)
    if np.all(owners < 0):
        return None
    owners = aligned("the fit's series", np.arange(task.count), series, index)
    order = np.argsort(owners, kind="stable")
    places = np.empty_like(owners)
    places[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    values = np.full((task.count, places.max() + 1), np.nan)
    values[owners, places] = table.values
    return Readings(values, index, cells=(owners, places))


def read_readings(what: str, given: object, task: Task) -> Readings:
    """One number or one vector serves every series. Otherwise they are laid out as y was."""
    if isinstance(given, Mapping) and not any(map(np.ndim, given.values())):
        import pandas as pd

        given = pd.Series(given)
    table = read(what, given, ragged=True)
    values, index = table.values, table.labels_on(0)
    if values.ndim == 1 and (by_label := _by_own_label(task, table)):
        return by_label
    is_single = values.ndim == 0
    if named_axes.is_named(given) and task.batch:
        values, own_dims = named_axes.for_each_series(what, given, task.batch_dims, own_rank=1)
        is_single = not own_dims
        index = None if is_single else own_dims[0][1]
    elif table.columns is not None and len(task.batch) == 1:
        values = aligned(
            f"the columns of {what}", values, table.columns, task.labels.series, axis=1
        ).T
    values = values[..., None] if is_single else values
    if values.shape[:-1] not in ((), task.batch) and not named_axes.is_named(given):
        raise ValueError(
            f"{what} has shape {table.values.shape}; give a vector for all of the series, or one "
            f"for each of the batch's {task.batch}."
        )
    whole = np.broadcast_to(values, (*task.batch, values.shape[-1])).astype(float)
    return Readings(whole.reshape(task.count, values.shape[-1]), index, is_single)
