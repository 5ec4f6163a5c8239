"""`regress`: a fit whose location, and perhaps whose scale, is linear in covariates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from twint_jax.fitting import _chunks
from twint_jax.fitting._designs import check_shared_design
from twint_jax.fitting._fit import build_task, failures, warn
from twint_jax.fitting._regression_result import RegressionResult
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.regression import read_regression
from twint_jax.fitting.inputs.scopes import callers_scope
from twint_jax.fitting.inputs.tables import read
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
        X: For responses, a design of shape (n, k) or (..., n, k), with its own intercept.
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
    limit = _MAX_MODAL_COLUMNS if model.via_skewness else _MAX_COLUMNS
    inputs = read_regression(
        y,
        X,
        dispersion,
        data=data,
        axis=axis,
        weights=weights,
        scope=callers_scope(),
        max_columns=limit,
    )
    counts = {key: design.shape[-1] for key, design in inputs.designs.items()}
    if min(counts.values()) == 0 or sum(counts.values()) > limit:
        raise ValueError(
            f"The designs have {' + '.join(map(str, counts.values()))} columns, and the limit is "
            f"1 to {limit}; keep fewer, or transpose X if its rows are not the observations."
        )
    model = dataclasses.replace(
        model, coefficients=counts["design"], dispersions=counts.get("dispersion", 0)
    )
    task = build_task(
        model,
        {"y": inputs.y, "weights": inputs.weights, **inputs.designs},
        inputs.labels,
        fixed=_gather_coefficients("fixed", fixed, model, inputs.labels),
        start=_gather_coefficients("start", start, model, inputs.labels),
        dtype=dtype,
        devices=devices,
    )
    check_shared_design(task)
    result = RegressionResult(task, _chunks.run(task), inputs.formulas)
    warn(failures(result))
    return result
