"""A fitted curve, and its standard error, at any points."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.environment import FLOAT64
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.fitting.execution.shapes import FEW, padded_length, power_of_four
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.curve.model import CurveModel
from twint_jax.mle.optimize.linalg import dot

_NUMBERS_AT_ONCE = 2**18
_TRUSTED = 100  # roundings; a variance that has cancelled to fewer is not known


@dataclass(frozen=True)
class _Values(Kernel):
    model: CurveModel

    is_built_in = False

    def __call__(self, *arguments: Array) -> Array:
        return jax.vmap(self._of_one_curve)(*arguments)

    def _of_one_curve(self, design: Array, coef: Array, *errors: Array) -> Array:
        return self.model.call(coef, design).astype(coef.dtype)


class _StandardErrors(_Values):
    def _of_one_curve(self, design: Array, coef: Array, *errors: Array) -> Array:
        """The standard error at each point, by the delta method."""
        stderr, correlation = errors
        moves = self.model.tangent(coef, design).jacobian * stderr[None]
        size = jnp.max(jnp.abs(moves), axis=1, keepdims=True)
        moves /= jnp.where(size > 0, size, 1)
        variance = jnp.sum(dot(moves, correlation) * moves, axis=1)
        is_lost = (variance < _TRUSTED * jnp.finfo(variance.dtype).eps) & (size[:, 0] > 0)
        return jnp.where(is_lost, jnp.nan, size[:, 0] * jnp.sqrt(variance))


def _evaluate(
    kind: type[_Values], task: Task, design: np.ndarray, *by_series: np.ndarray
) -> np.ndarray:
    """`design` has the batch's axes or is shared. The others have a row for each series."""
    model = task.model
    assert isinstance(model, CurveModel)
    length, width = design.shape[-2:]
    if not length:
        return np.empty((*task.batch, 0))
    padded = length if model.rows else padded_length(length)
    most_rows = max(1, _NUMBERS_AT_ONCE // (padded * model.size))
    rows = 1 if task.count <= FEW else min(most_rows, power_of_four(task.count))
    shapes = [(rows, padded, width), *((rows, *array.shape[1:]) for array in by_series)]
    dtype = task.dtype if model.function.has_callback else FLOAT64  # which it may not manage
    signature = Signature.on_default_device(kind(model), shapes, dtype)

    designs = np.broadcast_to(design, (*task.batch, length, width)).reshape(-1, length, width)
    values = chunks.evaluate(signature, designs, *by_series)
    values[np.isnan(by_series[0]).any(axis=1)] = np.nan
    return np.where(np.isnan(design).any(axis=-1), np.nan, values.reshape(*task.batch, length))


def curve_at(task: Task, design: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return _evaluate(_Values, task, design, coef)


def error_at(
    task: Task, design: np.ndarray, coef: np.ndarray, stderr: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """The standard error of `curve_at`."""
    return _evaluate(_StandardErrors, task, design, coef, stderr, correlation)
