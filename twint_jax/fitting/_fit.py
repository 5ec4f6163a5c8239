"""`fit`: a family's parameters for each of many series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, SupportsIndex

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.inputs import named_axes, time_order
from twint_jax.fitting.inputs.frames import as_frame, computed
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments, Truncation
from twint_jax.fitting.inputs.tables import Table, Tabular, read_frame
from twint_jax.fitting.results.fit_result import FitResult
from twint_jax.fitting.results.warnings import failures, rows_lost, transposition_hint, warn
from twint_jax.mle._arguments import is_multivariate, model_of_series
from twint_jax.mle.models.base import Model

if TYPE_CHECKING:
    import optax

_NOTHING = RowArguments()


def _with_named_columns(data: object, given: RowArguments) -> tuple[Table, RowArguments]:
    """A frame without the columns that other arguments name, and those arguments with them."""
    from twint_jax.fitting.inputs.columns import Columns

    columns = Columns("data", data)
    replaced = given.with_columns_of(columns)
    left = replaced.column_names()
    used = {name for k, names in given.column_names().items() if k not in left for name in names}
    kept = [k for k, name in enumerate(columns.frame.names) if str(name) not in used]
    return read_frame("data", columns.frame.select(kept)), replaced


def read_series(
    family: str, data: object, axis: int | str = -1, given: RowArguments = _NOTHING
) -> tuple[Model, Observations]:
    """The data of `fit`, and the family's model for them."""
    multivariate = is_multivariate(family)
    data, given = given.ungrouping(computed(data))
    if given.column_names() and not isinstance(axis, str) and as_frame("data", data) is not None:
        number: SupportsIndex = axis
        table, given = _with_named_columns(data, given)
    else:
        if multivariate and isinstance(axis, str):
            data = named_axes.with_another_axis_last(data, axis)
        # The columns of a multivariate dict are coordinates, so they must have the same rows.
        ragged = axis == -1 and not (multivariate and isinstance(data, Mapping))
        table, number = read_with_axis("data", data, axis, ragged)
        given = given.with_labels_of(data, table.values.shape)
    model = model_of_series(family, table.values.shape)
    return model, observe(table, number, given, multivariate=multivariate)


def fit_model(model: Model, seen: Observations, options: Options) -> FitResult:
    """Any model that has no covariates, fitted to each series."""
    task = build_task(model, seen, options)
    return FitResult(task, chunks.run(task))


def fit(
    data: Tabular,
    family: str = "twint",
    axis: int | str = -1,
    weights: str | Tabular | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    start: Mapping[str, Tabular] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    sigma: str | Tabular | None = None,
    censored: str | Tabular | None = None,
    resolution: str | Tabular | None = None,
    truncation: Truncation | None = None,
    by: str | Tabular | None = None,
    window: int | None = None,
    step: int = 1,
    cov_type: str = "observed",
    clusters: str | Tabular | None = None,
    lags: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> FitResult:
    """Fit a family to one series or many by maximum likelihood.

    Args:
        data: An array with observations along `axis`, a list of series, or a DataFrame with one
            series a column; or a pandas GroupBy. Multivariate data is (..., n, d). NaN means
            missing.
        family: A module's name in `twint_jax.stats`, or "t" or "normal".
        axis: The axis of the observations; every other one indexes series. A DataArray's may
            be given by name, and the results are then xarray's.
        weights: Frequency weights, shared by all series or shaped like the data, or the name of a
            column. The other arguments that have a value for each row are given in the same way.
        fixed: Parameters to hold, such as {"df": 4}; each is one value, or one a series.
        start: Values to start from, which are tried as well as the usual starts.
        optimizer: An optax optimiser to use in place of Newton's method.
        sigma: Known errors: a row's scale is `scale` times its sigma.
        censored: -1 where the true value is at most the one given, 1 where it is above, else 0.
        resolution: The step that the values were rounded to.
        truncation: (low, high), outside which nothing could have been seen; None is an open end.
        by: A label for each row, or a list of such keys. Each group gets a fit of its own.
        window: A number of consecutive rows. Each such window gets a fit of its own.
        step: The rows from one window's start to the next one's.
        cov_type: "observed" information; the "sandwich", which allows for a wrong family; or
            "cluster" or "hac", which also allow for dependent rows.
        clusters: For "cluster", a label for each row.
        lags: For "hac", the rows over which dependence fades, with Bartlett's weights.
        dtype: "float64" (the default, whatever JAX's x64 setting) or "float32".
        devices: Devices to shard the series over, such as `jax.devices()`.

    Returns:
        A `FitResult`, with the data's labels. A series that has no estimate gets NaN and a status
        that says why, and the call gives one `FitWarning`.

    Examples:
        >>> import twint_jax
        >>> result = twint_jax.fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])
        >>> print(result.status, round(result.params["loc"], 2))
        converged 2.51
    """
    given = RowArguments(
        weights=weights,
        sigma=sigma,
        censored=censored,
        resolution=resolution,
        clusters=clusters,
        by=by,
        window=window,
        step=step,
    ).with_truncation(truncation)
    model, seen = read_series(family, data, axis, given)
    options = Options(
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
    )
    result = fit_model(model, seen, options)
    task = result._task
    hint = transposition_hint(task, axis)
    disorder = time_order.complaint_if_it_matters(seen, cov_type)
    warn(failures(task, result._solution), seen.complaint, disorder, rows_lost(task), hint)
    return result
