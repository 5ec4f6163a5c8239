"""A fitted curve, and its slopes in the coefficients, at any points."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.environment import FLOAT64
from twint_jax.fitting.execution.programs import FunctionKernel, Signature
from twint_jax.fitting.execution.shapes import padded_length, rows_at_once
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.regression.lines import Line
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.models.curve.model import CurveModel


@dataclass(frozen=True)
class _Values(FunctionKernel):
    model: CurveModel

    def __call__(self, *arguments: Array) -> Array:
        return jax.vmap(self._of_one_curve)(*arguments)

    def _of_one_curve(self, design: Array, coef: Array) -> Array:
        return self.model.call(coef, design).astype(coef.dtype)


class _Slopes(_Values):
    def _of_one_curve(self, design: Array, coef: Array) -> Array:
        return self.model.tangent(coef, design).jacobian.T


def _evaluate(kind: type[_Values], task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray:
    """`coef` has a row for each of some series, which may share one `design`."""
    model = task.model
    assert isinstance(model, CurveModel)
    length, width = design.shape[-2:]
    padded = length if model.rows else padded_length(length)
    rows = rows_at_once(
        len(coef), padded * model.size, is_users=True, calls_lapack=model.function.calls_lapack
    )
    dtype = task.dtype if model.function.has_callback else FLOAT64  # which it may not manage
    shapes = [(rows, padded, width), (rows, model.size)]
    signature = Signature.on_default_device(kind(model), shapes, dtype)

    designs = np.broadcast_to(design, (len(coef), length, width))
    shape = (model.size, length) if kind is _Slopes else (length,)
    return chunks.evaluate(signature, designs, coef, shape=shape)


class Curve(Line):
    def at(self, task: Task, values: np.ndarray, rows: RowSet, key: str = "design") -> np.ndarray:
        def of_design(block: np.ndarray, design: np.ndarray) -> np.ndarray:
            coef = values[block, task.model.layout.place("coef")]
            is_unknown = np.isnan(coef).any(axis=1, keepdims=True) | np.isnan(design).any(axis=-1)
            return np.where(is_unknown, np.nan, _evaluate(_Values, task, coef, design))

        return row_laws.by_row(task, rows, of_design)

    def slopes(self, task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray:
        return _evaluate(_Slopes, task, coef, design)

    def spread_follows(self, task: Task, coef: np.ndarray, design: np.ndarray) -> np.ndarray:
        heights = _evaluate(_Values, task, coef, design)
        return np.stack([np.ones_like(heights), heights], axis=1)

    def baseline(self, design: np.ndarray, held: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """By custom a curve is compared with the mean, whether or not it can be constant."""
        return np.full(len(is_used), np.nan)
