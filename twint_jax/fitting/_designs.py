"""The inputs of a regression, from arrays or formulas, and the checks on its designs."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from twint_jax.fitting._inputs import Table, aligned, is_instance, read
from twint_jax.fitting._task import Labels, Observations, Task, observe
from twint_jax.mle._parameters import check_names

_ARGUMENT = {"design": "X", "dispersion": "dispersion"}


class Inputs(NamedTuple):
    """`designs`, and the formula `terms` behind any of them, are keyed as a `Series` is."""

    y: np.ndarray
    weights: np.ndarray | None
    designs: dict[str, np.ndarray]
    terms: dict[str, Any]
    labels: Labels


def read_design(what: str, design: Any) -> Table:
    """A design with its columns on the last axis; a vector is one column."""
    table = read(what, design)
    if table.values.ndim == 0:
        raise ValueError(f"{what} is one number; give an array of shape (n, k).")
    if table.values.ndim > 1:
        return table
    named = is_instance(design, "pandas", "Series") and design.name is not None
    return Table(table.values[:, None], table.index, design.to_frame().columns if named else None)


def _assemble(seen: Observations, tables: dict[str, Table], terms: dict[str, Any]) -> Inputs:
    designs, length = {}, seen.y.shape[-1]
    rows = tables["design"].index if seen.labels.rows is None else seen.labels.rows
    for key, table in tables.items():
        what, count = _ARGUMENT[key], table.values.shape[-2]
        if count != length:
            raise ValueError(
                f"y has {length} observations but {what} has {count} rows. Give {what} one row "
                "an observation; if each column of y is a response, pass axis=0."
            )
        designs[key] = aligned(what, table.values, table.index, rows)
    spread = tables["dispersion"].columns if "dispersion" in tables else None
    labels = dataclasses.replace(
        seen.labels, rows=rows, coef=tables["design"].columns, dispersion_coef=spread
    )
    return Inputs(seen.y, seen.weights, designs, terms, labels)


def read_inputs(y: Any, X: Any, dispersion: Any, data: Any, axis: int, weights: Any) -> Inputs:
    by_formula = isinstance(y, str)
    if by_formula and data is None:
        data, X = X, None
    if by_formula == (X is not None):
        raise TypeError('Call regress("y ~ x", data=frame), or regress(y, X) with a design X.')
    sources = {"design": y if by_formula else X, "dispersion": dispersion}
    texts = {key: source for key, source in sources.items() if isinstance(source, str)}
    tables = {
        key: read_design(_ARGUMENT[key], source)
        for key, source in sources.items()
        if source is not None and key not in texts
    }
    if not texts and not isinstance(weights, str):
        if data is not None:
            raise TypeError("data is for formulas, and none was given; leave it out.")
        return _assemble(observe(read("y", y), axis, weights), tables, {})

    from twint_jax.fitting import _formulas

    frame = _formulas.as_frame("data", data)
    terms = {key: _formulas.predictors(t, frame, key == "dispersion") for key, t in texts.items()}
    if isinstance(weights, str):
        check_names("weights", {weights: None}, list(frame.columns))
        weights = frame[weights]
    responses = _formulas.response(y, frame) if by_formula else read("y", y)
    seen = observe(responses, -1 if by_formula else axis, weights)
    # Categories and centres are learnt from the rows that the fit will use.
    rows = np.ones(len(frame), bool)
    for side in terms.values():
        rows &= side.complete(frame)
    if by_formula:
        rows &= ~np.isnan(np.atleast_2d(seen.y)).all(axis=0)
    if not rows.any():
        raise ValueError("Too few rows: none is complete in the columns that the formula uses.")
    terms = {key: side.learn_from(rows) for key, side in terms.items()}
    return _assemble(
        seen, tables | {key: side.design(frame, rows) for key, side in terms.items()}, terms
    )


def _check_columns(what: str, design: np.ndarray, free: np.ndarray, names: Any) -> None:
    columns = design[:, free].astype(float)
    if not columns.size:
        return
    size = np.max(np.abs(columns), axis=0)
    triangle = np.linalg.qr(columns / np.where(size > 0, size, 1), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    null = directions[singular <= 1e-14 * singular[0]]
    if len(null):
        involved = np.flatnonzero(free)[np.max(np.abs(null), axis=0) > 1e-6]
        listed = ", ".join(str(k) if names is None else repr(names[k]) for k in involved)
        raise ValueError(
            f"Columns {listed} of {what} are collinear: one is zero, or a combination of the "
            "others, in the complete rows. Drop one, or hold its coefficient with fixed=."
        )


def check_shared_design(task: Task) -> None:
    """Raise for a fault that every response shares; a fault of one series is only its status."""
    series, model = task.series, task.model
    designs = {"coef": ("X", series.design), "dispersion_coef": ("dispersion", series.dispersion)}
    designs = {block: (what, d) for block, (what, d) in designs.items() if d is not None}
    if any(np.prod(d.shape[:-2]) != 1 for _, d in designs.values()):
        return
    rows = np.all(
        [np.isfinite(d.reshape(d.shape[-2:])).all(axis=1) for _, d in designs.values()], axis=0
    )
    weights = np.ones(task.length)
    if task.count == 1:
        weights = weights if series.weights is None else series.weights.ravel()
        rows &= ~np.isnan(series.y.ravel()) & (weights > 0)
    free = np.isnan(series.fixed).reshape(-1, model.size).all(axis=0)
    if weights[rows].sum() <= free.sum() and (task.count == 1 or series.weights is None):
        raise ValueError(
            f"Too few rows: {weights[rows].sum():g} of {task.length} are complete, for "
            f"{free.sum()} free parameters. Add rows, drop columns, or hold some with fixed=."
        )
    for block, (what, design) in designs.items():
        if rows.sum() >= design.shape[-1]:
            names = getattr(task.labels, block)
            _check_columns(
                what, design.reshape(design.shape[-2:])[rows], free[model.slices[block]], names
            )
