"""`regress`: a fit whose location, and perhaps whose scale, is linear in covariates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from twint_jax.fitting import _chunks
from twint_jax.fitting._fit import build_task, failures, warn
from twint_jax.fitting._inputs import Table, aligned, read
from twint_jax.fitting._regression_result import RegressionResult, read_design
from twint_jax.fitting._task import Labels, Task, observe
from twint_jax.mle._parameters import check_names, declare_model
from twint_jax.mle._problem import Model

# The paper's modal form differentiates its density in every pair of coefficients.
_MAX_COLUMNS, _MAX_MODAL_COLUMNS = 200, 20


def _check_model(model: Model, mode_via: Any, has_dispersion: bool) -> Model:
    if model.multivariate:
        raise ValueError(
            f"family={model.family!r} is multivariate; regress takes a univariate one."
        )
    if mode_via not in ("location", "skewness"):
        raise ValueError(f'mode_via must be "location" or "skewness", not {mode_via!r}.')
    if mode_via == "skewness" and (
        model.family not in ("jones_faddy", "azzalini") or has_dispersion
    ):
        raise ValueError(
            'mode_via="skewness" needs family="jones_faddy" or "azzalini", and a constant scale; '
            "change the family, or leave out dispersion."
        )
    return dataclasses.replace(model, via_skewness=mode_via == "skewness")


def _rows_like(what: str, design: Table, length: int, index: Any) -> np.ndarray:
    if design.values.shape[-2] != length:
        raise ValueError(
            f"y has {length} observations but {what} has {design.values.shape[-2]} rows. Give {what} "
            "one row an observation; if each column of y is a response, pass axis=0."
        )
    return aligned(what, design.values, design.index, index)


def _gather_coefficients(argument: str, values: Any, model: Model, labels: Labels) -> Any:
    """Turn coefficients given by name, as {"x": 1} or {"coef": {"x": 1}}, into vectors."""
    own = [] if labels.coef is None else [n for n in labels.coef if n not in model.blocks]
    values = dict(check_names(argument, values, [*model.blocks, *own]))
    named = {name: values.pop(name) for name in own if name in values}
    if named and "coef" in values:
        raise ValueError(f'{argument} gives "coef" and also {list(named)}; use one or the other.')
    for block in {"coef", "dispersion_coef"} & set(model.blocks):
        given = named if block == "coef" and named else values.get(block)
        if isinstance(given, Mapping):
            columns = getattr(labels, block)
            columns = range(model.blocks[block]) if columns is None else columns
            check_names(f"{argument}[{block!r}]", given, list(columns))
            tables = (read(f"{argument}[{name!r}]", given.get(name, np.nan)) for name in columns)
            parts = [
                aligned(argument, table.values, table.index, labels.series) for table in tables
            ]
            values[block] = np.stack(np.broadcast_arrays(*parts), axis=-1)
    return values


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


def _check_shared_design(task: Task) -> None:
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
            f"Too few rows: {weights[rows].sum():g} of {task.length} are complete, for {free.sum()} free "
            "parameters. Add rows, drop columns, or hold parameters with fixed=."
        )
    for block, (what, design) in designs.items():
        if rows.sum() >= design.shape[-1]:
            names = getattr(task.labels, block)
            _check_columns(
                what, design.reshape(design.shape[-2:])[rows], free[model.slices[block]], names
            )


def regress(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    family: str = "twint",
    dispersion: Any = None,
    mode_via: str = "location",
    axis: int = -1,
    weights: Any = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    cov_type: str = "observed",
    dtype: Any = None,
    devices: Sequence[Any] | None = None,
) -> RegressionResult:
    """Linear regression with errors from any univariate family. The line is the conditional mode.

    Args:
        y: A formula such as "y ~ x + C(group)", or responses laid out as the data of `fit`.
        X: For responses, the design: (n, k), or (..., n, k) for a batch. It holds its own intercept.
        data: For a formula, a DataFrame. Incomplete rows are dropped.
        dispersion: A formula such as "~ x", or a design, in which log(scale^2) is linear.
        mode_via: "location" moves a constant shape along the line. "skewness" is the paper's form
            for "jones_faddy" and "azzalini": loc and scale are constant, and the skewness moves.
        weights: Frequency weights, or with `data` the name of their column.
        fixed: As in `fit`. Coefficients go by name, or as a "coef" vector with NaN for free ones.

    The other arguments are those of `fit`.
    """
    model = _check_model(
        declare_model(family, optimizer, cov_type), mode_via, dispersion is not None
    )
    if isinstance(y, str) and data is None:
        data, X = X, None
    if isinstance(y, str) == (X is not None):
        raise TypeError('Call regress("y ~ x", data=frame), or regress(y, X) with a design X.')
    sources = {"design": y if isinstance(y, str) else X, "dispersion": dispersion}
    terms: dict[str, Any] = {}
    if any(isinstance(value, str) for value in (y, dispersion, weights)):
        from twint_jax.fitting import _formulas

        frame = _formulas.as_frame("data", data)
        terms = {
            k: _formulas.predictors(v, frame, k == "dispersion")
            for k, v in sources.items()
            if isinstance(v, str)
        }
        if isinstance(weights, str):
            weights = frame[next(iter(check_names("weights", {weights: 0}, list(frame.columns))))]
    elif data is not None:
        raise TypeError("data is for formulas, and none was given; leave it out.")
    responses = _formulas.response(y, frame) if isinstance(y, str) else read("y", y)
    seen = observe(responses, -1 if isinstance(y, str) else axis, weights)
    length = seen.y.shape[-1]

    tables = {
        k: read_design("X" if k == "design" else k, v)
        for k, v in sources.items()
        if v is not None and k not in terms
    }
    if terms:
        # Categories and centres are learnt from the rows that the fit will use.
        rows = np.all([side.complete(frame) for side in terms.values()], axis=0)
        if len(frame) == length:
            rows &= ~np.isnan(seen.y.reshape(-1, length)).all(axis=0) if length else False
        if not rows.any():
            raise ValueError("Too few rows: none is complete in the columns that the formula uses.")
        terms = {key: side.learn_from(rows) for key, side in terms.items()}
        tables |= {key: side.design(frame, rows) for key, side in terms.items()}
    designs = {
        k: _rows_like("X" if k == "design" else k, t, length, seen.labels.rows)
        for k, t in tables.items()
    }
    counts = {key: design.shape[-1] for key, design in designs.items()}
    limit = _MAX_MODAL_COLUMNS if model.via_skewness else _MAX_COLUMNS
    if min(counts.values()) == 0 or sum(counts.values()) > limit:
        raise ValueError(
            f"The designs have {' + '.join(map(str, counts.values()))} columns, and the limit is 1 to "
            f"{limit}; keep fewer, or transpose X if its rows are not the observations."
        )
    model = dataclasses.replace(
        model, coefficients=counts["design"], dispersions=counts.get("dispersion", 0)
    )
    labels = dataclasses.replace(
        seen.labels,
        rows=tables["design"].index if seen.labels.rows is None else seen.labels.rows,
        coef=tables["design"].columns,
        dispersion_coef=tables["dispersion"].columns if model.dispersions else None,
    )
    task = build_task(
        model,
        {"y": seen.y, "weights": seen.weights, **designs},
        labels,
        fixed=_gather_coefficients("fixed", fixed, model, labels),
        start=_gather_coefficients("start", start, model, labels),
        dtype=dtype,
        devices=devices,
    )
    _check_shared_design(task)
    result = RegressionResult(task, _chunks.run(task), terms)
    warn(failures(result))
    return result
