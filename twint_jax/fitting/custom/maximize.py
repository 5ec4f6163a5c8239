"""`maximize`: maximum likelihood for a user's own log density, on each of many series."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.custom import infinite, warnings
from twint_jax.fitting.custom.matching import model_of, read_as_taken
from twint_jax.fitting.custom.result import MaximizeResult
from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution import probes, tracing
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.execution.environment import check_dtype
from twint_jax.fitting.inputs import functions
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.results import function_order, function_review

if TYPE_CHECKING:
    import optax


def maximize(
    log_density: Callable[..., object],
    data: Tabular,
    start: Mapping[str, Tabular],
    bounds: Mapping[str, Sequence[Tabular | None]] | None = None,
    *,
    axis: int | str = -1,
    weights: Tabular | None = None,
    weight_type: str | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    by: str | Tabular | None = None,
    window: int | None = None,
    step: int = 1,
    cov_type: str = "observed",
    clusters: Tabular | None = None,
    lags: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> MaximizeResult:
    """Fit any log density written in JAX to each series of a batch, by maximum likelihood.

    Args:
        log_density: `log_density(params, series)` gives one series' log density for each
            observation. `params` is a dict. If it gives fewer terms, they are the last rows'.
        data: An array laid out as for `fit`; or a dict of such arrays, and `series` is then a dict
            too. So it is for a frame, if the function reads its columns by name. NaN means
            missing, and a term that it spoils is left out.
        start: A value for each parameter, which is a scalar or a vector; or one for each series.
        bounds: (low, high) by name, with inf or None for an open end.
        axis: As in `fit`.
        weights: As in `fit`.
        weight_type: As in `fit`.
        fixed: Parameters to hold. In a vector, NaN leaves an element free.
        optimizer: As in `fit`.
        by: Labels that sort the rows of a long table into series, as in `fit`. `start` and `fixed`
            may then have a value for each, under its label.
        window: As in `fit`.
        step: As in `fit`.
        cov_type: As in `fit`.
        clusters: As in `fit`.
        lags: As in `fit`.
        dtype: As in `fit`.
        devices: As in `fit`.

    Returns:
        A `MaximizeResult`, with the data's labels: the local maximum that the start leads to.

    Examples:
        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def exponential(params, y):
        ...     return jnp.log(params["rate"]) - params["rate"] * y
        >>> waits = [0.5, 1.0, 2.5, 4.0]
        >>> result = twint_jax.maximize(exponential, waits, {"rate": 1.0}, {"rate": (0, None)})
        >>> print(result.params["rate"].round(6), result.stderr["rate"].round(3))
        0.5 0.25
    """
    functions.check_callable("log_density", log_density)
    options = Options(
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        weight_type=weight_type,
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
    )
    given = RowArguments(weights=weights, clusters=clusters, by=by, window=window, step=step)
    as_taken, series = read_as_taken(log_density, data, axis, given, options, bounds)
    model = model_of(log_density, as_taken, series, options, bounds)
    model = tracing.with_function("log_density", model, log_density, check_dtype(dtype))
    task = probes.with_padding_checked(build_task(model, series.seen, options))
    task = function_order.in_time_order(task, series.seen)
    found = estimator_of(task).fit(task)
    infinities = infinite.moved_to_infinity(task, found)
    solution, sentences = function_review.reviewed(task, found, series.seen, warnings.CURES)
    warn(
        *sentences,
        infinities,
        warnings.faulty_row(task, solution),
        warnings.spoilt_by_gaps(task, solution),
    )
    return MaximizeResult(task, solution)
