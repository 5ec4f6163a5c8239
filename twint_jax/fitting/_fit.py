"""`fit`, and the steps from checked arrays to a result that it shares with `regress`."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax

from twint_jax.fitting import _backend, _chunks, _report
from twint_jax.fitting._result import FitResult
from twint_jax.fitting._task import (
    FitWarning,
    Task,
    anchored_for,
    flat_values,
    parameter_values,
    precision,
)
from twint_jax.fitting.inputs.observations import Labels, Observations, observe
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle import _parameters
from twint_jax.mle._problem import BOUNDARY, TOO_FEW, Model, Series
from twint_jax.mle.optimize import user_optimizer

WEIGHTS_ARE_COUNTS = (
    "weights count observations, so their sum must exceed the number of free parameters; "
    "if they are shares, multiply them by the sample size."
)


def build_task(
    model: Model,
    tables: Mapping[str, np.ndarray | None],
    labels: Labels,
    *,
    fixed: Any,
    start: Any,
    dtype: Any,
    devices: Any,
) -> Task:
    """`tables` are the row-wise fields of a `Series`, whose batch axes broadcast."""
    trailing = {"y": 1 + model.multivariate, "weights": 1, "design": 2, "dispersion": 2}
    arrays = {name: array for name, array in tables.items() if array is not None}
    batches = {name: array.shape[: array.ndim - trailing[name]] for name, array in arrays.items()}
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(
            f"The batch shapes {batches} do not broadcast; give one design, or one a response."
        ) from None
    arrays = {name: a[(None,) * (len(batch) - len(batches[name]))] for name, a in arrays.items()}
    fixed, start = (
        parameter_values(name, model, _parameters.check_names(name, values, model.blocks), labels)
        for name, values in (("fixed", fixed), ("start", start))
    )
    series = Series(
        fixed=flat_values("fixed", model, fixed, batch),
        start=flat_values("start", model, start, batch) if start else None,
        **arrays,
    )
    if batch != batches["y"]:
        labels = dataclasses.replace(labels, series=None)
    model = anchored_for(model, series, fixed)
    if model.optimizer is not None:
        with _backend.own_settings(precision(dtype)):
            prepared = user_optimizer.prepare(model.optimizer, model.size, precision(dtype))
        model = dataclasses.replace(model, optimizer=prepared)
    return Task(model, series, batch, labels, precision(dtype), _backend.check_devices(devices))


def failures(result: FitResult) -> str:
    """A sentence that counts the series with no estimate, if there are any."""
    status, names = result._solution.status, result._task.labels.series
    failed = np.flatnonzero(status > BOUNDARY)
    if not failed.size:
        return ""
    short_of_weight = result._task.series.weights is not None and np.any(status == TOO_FEW)
    tally = _report.tally(status[failed])
    which = "" if names is None else f": {', '.join(map(str, names[failed[:5]]))}"
    which += ", ..." if which and failed.size > 5 else ""
    return (
        f"{failed.size} of {status.size} series have no {result.family} estimate ({tally}){which}. "
        "Their parameters are NaN; see the result's status."
    ) + (f" {WEIGHTS_ARE_COUNTS}" if short_of_weight else "")


def transposition_hint(task: Task, axis: Any) -> str:
    if axis != -1 or task.labels.series is not None or not task.batch:
        return ""
    many_short = task.length <= 12 and task.batch[-1] >= 5 * task.length
    too_short = task.length <= 3 < task.batch[-1]
    if not (many_short or too_short):
        return ""
    return (
        f"The data were read as {task.count} series of {task.length} points. If each column is a "
        f"series, pass axis=0; if this is meant, pass axis={len(task.batch)} to say so."
    )


def warn(*sentences: str) -> None:
    """One warning, pointed at the caller of the public function."""
    if any(sentences):
        warnings.warn(" ".join(filter(None, sentences)), FitWarning, stacklevel=3)


def read_series(model: Model, data: Any, axis: Any, weights: Any) -> tuple[Model, Observations]:
    # The columns of a multivariate dict are coordinates, so they must have the same rows.
    ragged = axis == -1 and not (model.multivariate and isinstance(data, Mapping))
    table = read("data", data, ragged)
    model = _parameters.for_data(model, table.values.shape)
    return model, observe(table, axis, weights, multivariate=model.multivariate)


def fit_observations(model: Model, seen: Observations, **options: Any) -> FitResult:
    task = build_task(model, {"y": seen.y, "weights": seen.weights}, seen.labels, **options)
    return FitResult(task, _chunks.run(task))


def fit(
    data: Any,
    family: str = "twint",
    axis: int = -1,
    weights: Any = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    cov_type: str = "observed",
    dtype: Any = None,
    devices: Sequence[Any] | None = None,
) -> FitResult:
    """Fit a family to one series or many by maximum likelihood.

    Args:
        data: An array with observations along `axis`, a list of series, or a DataFrame with one
            series a column. Multivariate data is (..., n, d). NaN means missing.
        family: A module's name in `twint_jax.stats`, or "t" or "normal".
        axis: The axis of the observations; every other one indexes series.
        weights: Frequency weights, shared by all series or shaped like the data.
        fixed: Parameters to hold, such as {"df": 4}; each is one value, or one a series.
        start: Values to start from, which are tried as well as the usual starts.
        optimizer: An optax optimiser to use in place of Newton's method.
        cov_type: "observed" information, or the "sandwich", which allows for a wrong family.
        dtype: "float64" (the default, whatever JAX's x64 setting) or "float32".
        devices: Devices to shard the series over, such as `jax.devices()`.
    """
    model = _parameters.declare_model(family, optimizer, cov_type)
    model, seen = read_series(model, data, axis, weights)
    result = fit_observations(model, seen, fixed=fixed, start=start, dtype=dtype, devices=devices)
    warn(failures(result), transposition_hint(result._task, axis))
    return result
