"""A regression's designs, with their rows matched to the responses."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.frames import as_frame, is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, aligned_rows, positions
from twint_jax.fitting.inputs.named_axes import Dim
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.tables import Table, read, read_frame, read_labelled_rows

if TYPE_CHECKING:
    import xarray as xr

    from twint_jax.fitting.regression.formulas.designs import FormulaDesign

# For each design, the argument of `regress` that gives it, and the parameter that multiplies it.
ARGUMENT = {"design": "X", "dispersion": "dispersion"}
COEFFICIENTS = {"design": "coef", "dispersion": "dispersion_coef"}


class RegressionInputs(NamedTuple):
    """The covariates, and the `formulas` behind any of them, are keyed as `ARGUMENT` is."""

    seen: Observations
    formulas: dict[str, FormulaDesign]


def read_design(what: str, design: object) -> Table:
    """A design with its columns on the last axis; a vector is one column."""
    table = read(what, design)
    if table.values.ndim == 0:
        raise ValueError(f"{what} is one number; give an array of shape (n, k).")
    if table.values.ndim > 1:
        return table
    is_named = is_instance(design, "pandas", "Series") and design.name is not None  # type: ignore[attr-defined]
    names = design.to_frame().columns if is_named else None  # type: ignore[attr-defined]
    dims = table.dims and (*table.dims, (None, None))
    return Table(table.values[:, None], table.index, names, dims=dims)


def design_for(y: object, axis: int | str, what: str, design: object) -> Table:
    """`read_design`; or if both have named axes, a design laid along those of y."""
    if not (
        named_axes.is_named(y) and y.ndim and named_axes.goes_by_name(design, named_axes.dims_of(y))
    ):
        return read_design(what, design)
    number = named_axes.axis_number(y, axis) if isinstance(axis, str) else axis
    dims = list(named_axes.dims_of(y))
    if number not in range(-y.ndim, y.ndim):  # which `observe` refuses
        return read_design(what, design)
    dims.append(dims.pop(number))
    values, column_dims = named_axes.conformed(what, design, dims, own_rank=1)
    values = values if column_dims else values[..., None]
    columns = column_dims[0] if column_dims else (None, None)
    return Table(read(what, values).values, dims=(*dims, columns))


def _named_new_rows(
    what: str, new: xr.DataArray, names: AxisLabels, count: int, task: Task
) -> Table:
    """The columns' axis is known by their labels, or as the one that is not the rows'."""
    is_vector = count == 1 and not {name for name, _ in task.batch_dims}.isdisjoint(new.dims)
    own_rank = 1 if is_vector and new.ndim <= len(task.batch) + 1 else 2
    values, own = named_axes.for_each_series(what, new, task.batch_dims, own_rank)
    values = read(what, values).values
    row_names = (task.labels.row_dim, f"new_{task.labels.row_dim}")
    dims: list[Dim] = list(own)
    if len(dims) < 2:  # one column, or one row
        values = values.reshape(*values.shape[: values.ndim - len(dims)], -1, count)
        dims = (
            [*dims, (None, None), (None, None)][:2]
            if count == 1
            else [(None, None), (None, None), *dims][-2:]
        )
    elif dims[1][0] in row_names or (
        names is not None
        and dims[0][1] is not None
        and set(dims[0][1]) == set(names)
        and dims[0][0] not in row_names
    ):
        values, dims = values.mT, dims[::-1]
    (_, rows), (_, columns) = dims
    return Table(aligned(what, values, columns, names, axis=-1), rows)


def read_new_rows(what: str, new: object, task: Task, key: str) -> Table:
    """New rows of one of a task's designs, with their columns and series matched to its own."""
    parameter = task.model.layout[COEFFICIENTS[key]]
    names, count = task.labels.of_elements(parameter), parameter.size
    frame = as_frame(what, new)
    if frame is not None:
        places = positions(f"the columns of {what}", frame.names, names)
        table = read_frame(what, frame if places is None else frame.select(places))
    elif named_axes.is_named(new):
        table = _named_new_rows(what, new, names, count, task)
    elif (
        isinstance(new, list | tuple)
        and (rows := read_labelled_rows(what, new)).columns is not None
    ):
        table = Table(aligned(what, rows.values, rows.columns, names, axis=1), rows.index)
    else:
        table = read_design(what, new)
        if np.asarray(new).ndim == 1 and count > 1:  # one row, whose labels would be the columns'
            table = Table(aligned(what, table.values, table.labels_on(0), names).T)
    if table.values.shape[-1] != count:
        raise ValueError(
            f"{what} has {table.values.shape[-1]} columns but the fit had {count}; give it the "
            "same ones, the intercept included."
        )
    return table


def check_length(what: str, rows: int, seen: Observations) -> None:
    if rows != seen.data.y.shape[-1]:
        raise ValueError(
            f"y has {seen.data.y.shape[-1]} observations but {what} has {rows} rows; give {what} "
            f"one row for each observation.{seen.about_other_axis(rows)}"
        )


def row_labels(design: Table) -> AxisLabels | list[AxisLabels]:
    return design.labels_along(design.values.ndim - 2)


def _column_labels(design: Table) -> AxisLabels:
    return design.columns if design.dims is None else design.labels_on(design.values.ndim - 1)


def in_order_of_y(key: str, design: Table, seen: Observations) -> np.ndarray:
    """A design with its rows in the order of the responses."""
    row_axis = design.values.ndim - 2
    check_length(ARGUMENT[key], design.values.shape[row_axis], seen)
    return aligned_rows(ARGUMENT[key], design.values, row_labels(design), seen.row_order, row_axis)


def assemble(
    seen: Observations, tables: dict[str, Table], formulas: dict[str, FormulaDesign]
) -> RegressionInputs:
    design = tables["design"]
    labels = dataclasses.replace(
        seen.labels,
        rows=seen.rows_shown_with(design.shown_index()),
        coef=_column_labels(design),
        dispersion_coef=_column_labels(tables["dispersion"]) if "dispersion" in tables else None,
    )
    designs = {key: in_order_of_y(key, table, seen) for key, table in tables.items()}
    data = seen.data._replace(covariates=designs)
    return RegressionInputs(seen._replace(data=data, labels=labels), formulas)
