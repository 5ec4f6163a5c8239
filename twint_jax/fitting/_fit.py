"""`fit`: a family's parameters for each of many series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.task import Options, Task, build_task
from twint_jax.fitting.inputs.observations import Observations, observe
from twint_jax.fitting.inputs.tables import Tabular, read
from twint_jax.fitting.results.fit_result import FitResult
from twint_jax.fitting.results.warnings import failures, rows_lost, transposition_hint, warn
from twint_jax.mle._arguments import is_multivariate, model_of_series
from twint_jax.mle.models.base import Model
from twint_jax.mle.models.rows import Data

if TYPE_CHECKING:
    import optax


def read_series(
    family: str, data: object, axis: int, weights: object
) -> tuple[Model, Observations]:
    """The data of `fit`, and the family's model for them."""
    multivariate = is_multivariate(family)
    # The columns of a multivariate dict are coordinates, so they must have the same rows.
    ragged = axis == -1 and not (multivariate and isinstance(data, Mapping))
    table = read("data", data, ragged)
    model = model_of_series(family, table.values.shape)
    return model, observe(table, axis, weights, multivariate=multivariate)


def task_of_series(model: Model, seen: Observations, options: Options) -> Task:
    data = Data(y=seen.y, weights=seen.weights, covariates={})
    return build_task(model, data, seen.labels, options)


def fit_model(model: Model, seen: Observations, options: Options) -> FitResult:
    """Any model that has no covariates, fitted to each series."""
    task = task_of_series(model, seen, options)
    return FitResult(task, chunks.run(task))


def fit(
    data: Tabular,
    family: str = "twint",
    axis: int = -1,
    weights: Tabular | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    start: Mapping[str, Tabular] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    cov_type: str = "observed",
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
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

    Returns:
        A `FitResult`, with the data's labels. A series that has no estimate gets NaN and a status
        that says why, and the call gives one `FitWarning`.

    Examples:
        >>> import twint_jax
        >>> result = twint_jax.fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])
        >>> print(result.status, round(result.params["loc"], 2))
        converged 2.5
    """
    model, seen = read_series(family, data, axis, weights)
    options = Options(
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        cov_type=cov_type,
        dtype=dtype,
        devices=devices,
    )
    result = fit_model(model, seen, options)
    task = result._task
    warn(failures(task, result._solution), rows_lost(task), transposition_hint(task, axis))
    return result
