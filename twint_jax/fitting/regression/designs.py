"""A regression's designs, with their rows matched to the responses."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.frames import as_frame, is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, aligned_rows, positions
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.tables import Table, read, read_frame

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign

MOST_COLUMNS = 200  # in a regression's designs together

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
    if not (named_axes.is_named(y) and named_axes.is_named(design) and y.ndim):
        return read_design(what, design)
    is_by_name = isinstance(axis, str)
    number = named_axes.axis_number(y, axis) if isinstance(axis, str) else axis
    dims = list(named_axes.dims_of(y))
    if number not in range(-y.ndim, y.ndim):  # which `observe` refuses
        return read_design(what, design)
    dims.append(dims.pop(number))
    shares_rows = dims[-1][0] in design.dims and named_axes.lies_along(design, dims, own_rank=1)
    if not (is_by_name or shares_rows):
        return read_design(what, design)
    values, column_dims = named_axes.conformed(what, design, dims, own_rank=1)
    values = values if column_dims else values[..., None]
    columns = column_dims[0] if column_dims else (None, None)
    return Table(read(what, values).values, dims=(*dims, columns), shows_dims=is_by_name)


def read_new_rows(what: str, new: object, names: AxisLabels, count: int) -> Table:
    """New rows of a design that had `count` columns, matched to their `names` if both have any."""
    frame = as_frame(what, new)
    if frame is not None:
        places = positions(f"the columns of {what}", frame.names, names)
        table = read_frame(what, frame if places is None else frame.select(places))
    else:
        table = read_design(what, new)
        if np.asarray(new).ndim == 1 and count > 1:  # one row, whose labels would be the columns'
            table = Table(aligned(what, table.values, table.labels_on(0), names).T)
        elif table.dims is not None:
            last = table.values.ndim - 1
            table = Table(aligned(what, table.values, table.labels_on(last), names, last))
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
    return design.labels_on(design.values.ndim - 1) if design.shows_dims else design.columns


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
