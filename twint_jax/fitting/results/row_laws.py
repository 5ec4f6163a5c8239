"""The distribution that a univariate fit gives to each row, fitted or new."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.designs import COEFFICIENTS
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.inputs.named_axes import Coordinate, Dim
from twint_jax.fitting.results import aliasing
from twint_jax.fitting.results.curve_values import curve_at
from twint_jax.fitting.results.functions import Law, evaluate_standard
from twint_jax.fitting.results.labelling import RowValues
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.curve import CurveModel
from twint_jax.mle.models.modal import ModalModel
from twint_jax.mle.models.rows import Data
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
    is_unknown: np.ndarray | None = None  # for each series and row; see `with_unknown`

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


def estimates_by_row(task: Task, values: np.ndarray, rows: RowSet) -> dict[str, np.ndarray]:
    """From flat `values`, with an axis for the rows after the batch's."""
    layout = task.model.layout
    shaped = np.where(aliasing.absent(task, values), 0, values).reshape(*task.batch, layout.size)
    if rows.groups is None:
        return layout.unflatten(shaped[..., None, :])
    in_no_group = (rows.groups < 0)[:, None]
    return layout.unflatten(np.where(in_no_group, np.nan, shaped[..., rows.groups, :]))


def _linear(key: str, estimates: Mapping[str, np.ndarray], rows: RowSet) -> np.ndarray:
    line = np.einsum("...k,...k->...", rows.designs[key], estimates[COEFFICIENTS[key]])
    return line if rows.is_unknown is None else np.where(rows.is_unknown, np.nan, line)


def with_unknown(task: Task, values: np.ndarray, rows: RowSet) -> RowSet:
    """With the rows marked that are of a category which a series lacks."""
    if not aliasing.absent(task, values).any():
        return rows
    batch = task.batch if rows.groups is None else task.batch[:-1]
    shapes = [design.shape[:-1] for design in rows.designs.values()]
    shape: tuple[int, ...] = np.broadcast_shapes((*batch, 1), *shapes)
    is_unknown = np.zeros(shape, bool)
    for position, key, directions in aliasing.blind_directions(task, values):
        if key not in rows.designs:
            continue
        series = list(map(np.asarray, np.unravel_index(position, task.batch)))
        own_rows = np.arange(shape[-1])
        if rows.groups is not None and task.parts is not None:
            (own_rows,) = task.parts.select(np.array(series[-1:])).rows()
        cells = (*series[: len(batch)], own_rows)
        design = np.broadcast_to(rows.designs[key], (*shape, len(directions)))
        is_unknown[cells] |= aliasing.are_moved(design[cells], directions)
    return rows._replace(is_unknown=is_unknown)


def line_at(task: Task, values: np.ndarray, rows: RowSet) -> np.ndarray:
    if isinstance(task.model, CurveModel):
        coef = values[:, : task.model.size].reshape(*task.batch, task.model.size)
        return curve_at(task, coef, rows.designs["design"])
    return _linear("design", estimates_by_row(task, values, rows), rows)


def _modal_law(model: ModalModel, line: np.ndarray, law: Law) -> Law:
    standard_mode = (line - law["loc"]) / law["scale"]
    with own_settings():
        shapes = model.form.shapes(jnp.asarray(standard_mode), jnp.asarray(law["df"]))
    named = zip(model.declaration.shape_names, map(np.asarray, shapes))
    return {**dict(named), "loc": law["loc"], "scale": law["scale"]}


def law_at(task: Task, values: np.ndarray, rows: RowSet) -> Law:
    """The arguments of each row's distribution. In a regression its mode is on the line."""
    model = task.model
    estimates = estimates_by_row(task, values, rows)
    law = {own.name: estimates[own.name] for own in model.layout if not own.is_coefficient}
    if "dispersion" in rows.designs:
        law["scale"] = np.exp(_linear("dispersion", estimates, rows) / 2)
    if rows.sigma is not None:
        law["scale"] = law["scale"] * rows.sigma
    if "design" not in rows.designs:
        return law
    line = line_at(task, values, rows)
    if isinstance(model, ModalModel):
        return _modal_law(model, line, law)
    if FAMILIES[model.family].parametrisation.mode_is_loc:
        return law | {"loc": line}
    shapes = [law[name] for name in model.declaration.shape_names]
    mode = evaluate_standard(_univariate.mode, model.declaration, *shapes)
    return law | {"loc": line - law["scale"] * mode}
