"""`curve_fit`: a regression on any curve, with the arguments of SciPy's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.curve import coefficients, warnings
from twint_jax.fitting.curve.matching import model_and_data
from twint_jax.fitting.curve.result import CurveResult
from twint_jax.fitting.curve.scipy_options import refusing_scipys_options
from twint_jax.fitting.estimators import choice
from twint_jax.fitting.estimators.base import Request
from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.execution.environment import check_dtype
from twint_jax.fitting.inputs import functions, keys
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.inputs.values import gather_coefficients
from twint_jax.fitting.regression.remote_warnings import about_remote_rows
from twint_jax.fitting.results import function_order, function_review
from twint_jax.mle._arguments import is_multivariate
from twint_jax.mle.models.curve.model import CurveModel
from twint_jax.mle.models.curve.robust import PooledCurveModel, RobustCurveModel
from twint_jax.mle.models.interface.user_function import UserFunction

if TYPE_CHECKING:
    from scipy.optimize import Bounds


@refusing_scipys_options
def curve_fit(
    f: Callable[..., object],
    x: Tabular,
    y: Tabular,
    p0: Tabular | None = None,
    family: str = "twint",
    sigma: Tabular | None = None,
    bounds: Sequence[Tabular] | Mapping[str, Sequence[float | None]] | Bounds | None = None,
    *,
    estimator: str | None = None,
    remote: str | None = None,
    pool: bool = False,
    axis: int | str = -1,
    weights: Tabular | None = None,
    weight_type: str | None = None,
    fixed: Mapping[str, Tabular] | None = None,
    by: str | Tabular | None = None,
    window: int | None = None,
    step: int = 1,
    cov_type: str = "observed",
    clusters: Tabular | None = None,
    lags: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> CurveResult:
    """Robust nonlinear least squares, for one curve or a batch.

    The errors' scale and tail weight are estimated with the coefficients, so there is no loss or
    threshold to choose.

    Args:
        f: The curve `f(x, *coef)`, written with `jax.numpy`. Its arguments name the coefficients.
        x: A vector; or a tuple, a matrix with a row for each predictor, or a frame of them. For a
            batch it is shared, unless it is a list with one for each curve, or is shaped like y.
        y: One curve or a batch, laid out as the data of `fit`. NaN means missing.
        p0: Coefficients to start from: a vector, a row for each curve, or a dict. Those that it
            does not give start from their defaults in f; or, with no p0 at all, from 1.
        family: That of the errors: a univariate module's name, or "t", or "normal" for least
            squares.
        sigma: Known relative errors, laid out as `weights`. `fixed={"scale": 1}` makes them
            absolute.
        bounds: (lower, upper) for the coefficients, each one number or one for each; or SciPy's
            `Bounds`; or a dict of (low, high) by name.
        estimator: As in `regress`.
        remote: As in `regress`. Only a lone point with a remote x is ever set aside.
        pool: As in `regress`.
        axis: As in `fit`.
        weights: As in `fit`.
        weight_type: As in `fit`.
        fixed: Coefficients, by name, and parameters of the errors to hold.
        by: Labels that sort the points of a long table into curves, as in `fit`. `p0` and `fixed`
            may then have a value for each, under its label.
        window: As in `fit`.
        step: As in `fit`.
        cov_type: As in `fit`.
        clusters: As in `fit`.
        lags: As in `fit`.
        dtype: As in `fit`.
        devices: As in `fit`.

    Returns:
        A `CurveResult`. That of one curve also unpacks as SciPy's `popt, pcov`.

    Examples:
        The fourth point is far from the curve, and is all but ignored.

        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def decay(x, height, rate):
        ...     return height * jnp.exp(-rate * x)
        >>> y = [10.1, 6.0, 3.7, 9.0, 1.3, 0.9, 0.4, 0.3]
        >>> result = twint_jax.curve_fit(decay, range(8), y, p0=[5, 1])
        >>> print(result.coef["rate"].round(1))
        0.5
    """
    functions.check_callable("f", f)
    if hasattr(family, "__len__") and not isinstance(family, str):
        raise TypeError("The fifth argument is family, where SciPy has sigma; write sigma=.")
    if is_multivariate(family):
        raise ValueError(f"family={family!r} is multivariate; curve_fit takes a univariate one.")
    chosen = choice.chosen(estimator, Request(family, options={}), pool)
    if by is not None or keys.is_groupby(y):
        p0 = coefficients.with_a_row_for_each_group(f, p0)
    names = coefficients.coefficient_names(f, p0)
    limits = coefficients.read_bounds(bounds, names)
    kind = RobustCurveModel if choice.is_robust(chosen) else CurveModel
    kind = PooledCurveModel if pool else kind
    untraced = kind(family, limits, size=len(names), function=UserFunction(f))
    given = RowArguments(
        weights=weights, sigma=sigma, clusters=clusters, by=by, window=window, step=step
    )
    model, seen = model_and_data(untraced, x, y, axis, given, check_dtype(dtype))
    seen = seen._replace(labels=dataclasses.replace(seen.labels, coef=tuple(names)))

    held = gather_coefficients("fixed", fixed, model.layout, seen.labels)
    options = Options(
        fixed=held,
        start={"coef": coefficients.read_start(f, p0, model, seen, held.get("coef"))},
        weight_type=weight_type,
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
        estimator=chosen,
        remote=choice.checked_remote(remote, chosen, family),
    )
    task = probes.with_padding_checked(build_task(model, seen, options))
    task = function_order.in_time_order(task, seen)
    task = choice.estimator_of(task).prepared(task)
    found = choice.estimator_of(task).fit(task)
    solution, sentences = function_review.reviewed(task, found, seen, warnings.CURES)
    warn(
        *sentences,
        choice.estimator_of(task).complaint(task, solution),
        *about_remote_rows(task, solution),
        warnings.mixed_points(task, solution),
        warnings.shadowed(fixed, model, names),
    )
    return CurveResult(task, solution)
