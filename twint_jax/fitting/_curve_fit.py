"""`curve_fit`: a regression on any curve, with the arguments of SciPy's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import DTypeLike

from twint_jax.fitting.execution import chunks, tracing
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.execution.environment import check_dtype, own_settings
from twint_jax.fitting.inputs import coefficients, functions
from twint_jax.fitting.inputs.curves import possible_indices, read_curves
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.scipy_options import refusing_scipys_options
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.inputs.values import gather_coefficients
from twint_jax.fitting.results import function_warnings
from twint_jax.fitting.results.curve_result import CurveResult
from twint_jax.fitting.results.warnings import failures, warn
from twint_jax.mle._arguments import is_multivariate
from twint_jax.mle.models.curve import CurveModel
from twint_jax.mle.models.user_function import UserFunction

if TYPE_CHECKING:
    from scipy.optimize import Bounds


def _for_these_data(model: CurveModel, seen: Observations, dtype: np.dtype) -> CurveModel:
    """The model, once its function is seen to give a value for each point."""
    from twint_jax.mle.models.row_by_row import acts_row_by_row  # whose `jax.extend` loads slowly

    function = model.function.function
    assert function is not None
    length = seen.data.y.shape[-1]
    try:
        shape = tracing.output_shape("f", model, function, length, dtype)
    except KeyError as error:
        if not isinstance(model.predictors, tuple):
            raise
        raise KeyError(
            f"f asks for {error}, and x is a frame with the columns {list(model.predictors)}; read "
            "them by name, or pass a tuple of columns."
        ) from error
    except TypeError as error:
        if not (isinstance(model.predictors, tuple) and "dict" in str(error)):
            raise
        raise TypeError(
            f"f takes x for an array, but it is a frame with the columns {list(model.predictors)}; "
            "read them by name, or pass one column or a tuple of them."
        ) from error
    if shape != (length,):
        raise ValueError(
            f"f returns shape {shape}, but a curve has {length} points; write it for one curve, "
            f"so that it returns shape ({length},). For a constant, add 0 * x."
        )
    with own_settings(dtype):
        may_be_padded = acts_row_by_row(model.call, model.size, model.width, dtype)
    return dataclasses.replace(model, rows=None if may_be_padded else length)


def _read(
    bare: CurveModel, x: object, y: object, axis: int | str, given: RowArguments, dtype: np.dtype
) -> tuple[CurveModel, Observations]:
    """With the first reading of x that suits the function; or else the error of the first."""
    function = bare.function.function
    assert function is not None
    errors = []
    for seen, form in read_curves(x, y, axis, given):
        design = seen.data.covariates["design"]
        for indices in possible_indices(design):
            model = dataclasses.replace(bare, predictors=form, indices=indices)
            try:
                model = _for_these_data(model, seen, dtype)
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                errors.append(error)
            else:
                model = tracing.with_function("f", model, function, dtype)
                tracing.check_indices(model, design, dtype)
                return model, seen
    raise errors[0]


def _shadowed(fixed: object, model: CurveModel, names: list[str]) -> str:
    """A sentence for a name in `fixed` that f and the errors both have."""
    given = fixed if isinstance(fixed, Mapping) else {}
    both = [name for name in names if name in given and name in model.layout.names]
    if not both:
        return ""
    return (
        f"fixed[{both[0]!r}] holds the {both[0]} of the errors. To hold f's argument of that name, "
        f'write fixed={{"coef": {{{both[0]!r}: ...}}}}.'
    )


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
    axis: int | str = -1,
    weights: Tabular | None = None,
    fixed: Mapping[str, Tabular] | None = None,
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
        axis: As in `fit`.
        weights: As in `fit`.
        fixed: Coefficients, by name, and parameters of the errors to hold.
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
    import pandas as pd

    functions.check_callable("f", f)
    if hasattr(family, "__len__") and not isinstance(family, str):
        raise TypeError("The fifth argument is family, where SciPy has sigma; write sigma=.")
    if is_multivariate(family):
        raise ValueError(f"family={family!r} is multivariate; curve_fit takes a univariate one.")
    names = coefficients.coefficient_names(f, p0)
    limits = coefficients.read_bounds(bounds, names)
    untraced = CurveModel(family, UserFunction(f, identity=None), limits, size=len(names))
    given = RowArguments(weights=weights, sigma=sigma, clusters=clusters)
    model, seen = _read(untraced, x, y, axis, given, check_dtype(dtype))
    seen = seen._replace(labels=dataclasses.replace(seen.labels, coef=pd.Index(names)))

    held = gather_coefficients("fixed", fixed, model.layout, seen.labels)
    options = Options(
        fixed=held,
        start={"coef": coefficients.read_start(f, p0, model, seen, held.get("coef"))},
        cov_type=cov_type,
        lags=lags,
        dtype=dtype,
        devices=devices,
    )
    task = build_task(model, seen, options)
    solution, stalled = function_warnings.without_stalled(task, chunks.run(task))
    warn(
        failures(task, solution),
        stalled,
        *function_warnings.about(task, solution, seen),
        _shadowed(fixed, model, names),
    )
    return CurveResult(task, solution)
