"""`fit`: a family's parameters for each of many series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.estimators import choice
from twint_jax.fitting.estimators.base import Request
from twint_jax.fitting.estimators.by_length import LONG_SERIES
from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.row_wise import RowArguments, Truncation
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.plain.reader import read_series
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.plain.warnings import causes_of, rows_lost
from twint_jax.fitting.results.warnings import failures, transposition_hint
from twint_jax.mle.models.plain.robust import RobustPlainModel

if TYPE_CHECKING:
    import optax


def _may_have_long_series(seen: Observations) -> bool:
    rows = seen.data.y.shape[-1] if seen.parts is None else seen.parts.lengths.max(initial=0)
    return rows >= LONG_SERIES or seen.data.weights is not None


def fit(
    data: Tabular,
    family: str = "twint",
    axis: int | str = -1,
    weights: str | Tabular | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    start: Mapping[str, Tabular] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    estimator: str | None = None,
    weight_type: str | None = None,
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
    """Fit a family to one series or many.

    Args:
        data: An array with observations along `axis`, a list of series, or a DataFrame with one
            series a column; or a pandas GroupBy. Multivariate data is (..., n, d). NaN means
            missing.
        family: A module's name in `twint_jax.stats`, or "t" or "normal".
        axis: The axis of the observations; every other one indexes series. A DataArray's may
            be given by name, and the results are then xarray's.
        weights: One for each row, shared by all series or shaped like the data, or the name of a
            column. The other arguments that have a value for each row are given in the same way.
        fixed: Parameters to hold, such as {"df": 4}; each is one value, or one a series.
        start: Values to start from, which are tried as well as the usual starts.
        optimizer: An optax optimiser to use in place of Newton's method.
        estimator: "ml" is maximum likelihood, and "robust" has intervals that hold with few rows.
            By default a series of under 40 rows gets the second, if it takes the other options.
        weight_type: "counts" takes a row of weight 2 as seen twice. "sampling" takes it as seen
            once and twice as important, as in a survey, so only the weights' ratios matter. By
            default they are counts if every one is a whole number.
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
        boundary 2.54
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
    beyond_robust = {
        "censored": censored,
        "resolution": resolution,
        "truncation": truncation,
        "optimizer": optimizer,
    }
    chosen = choice.chosen(estimator, Request(family, beyond_robust))
    if estimator is None and choice.is_robust(chosen) and _may_have_long_series(seen):
        chosen = "by_length"
    if choice.is_robust(chosen):
        model = RobustPlainModel(family)
    options = Options(
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        weight_type=weight_type,
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
        estimator=chosen,
    )
    task = build_task(model, seen, options)
    solution = estimator_of(task).fit(task)
    hint = transposition_hint(task, axis)
    withheld = estimator_of(task).complaint(task, solution)
    failed = failures(task, solution, causes_of(task))
    warn(failed, withheld, seen.complaint, rows_lost(task), hint)
    return FitResult(task, solution)
