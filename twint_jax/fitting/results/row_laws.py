"""The distribution that a univariate fit gives to each row, fitted or new."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.execution import blocks, limits
from twint_jax.fitting.execution.blocks import OfBlock
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.family_functions import evaluate_standard
from twint_jax.fitting.execution.task import Task, in_given_order
from twint_jax.fitting.inference.laws import Law
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.inputs.named_axes import Coordinate, Dim
from twint_jax.fitting.results.labelling import RowValues
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.abilities import HasRowLaws
from twint_jax.mle.models.interface.rows import Data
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
    # For each series and row, whether its category is not in that series.
    is_unknown: np.ndarray | None = None
    order: np.ndarray | None = None  # in which a curve is to be given them; see `Task.order`

    @property
    def length(self) -> int:
        """The rows that each series has a value for. Groups share theirs out."""
        rows = next(iter(self.designs.values())).shape[-2]
        return rows if self.groups is None else rows // max(1, int(self.groups.max(initial=0)) + 1)

    def widened(self, factors: np.ndarray) -> RowSet:
        """The rows, with these factors on their scales."""
        return self._replace(sigma=factors if self.sigma is None else factors * self.sigma)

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


def check_new_sigma(task: Task, sigma: object) -> None:
    if (sigma is None) != (task.data.measurement.sigma is None):
        raise ValueError("Give sigma= for new rows if the fit had one, and only then.")


def new_rows(
    task: Task, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, index: AxisLabels
) -> RowSet:
    """Rows that every series of the batch is asked about."""
    limits.check_answer(task, max(design.shape[-2] for design in designs.values()))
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
    rows = RowSet(data.covariates, sigma, index, series, dims, groups, labels.other_coordinates)
    return rows._replace(order=task.order), data


def by_fitted_row(task: Task, of_block: OfBlock) -> np.ndarray:
    """A value for each fitted row, laid out as `fitted_rows` has them."""
    parts = task.parts
    if parts is None or parts.are_windows:
        return in_given_order(blocks.gathered(task, task.length, of_block), task.order)
    *columns, group_count = task.batch
    table = np.full((math.prod(columns), task.stored_rows), np.nan)

    def fill(positions: np.ndarray) -> None:
        column, group = np.divmod(positions, group_count)
        chosen = parts.select(group)
        rows = chosen.rows()
        is_real = np.arange(rows.shape[1]) < chosen.lengths[:, None]
        table[column.repeat(chosen.lengths), rows[is_real]] = of_block(positions)[is_real]

    blocks.for_each(task, fill)
    return table.reshape(*columns, task.stored_rows)


def _taken(design: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The rows at these places, which are a vector, or a line for each series."""
    places = places[..., None]
    rank = max(design.ndim, places.ndim)
    design, places = (array[(None,) * (rank - array.ndim)] for array in (design, places))
    return np.take_along_axis(design, places, axis=-2)


def by_row(
    task: Task, rows: RowSet, of_design: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """A value for each of these rows, from some series' positions and the design of each."""
    if rows.groups is not None:
        return by_fitted_row(
            task, lambda block: of_design(block, task.take(block).data.covariates["design"])
        )
    design = rows.designs["design"]
    if rows.order is not None:
        places = rows.order[0] if len(rows.order) == 1 else rows.order
        sorted_rows = rows._replace(designs={"design": _taken(design, places)}, order=None)
        return in_given_order(by_row(task, sorted_rows, of_design), rows.order)
    length, width = design.shape[-2:]
    if design.size == length * width:
        shared = design.reshape(1, length, width)
        return blocks.gathered(task, length, lambda block: of_design(block, shared))
    designs = np.broadcast_to(design, (*task.batch, length, width))
    return blocks.gathered(
        task, length, lambda block: of_design(block, designs[np.unravel_index(block, task.batch)])
    )


def at_each_row(task: Task, by_series: np.ndarray, rows: RowSet) -> np.ndarray:
    """A vector for each series, with an axis for these rows after the batch's."""
    shaped = by_series.reshape(*task.batch, by_series.shape[-1])
    if rows.groups is None:
        return shaped[..., None, :]
    in_no_group = (rows.groups < 0)[:, None]
    return np.where(in_no_group, np.nan, shaped[..., rows.groups, :])


def estimates_by_row(task: Task, values: np.ndarray, rows: RowSet) -> dict[str, np.ndarray]:
    """The flat `values` by name, laid out by `at_each_row`."""
    return task.model.layout.unflatten(at_each_row(task, values, rows))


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
