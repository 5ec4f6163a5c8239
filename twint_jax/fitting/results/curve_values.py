"""A fitted curve and its standard error at any points, in chunks of a few fixed shapes."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution.environment import FLOAT64, own_settings
from twint_jax.fitting.execution.shapes import FEW, padded_length
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.curve import CurveModel
from twint_jax.mle.models.user_function import constants_embedded
from twint_jax.mle.optimize.linalg import dot

_NUMBERS_AT_ONCE = 2**18
_PROGRAMS_KEPT = 16
_TRUSTED = 100  # roundings; a variance that has cancelled to fewer is not known


def _values(model: CurveModel, coef: Array, design: Array) -> Array:
    return model.call(coef, design).astype(coef.dtype)


def _errors(
    model: CurveModel, coef: Array, design: Array, stderr: Array, correlation: Array
) -> Array:
    """By the delta method."""
    moves = model.tangent(coef, design).jacobian * stderr[None]
    size = jnp.max(jnp.abs(moves), axis=1, keepdims=True)
    moves /= jnp.where(size > 0, size, 1)
    variance = jnp.sum(dot(moves, correlation) * moves, axis=1)
    is_lost = (variance < _TRUSTED * jnp.finfo(variance.dtype).eps) & (size[:, 0] > 0)
    return jnp.where(is_lost, jnp.nan, size[:, 0] * jnp.sqrt(variance))


@functools.lru_cache(_PROGRAMS_KEPT)
def _program(
    function: Callable[..., Array],
    model: CurveModel,
    shapes: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
) -> Callable[..., Array]:
    """Compiled at once, since by a later call this model's own function may have changed."""
    arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    with constants_embedded():
        return jax.jit(jax.vmap(functools.partial(function, model))).lower(*arguments).compile()


def _in_chunks(
    function: Callable[..., Array],
    task: Task,
    coef: np.ndarray,
    design: np.ndarray,
    *others: np.ndarray,
) -> np.ndarray:
    """`coef` and `others` have the batch's axes, and `design` has them or is shared."""
    model = task.model
    assert isinstance(model, CurveModel)
    dtype = task.dtype if model.function.has_callback else FLOAT64  # which it may not manage
    batch = coef.shape[:-1]
    count = math.prod(batch)
    length, width = design.shape[-2:]
    padded = length if model.rows else padded_length(length)
    at_once = max(1, _NUMBERS_AT_ONCE // max(padded * model.size, 1))
    at_once = 1 if count <= FEW else min(at_once, 4 ** math.ceil(math.log(count, 4)))
    designs = np.broadcast_to(design, (*batch, length, width))
    values = np.empty((count, length))
    with own_settings(dtype):
        for first in range(0, count if length else 0, at_once):
            positions = np.minimum(first + np.arange(at_once), count - 1)
            where = np.unravel_index(positions, batch) if batch else None
            rows = np.pad(
                designs[where].astype(float), ((0, 0), (0, padded - length), (0, 0)), "edge"
            )
            chunk = [coef[where], rows, *(own[where] for own in others)]
            program = _program(function, model, tuple(own.shape for own in chunk), dtype)
            answers = program(*(array.astype(dtype) for array in chunk))
            values[first : first + at_once] = np.asarray(answers)[: count - first, :length]
    is_known = ~np.isnan(design).any(axis=-1) & ~np.isnan(coef).any(axis=-1, keepdims=True)
    return np.where(is_known, values.reshape(*batch, length), np.nan)


def curve_at(task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray:
    return _in_chunks(_values, task, coef, design)


def error_at(
    task: Task,
    coef: np.ndarray,
    design: np.ndarray,
    stderr: np.ndarray,
    correlation: np.ndarray,
) -> np.ndarray:
    """The standard error of `curve_at`."""
    return _in_chunks(_errors, task, coef, design, stderr, correlation)
