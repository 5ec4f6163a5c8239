"""The inputs of a regression, from arrays or formulas, with their rows matched."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.frames import as_frame, is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, aligned_rows, positions
from twint_jax.fitting.inputs.observations import Labels, Observations, observe
from twint_jax.fitting.inputs.tables import Table, read, read_frame

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.formulas.designs import FormulaDesign
    from twint_jax.fitting.inputs.scopes import Scope

# For each design, the argument of `regress` that gives it, and the parameter that multiplies it.
ARGUMENT = {"design": "X", "dispersion": "dispersion"}
COEFFICIENTS = {"design": "coef", "dispersion": "dispersion_coef"}


class RegressionInputs(NamedTuple):
    """`designs`, and the `formulas` behind any of them, are keyed as `ARGUMENT` is."""

    y: np.ndarray
    weights: np.ndarray | None
    designs: dict[str, np.ndarray]
    formulas: dict[str, FormulaDesign]
    labels: Labels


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
    if rows != seen.y.shape[-1]:
        raise ValueError(
            f"y has {seen.y.shape[-1]} observations but {what} has {rows} rows. Give {what} one "
            "row an observation; if each column of y is a response, pass axis=0."
        )


def _row_labels(design: Table) -> AxisLabels | list[AxisLabels]:
    return design.labels_along(design.values.ndim - 2)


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
        coef=design.columns,
        dispersion_coef=tables["dispersion"].columns if "dispersion" in tables else None,
    )
    designs = {key: _matched(key, table, seen) for key, table in tables.items()}
    return RegressionInputs(seen.y, seen.weights, designs, formulas, labels)


def _in_any_series(mask: np.ndarray) -> np.ndarray:
    return np.asarray(mask.any(axis=tuple(range(mask.ndim - 1))))


def _read_with_data(
    y: object,
    texts: dict[str, str],
    tables: dict[str, Table],
    *,
    data: object,
    axis: int,
    weights: object,
    scope: Scope,
    max_columns: int,
) -> RegressionInputs:
    """The inputs when a design is a formula, or the weights are a column's name."""
    from twint_jax.fitting.inputs.formulas import designs, expressions, parsing

    columns = designs.Columns("data", data)
    scope = expressions.without_accidents(scope)
    if "dispersion" in texts and parsing.parse(texts["dispersion"]).responses is not None:
        raise ValueError(f'dispersion={texts["dispersion"]!r} has a response; write it as "~ x".')
    if isinstance(y, str):
        responses, response_names = designs.read_responses(y, columns, scope)
        axis = -1
    else:
        responses = read("y", y)
        own_names = [getattr(y, "name", None)] if responses.columns is None else responses.columns
        response_names = [str(name) for name in own_names]
    if isinstance(weights, str):
        if weights not in columns.names:
            raise ValueError(f"weights names {weights!r}, which is not a column of the data.")
        column = columns.read([weights])[weights]
        weights = column.array if columns.frame.index is None else column
    other_rows = {key: columns.frame.index for key in texts}
    other_rows |= {key: _row_labels(table) for key, table in tables.items()}
    in_order = [other_rows[key] for key in ARGUMENT if key in other_rows]
    seen = observe(responses, axis, weights, other_rows=in_order)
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
    answered = _in_any_series(~np.isnan(seen.y))
    if isinstance(y, str):
        complete &= answered

    # Categories are learnt from the rows that count in the fit, so that none has an empty column.
    counted = answered if seen.weights is None else answered & _in_any_series(seen.weights > 0)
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
    axis: int,
    weights: object,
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
    sources = {"design": y if by_formula else X, "dispersion": dispersion}
    texts = {key: source for key, source in sources.items() if isinstance(source, str)}
    tables = {
        key: read_design(ARGUMENT[key], source)
        for key, source in sources.items()
        if source is not None and key not in texts
    }
    if texts or isinstance(weights, str):
        return _read_with_data(
            y,
            texts,
            tables,
            data=data,
            axis=axis,
            weights=weights,
            scope=scope,
            max_columns=max_columns,
        )
    if data is not None:
        raise TypeError("data is for formulas, and none was given; leave it out.")
    other_rows = [_row_labels(table) for table in tables.values()]
    return _assemble(observe(read("y", y), axis, weights, other_rows=other_rows), tables, {})
