"""The estimator as a pure function, for use under `jit`, `vmap` and `grad`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle._arguments import (
    Argument,
    check_settings,
    check_values,
    needing_hessian,
    with_weight_type,
)
from twint_jax.mle._choice import model_of_series
from twint_jax.mle._solve import Settings, solve_differentiably
from twint_jax.mle.core.parameters import Parameter, Parameters
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE, NON_FINITE
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.rows import Data, Series, with_mean_of_one
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT
from twint_jax.special._arrays import Numbers, as_array, float_dtype
from twint_jax.special._modes import Batched, keeping_batch_layout, numpy_promotion

if TYPE_CHECKING:
    import optax


class Estimate(NamedTuple):
    """A fit as a pytree, whose arrays start with the batch's axes. `estimate` returns one.

    Attributes:
        params: The estimates, by name; NaN for a series that has none.
        stderr: Their standard errors: 0 for a fixed parameter, and NaN for one on a boundary.
        cov: Their covariance, in the order shapes, loc, scale.
        loglik: The maximised log-likelihood.
        nobs: The observations used, or the sum of their weights.
        status: How the fit ended, as an index into `STATUSES`.
        converged: Whether there is an estimate.

    Examples:
        >>> from twint_jax import mle
        >>> result = mle.estimate([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])
        >>> mle.STATUSES[result.status], sorted(result.params)
        ('converged', ['df', 'loc', 'scale'])
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    cov: Array
    loglik: Array
    nobs: Array
    status: Array
    converged: Array


def _within_domains(model: Model, fixed: Parameters, batch: tuple[int, ...]) -> Array:
    """For each series, whether its held values are allowed. Traced ones were not checked."""
    valid = jnp.ones(batch, bool)
    for name, value in fixed.items():
        parameter = model.layout[name]
        allowed = parameter.contains(jnp.broadcast_to(value, batch + parameter.shape))
        valid &= jnp.all(allowed, axis=range(len(batch), allowed.ndim))
    return valid


def _estimate_batch(
    model: Model,
    settings: Settings,
    y: Array,
    weights: Array | None,
    fixed: Parameters,
    start: Parameters,
) -> Estimate:
    rows_shape = y.shape[: y.ndim - model.event_rank]
    batch = rows_shape[:-1]
    if weights is not None:
        weights = jnp.broadcast_to(weights, rows_shape)
    if weights is not None and settings.is_sampled:
        is_missing = jnp.isnan(y).any(axis=-1) if model.event_rank else jnp.isnan(y)
        weights = with_mean_of_one(weights, ~is_missing)
    if rows_shape[-1] == 0:  # one missing row has the same answer, and can be summed over
        y = jnp.full((*batch, 1, *y.shape[len(rows_shape) :]), jnp.nan, y.dtype)
        weights = None
    valid = _within_domains(model, fixed, batch)
    y = jnp.where(valid.reshape(batch + (1,) * (y.ndim - len(batch))), y, jnp.nan)

    not_given = jnp.asarray(jnp.nan, y.dtype)
    series = Series(
        data=Data(y=y, weights=weights, covariates={}),
        fixed=model.layout.flatten_given(fixed, not_given, batch),
        start=model.layout.flatten_given(start, not_given, batch) if start else None,
    )
    solve: Callable = functools.partial(solve_differentiably, model, settings)
    for _ in batch:
        solve = jax.vmap(solve)
    solution = solve(series)

    status = jnp.where(valid, solution.status, NON_FINITE)
    correlation = dot(solution.root, solution.root.mT)
    return Estimate(
        params=model.layout.unflatten(solution.values),
        stderr=model.layout.unflatten(solution.stderr),
        cov=correlation * solution.stderr[..., :, None] * solution.stderr[..., None, :],
        loglik=solution.loglik,
        nobs=solution.nobs,
        status=status,
        converged=status <= LAST_WITH_ESTIMATE,
    )


def _jitted(model: Model, settings: Settings) -> Callable[..., Estimate]:
    def estimate(y: Array, weights: Array | None, fixed: Parameters, start: Parameters) -> Estimate:
        function = functools.partial(_estimate_batch, model, settings)
        series = Batched(y, event_rank=1 + model.event_rank)
        return keeping_batch_layout(function, [series])(y, weights, fixed, start)

    return jax.jit(estimate)


_program = functools.cache(_jitted)
_program_with_optimizer = functools.lru_cache(PROGRAMS_KEPT)(_jitted)


def _read_value(what: str, parameter: Parameter, value: object) -> Array | np.ndarray:
    array = as_array(what, value)
    return array if isinstance(array, Array) else np.asarray(array)


def _check_weights(weights: Array, rows_shape: tuple[int, ...]) -> None:
    pairs = zip(weights.shape[::-1], rows_shape[::-1])
    if weights.ndim > len(rows_shape) or any(size not in (1, rows) for size, rows in pairs):
        raise ValueError(f"weights has shape {weights.shape}; it must broadcast to {rows_shape}.")


def estimate(
    y: Numbers,
    family: str = "twint",
    *,
    weights: Numbers | None = None,
    weight_type: str = "counts",
    fixed: Mapping[str, Numbers] | None = None,
    start: Mapping[str, Numbers] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    cov_type: str = "observed",
) -> Estimate:
    """Maximum likelihood as a pure function, in the dtype of `y`.

    Args:
        y: Data of shape (..., n), or (..., n, d) for a multivariate family. NaN means missing.
        family: A module's name in `twint_jax.stats`, or "t" or "normal".
        weights: One for each row; they broadcast to (..., n).
        weight_type: "counts" or "sampling", as in `fit`. It is never guessed here, since the result
            would then not be differentiable in the weights.
        fixed: Parameters to hold, such as {"df": 4}; each is one value, or one a series.
        start: Values to start from, which are tried as well as the usual starts.
        optimizer: An optax optimiser to use in place of Newton's method.
        cov_type: "observed" information, or the "sandwich", which allows for a wrong family.

    Returns:
        An `Estimate`, differentiable in `y`, `weights` and `fixed` by the implicit function
        theorem. A traced `fixed` value outside its domain, or a negative weight, gives the status
        "non_finite".

    Examples:
        An outlier has next to no influence on the location.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> from twint_jax import mle
        >>> y = jnp.array([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])
        >>> influence = jax.grad(lambda y: mle.estimate(y).params["loc"])(y)
        >>> bool(abs(influence[-1]) < 0.01 < influence[3])
        True
    """
    given = as_array("y", y)
    dtype = float_dtype(given)
    data = jnp.asarray(given, dtype)
    model = needing_hessian(
        model_of_series(family, data.shape), "mle.estimate", "use twint_jax.fit, or fewer columns"
    )
    rows_shape = data.shape[: data.ndim - model.event_rank]

    def named_values(argument: Argument, values: object) -> Parameters:
        checked = check_values(argument, values, model, rows_shape[:-1], _read_value)
        return {name: jnp.asarray(value, dtype) for name, value in checked.items()}

    held = named_values("fixed", fixed)
    first = named_values("start", start)
    row_weights = None
    if weights is not None:
        row_weights = jnp.asarray(as_array("weights", weights), dtype)
        _check_weights(row_weights, rows_shape)

    # Inside, NaN marks a free parameter or a missing value, and is no sign of a fault.
    with numpy_promotion(), jax.debug_nans(False):
        settings = check_settings(model, optimizer, cov_type, dtype)
        settings = with_weight_type(settings, model, weight_type)
        program = _program if optimizer is None else _program_with_optimizer
        return program(model.holding(held), settings)(data, row_weights, held, first)
