"""The estimator as a pure function, for use under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from twint_jax.mle import _parameters
from twint_jax.mle._problem import BOUNDARY, NON_FINITE, Model, Series
from twint_jax.mle._solve import solve_differentiably
from twint_jax.mle.optimize import user_optimizer
from twint_jax.special._arrays import as_array, float_dtype
from twint_jax.special._modes import Batched, keeping_batch_layout, numpy_promotion


class Estimate(NamedTuple):
    """A fit as a pytree. `status` indexes `STATUSES`; `cov` is ordered shapes, loc, scale."""

    params: dict[str, Array]
    stderr: dict[str, Array]
    cov: Array
    loglik: Array
    nobs: Array
    status: Array
    converged: Array


def _estimate_batch(model: Model, y: Array, weights: Any, fixed: Any, start: Any) -> Estimate:
    rows = y.ndim - model.multivariate
    batch = y.shape[: rows - 1]
    held, first = (
        _parameters.flatten(argument, model, values, batch, jnp).astype(y.dtype)
        for argument, values in (("fixed", fixed), ("start", start))
    )
    if weights is not None:
        weights = jnp.broadcast_to(weights, y.shape[:rows])
    if y.shape[rows - 1] == 0:
        y, weights = jnp.full((*batch, 1, *y.shape[rows:]), jnp.nan, y.dtype), None
    valid = jnp.ones(batch, bool)
    for name, value in fixed.items():
        event = _parameters.event_shape(model, name)
        good = _parameters.in_domain(model, name, jnp.broadcast_to(value, batch + event))[0]
        valid &= jnp.all(good.reshape(*batch, -1), axis=-1)
    y = jnp.where(valid.reshape(batch + (1,) * (y.ndim - len(batch))), y, jnp.nan)

    solve: Any = functools.partial(solve_differentiably, model)
    for _ in batch:
        solve = jax.vmap(solve)
    s = solve(Series(y, held, first if start else None, weights))
    status = jnp.where(valid, s.status, NON_FINITE)
    cov = s.correlation * s.stderr[..., :, None] * s.stderr[..., None, :]
    params, stderr = (_parameters.unflatten(model, flat, jnp) for flat in (s.values, s.stderr))
    return Estimate(params, stderr, cov, s.loglik, s.nobs, status, status <= BOUNDARY)


def _estimate(model: Model, y: Array, weights: Any, fixed: Any, start: Any) -> Estimate:
    series = Batched(y, event_rank=2 if model.multivariate else 1)
    function = keeping_batch_layout(functools.partial(_estimate_batch, model), [series])
    return function(y, weights, fixed, start)


def _compile(model: Model) -> Any:
    return jax.jit(functools.partial(_estimate, model))


_compiled = functools.cache(_compile)
_compiled_with_optimizer = functools.lru_cache(user_optimizer.PROGRAMS_KEPT)(_compile)


def _named(argument: str, model: Model, values: Any, dtype: Any) -> dict[str, Array]:
    named = {}
    for name, value in _parameters.check_names(argument, values, model.blocks).items():
        value = as_array(f"{argument}[{name!r}]", value)
        if not isinstance(value, Array) and (
            name != "scale_tril" or np.shape(value)[-2:] == (model.dim,) * 2
        ):
            good, rule = _parameters.in_domain(model, name, np.asarray(value))
            if not np.all(good):
                raise ValueError(f"{argument}[{name!r}] must be {rule}, but is {value}.")
        named[name] = jnp.asarray(value, dtype)
    return named


def estimate(
    y: ArrayLike,
    family: str = "twint",
    *,
    weights: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    cov_type: str = "observed",
) -> Estimate:
    """Maximum likelihood in the dtype of `y`, which is (..., n), or (..., n, d) if multivariate.

    The arguments are those of `twint_jax.fit`. The result is differentiable in `y`, `weights` and
    `fixed`, by the implicit function theorem. A traced `fixed` value outside its domain, or a
    negative weight, gives the status "non_finite".
    """
    y = as_array("y", y)
    y = jnp.asarray(y, float_dtype(y))
    model = _parameters.for_data(_parameters.declare_model(family, optimizer, cov_type), y.shape)
    held, first = _named("fixed", model, fixed, y.dtype), _named("start", model, start, y.dtype)
    if weights is not None:
        weights, rows = (
            jnp.asarray(as_array("weights", weights), y.dtype),
            y.shape[: y.ndim - model.multivariate],
        )
        if weights.ndim > len(rows) or any(
            w not in (1, r) for w, r in zip(weights.shape[::-1], rows[::-1])
        ):
            raise ValueError(f"weights has shape {weights.shape}; it must broadcast to {rows}.")
    # Inside, NaN marks a free parameter or a missing value, and is no sign of a fault.
    with numpy_promotion(), jax.debug_nans(False):
        prepared = user_optimizer.prepare(optimizer, model.size, y.dtype)
        model = dataclasses.replace(model, optimizer=prepared)
        compiled = _compiled if optimizer is None else _compiled_with_optimizer
        return compiled(_parameters.holding(model, held))(y, weights, held, first)
