"""The inputs of a regression whose design is a formula, or whose arguments name columns."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, SupportsIndex

import numpy as np

from twint_jax.fitting.inputs.columns import Columns
from twint_jax.fitting.inputs.keys import Keys, read_keys
from twint_jax.fitting.inputs.labels import RowLabels, aligned_rows, leading_labels, positions
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table
from twint_jax.fitting.regression.designs import (
    ARGUMENT,
    RegressionInputs,
    assemble,
    check_length,
    in_order_of_y,
    row_labels,
)
from twint_jax.fitting.regression.formulas import expressions, parsing, row_masks
from twint_jax.fitting.regression.formulas.arrangement import (
    Arrangement,
    for_windows,
    in_time_order,
)
from twint_jax.fitting.regression.formulas.designs import (
    Arranger,
    FormulaDesign,
    Predictors,
    read_responses,
)
from twint_jax.fitting.regression.formulas.sides import Side
from twint_jax.fitting.regression.scopes import Scope


class _Responses(NamedTuple):
    table: Table
    axis: SupportsIndex
    names: list[str]  # of the columns that they come from
    groups: Arrangement
    side: Side | None = None  # if they are the left side of a formula
    complaints: Sequence[str] = ()


def _groups(by: object, rows_of_y: RowLabels, columns: Columns) -> Arrangement:
    """The groups in the frame's order of rows. Keys with no labels are in that of the responses."""
    if not isinstance(by, Keys):
        return Arrangement()
    labels = leading_labels(by.codes.index, None if isinstance(rows_of_y, list) else rows_of_y)
    codes = aligned_rows("by", by.codes.values, labels, columns.frame.index, axis=0)
    if len(codes) != columns.frame.length:
        raise ValueError(
            f"by has shape {codes.shape}; give one for each of the {columns.frame.length} rows."
        )
    return Arrangement(codes, list(by.labels.names))


def _arranger(given: RowArguments) -> Arranger:
    if given.window is None:
        return in_time_order
    return functools.partial(for_windows, window=given.window, step=given.step)


def _responses(
    y: object, axis: int | str, columns: Columns, given: RowArguments, scope: Scope
) -> _Responses:
    if isinstance(y, str):
        groups = _groups(given.by, None, columns)
        table, side, complaints = read_responses(y, columns, scope, groups, _arranger(given))
        if table.index is None and given.window is not None:
            table = dataclasses.replace(table, index=columns.index)
        return _Responses(table, -1, side.column_names, groups, side, complaints)
    table, number = read_with_axis("y", y, axis)
    groups = _groups(given.by, observe(table, number, RowArguments()).row_order, columns)
    names = [getattr(y, "name", None)] if table.columns is None else table.columns
    return _Responses(table, number, [str(name) for name in names], groups)


def _in_any_series(mask: np.ndarray) -> np.ndarray:
    return np.asarray(mask.any(axis=tuple(range(mask.ndim - 1))))


def _counted_rows(seen: Observations, tables: dict[str, Table]) -> np.ndarray:
    """The rows that count in some series, as far as all but the formulas' predictors can say."""
    counted = _in_any_series(~np.isnan(seen.data.y))
    if seen.data.weights is not None:
        counted = counted & _in_any_series(seen.data.weights > 0)
    for detail in seen.data.measurement:
        counted = counted if detail is None else counted & _in_any_series(~np.isnan(detail))
    for key, table in tables.items():
        counted = counted & _in_any_series(~np.isnan(in_order_of_y(key, table, seen)).any(axis=-1))
    return counted


def _no_complete_row(seen: Observations, y_name: str, predictors: list[Predictors]) -> ValueError:
    by_row = {y_name: seen.data.y, "weights": seen.data.weights, **seen.data.measurement._asdict()}
    empty = [name for name, rows in by_row.items() if rows is not None and np.isnan(rows).all()]
    for side in predictors:
        factors = side.evaluated.values.items()
        empty += [label for label, values in factors if row_masks.missing(values).all()]
    if empty:
        return ValueError(
            f"Too few rows: {' and '.join(map(repr, empty))} has no value in any row; leave that "
            "out, or see how the data were read."
        )
    weighted = "" if seen.data.weights is None else ", with weights above 0,"
    return ValueError(f"Too few rows: none{weighted} is complete in what the formula uses.")


def read_with_data(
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
    """`texts` are the designs that are formulas, and `tables` those that are arrays."""
    columns = Columns("data", data)
    scope = expressions.without_accidents(scope)
    if "dispersion" in texts and parsing.parse(texts["dispersion"]).responses is not None:
        raise ValueError(f'dispersion={texts["dispersion"]!r} has a response; write it as "~ x".')
    # A column that says how a row was measured or grouped is no predictor; one of weights may be.
    measuring = [n for names in given._replace(weights=None).column_names().values() for n in names]
    given = given.with_columns_of(columns)
    if texts and given.by is not None:
        given = given._replace(by=read_keys("by", given.by))
    responses = _responses(y, axis, columns, given, scope)
    other_rows: dict[str, RowLabels] = {key: columns.frame.index for key in texts}
    other_rows |= {key: row_labels(table) for key, table in tables.items()}
    in_order = [other_rows[key] for key in ARGUMENT if key in other_rows]
    seen = observe(responses.table, responses.axis, given, other_rows=in_order, frame=columns.frame)
    if not texts:
        return assemble(seen, tables, {})

    check_length("data", columns.frame.length, seen)
    places = None
    if columns.frame.index is not None:
        places = positions("data", columns.frame.index, seen.row_order)
    dot_columns = [name for name in columns.names if name not in measuring + responses.names]
    predictors = {
        key: Predictors(text, columns, dot_columns, scope, responses.groups, _arranger(given))
        for key, text in texts.items()
    }
    complete = np.all([side.evaluated.complete() for side in predictors.values()], axis=0)
    if responses.side is not None:
        complete &= _in_any_series(~np.isnan(seen.data.y))

    # Categories are learnt from the rows that count in the fit, so that none has an empty column.
    counted = _counted_rows(seen, tables)
    if places is not None:
        counted = np.isin(np.arange(len(counted)), places[counted])
    counted = counted & complete
    if not counted.any():
        y_name = "y" if responses.side is None else ", ".join(responses.side.factors)
        raise _no_complete_row(seen, y_name, list(predictors.values()))
    formulas = {key: FormulaDesign(side, counted, max_columns) for key, side in predictors.items()}
    for key, formula in formulas.items():
        values = formula.at_fitted_rows(predictors[key], complete)
        tables = tables | {key: Table(values, columns.frame.index, formula.names)}

    seen = seen.with_complaints(*responses.complaints)
    for key, formula in formulas.items():
        seen = seen.with_complaints(*predictors[key].complaints, *formula.complaints)
    return assemble(seen, tables, formulas)
