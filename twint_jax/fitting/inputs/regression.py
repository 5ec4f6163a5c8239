"""The inputs of a regression, from arrays or formulas, with their rows matched."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, SupportsIndex

import numpy as np

from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.frames import as_frame, is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, aligned_rows, positions
from twint_jax.fitting.inputs.named_axes import coordinate_reader
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read, read_frame

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.formulas.designs import FormulaDesign
    from twint_jax.fitting.inputs.scopes import Scope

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
    return Table(table.values[:, None], table.index, names)


def _design_for(y: object, axis: int | str, what: str, design: object) -> Table:
    """`read_design`; or if both have named axes, a design laid along those of y."""
    if not (isinstance(axis, str) and named_axes.is_named(design)):
        return read_design(what, design)
    number = named_axes.axis_number(y, axis)
    dims = list(named_axes.dims_of(y))  # type: ignore[arg-type]
    dims.append(dims.pop(number))
    values, own = named_axes.conformed(what, design, dims, own_rank=1)  # type: ignore[arg-type]
    values = values if own else values[..., None]
    return Table(read(what, values).values, dims=(*dims, own[0] if own else (None, None)))


def read_new_rows(what: str, new: object, names: AxisLabels, count: int) -> Table:
    """New rows of a design that had `count` columns, matched to their `names` if both have any."""
    frame = as_frame(what, new)
    if frame is not None:
        places = positions(f"the columns of {what}", frame.names, names)
        table = read_frame(what, frame if places is None else frame.select(places))
    else:
        table = read_design(what, new)
        if np.asarray(new).ndim == 1 and count > 1:  # one row, whose labels would be the columns'
            table = Table(aligned(what, table.values, table.index, names).T)
    if table.values.shape[-1] != count:
        raise ValueError(
            f"{what} has {table.values.shape[-1]} columns but the fit had {count}; give it the "
            "same ones, the intercept included."
        )
    return table


def _check_length(what: str, rows: int, seen: Observations) -> None:
    if rows != seen.data.y.shape[-1]:
        raise ValueError(
            f"y has {seen.data.y.shape[-1]} observations but {what} has {rows} rows. Give {what} "
            "one row an observation; if each column of y is a response, pass axis=0."
        )


def _row_labels(design: Table) -> AxisLabels | list[AxisLabels]:
    return design.labels_along(design.values.ndim - 2)


def _column_labels(design: Table) -> AxisLabels:
    return design.columns if design.dims is None else design.dims[-1][1]


def _matched(key: str, design: Table, seen: Observations) -> np.ndarray:
    """A design with its rows in the order of the responses."""
    row_axis = design.values.ndim - 2
    _check_length(ARGUMENT[key], design.values.shape[row_axis], seen)
    return aligned_rows(ARGUMENT[key], design.values, _row_labels(design), seen.row_order, row_axis)


def _assemble(
    seen: Observations, tables: dict[str, Table], formulas: dict[str, FormulaDesign]
) -> RegressionInputs:
    design = tables["design"]
    rows = design.shown_index() if seen.labels.rows is None else seen.labels.rows
    labels = dataclasses.replace(
        seen.labels,
        rows=rows,
        coef=_column_labels(design),
        dispersion_coef=_column_labels(tables["dispersion"]) if "dispersion" in tables else None,
    )
    designs = {key: _matched(key, table, seen) for key, table in tables.items()}
    data = seen.data._replace(covariates=designs)
    return RegressionInputs(seen._replace(data=data, labels=labels), formulas)


def _in_any_series(mask: np.ndarray) -> np.ndarray:
    return np.asarray(mask.any(axis=tuple(range(mask.ndim - 1))))


def _read_with_data(
    y: object,
    texts: dict[str, str],
    tables: dict[str, Table],
    *,
    data: object,
    axis: int | str,
    given: RowArguments,
    scope: Scope,
    max_columns: int,
) -> RegressionInputs:
    """The inputs when a design is a formula, or some argument is a column's name."""
    from twint_jax.fitting.inputs.columns import Columns
    from twint_jax.fitting.inputs.formulas import designs, expressions, parsing

    columns = Columns("data", data)
    scope = expressions.without_accidents(scope)
    if "dispersion" in texts and parsing.parse(texts["dispersion"]).responses is not None:
        raise ValueError(f'dispersion={texts["dispersion"]!r} has a response; write it as "~ x".')
    if isinstance(y, str):
        responses, response_names = designs.read_responses(y, columns, scope)
        number: SupportsIndex = -1
    else:
        responses, number = read_with_axis("y", y, axis)
        own_names = [getattr(y, "name", None)] if responses.columns is None else responses.columns
        response_names = [str(name) for name in own_names]
    # A column that says how a row was measured or grouped is no predictor; one of weights may be.
    for names in given._replace(weights=None).column_names().values():
        response_names += names
    given = given.with_columns(columns.as_argument, [columns.frame.length])
    if responses.index is None and isinstance(y, str) and given.window is not None:
        responses = dataclasses.replace(responses, index=columns.index)
    other_rows = {key: columns.frame.index for key in texts}
    other_rows |= {key: _row_labels(table) for key, table in tables.items()}
    in_order = [other_rows[key] for key in ARGUMENT if key in other_rows]
    seen = observe(responses, number, given, other_rows=in_order)
    if not texts:
        return _assemble(seen, tables, {})

    _check_length("data", columns.frame.length, seen)
    places = None
    if columns.frame.index is not None:
        places = positions("data", columns.frame.index, seen.row_order)

    def in_frame_order(mask: np.ndarray) -> np.ndarray:
        return mask if places is None else np.isin(np.arange(len(mask)), places[mask])

    dot_columns = [name for name in columns.names if name not in response_names]
    sides = {key: designs.Predictors(t, columns, dot_columns, scope) for key, t in texts.items()}
    complete = np.all([side.evaluated.complete() for side in sides.values()], axis=0)
    answered = _in_any_series(~np.isnan(seen.data.y))
    if isinstance(y, str):
        complete &= answered

    # Categories are learnt from the rows that count in the fit, so that none has an empty column.
    weights = seen.data.weights
    counted = answered if weights is None else answered & _in_any_series(weights > 0)
    for detail in seen.data.measurement:
        counted = counted if detail is None else counted & _in_any_series(~np.isnan(detail))
    for key, table in tables.items():
        counted = counted & _in_any_series(~np.isnan(_matched(key, table, seen)).any(axis=-1))
    counted = complete & in_frame_order(counted)
    if not counted.any():
        weighted = "" if weights is None else ", with weights above 0,"
        raise ValueError(f"Too few rows: none{weighted} is complete in what the formula uses.")

    formulas = {key: designs.FormulaDesign(s, counted, max_columns) for key, s in sides.items()}
    for key, formula in formulas.items():
        values = formula.at_fitted_rows(sides[key], complete)
        tables = tables | {key: Table(values, columns.frame.index, formula.names)}
    return _assemble(seen, tables, formulas)


def read_regression(
    y: object,
    X: object,
    dispersion: object,
    *,
    data: object,
    axis: int | str,
    given: RowArguments,
    scope: Scope,
    max_columns: int,
) -> RegressionInputs:
    """The arguments of `regress`. `scope` has the names that a formula may use."""
    by_formula = isinstance(y, str)
    if by_formula and data is None:
        data = X
        X = None
    if by_formula == (X is not None):
        raise TypeError('Call regress("y ~ x", data=frame), or regress(y, X) with a design X.')
    data, given = given.ungrouping(data)
    y, given = given.ungrouping(y)
    sources = {"design": y if by_formula else X, "dispersion": dispersion}
    texts = {key: source for key, source in sources.items() if isinstance(source, str)}
    tables = {
        key: _design_for(y, axis, ARGUMENT[key], source)
        for key, source in sources.items()
        if source is not None and key not in texts
    }
    if texts or (given.column_names() and data is not None):
        return _read_with_data(
            y,
            texts,
            tables,
            data=data,
            axis=axis,
            given=given,
            scope=scope,
            max_columns=max_columns,
        )
    if data is not None:
        raise TypeError("data is for formulas, and none was given; leave it out.")
    other_rows = [_row_labels(table) for table in tables.values()]
    responses, number = read_with_axis("y", y, axis)
    given = given.with_columns(coordinate_reader(y), responses.values.shape)
    return _assemble(observe(responses, number, given, other_rows=other_rows), tables, {})
