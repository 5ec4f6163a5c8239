"""The variances that fitted GARCH models give to their rows.

`dynamics` has a row for each series, with the fields of `Dynamics`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.fitting.execution.shapes import by_length, padded_length, rows_at_once
from twint_jax.fitting.execution.task import Task, in_given_order
from twint_jax.mle.models.garch.model import GarchModel
from twint_jax.mle.models.garch.variances import Dynamics, variances_of_rows

_SHORTEST = 2**10


@dataclass(frozen=True)
class _Paths(Kernel):
    """Each row's variance, or NaN if it is missing; and last, the variance that follows."""

    initial: str

    is_built_in = True

    def __call__(self, *arguments: Array) -> Array:
        def path(y: Array, dynamics: Array) -> Array:
            return jnp.append(*variances_of_rows(y, Dynamics(*dynamics), self.initial))

        return jax.vmap(path)(*arguments)


def _with_paths(
    task: Task, dynamics: np.ndarray, keep: Callable[[np.ndarray, np.ndarray], None]
) -> None:
    """Hand the positions of some series, and their `_Paths`, to `keep`, until all are done."""
    assert isinstance(task.model, GarchModel)
    kernel = _Paths(task.model.initial)

    def at_one_length(positions: np.ndarray) -> None:
        length = max(padded_length(int(task.lengths(positions).max())), _SHORTEST)
        rows = rows_at_once(len(positions), length)
        chunks.run(
            Signature.on_default_device(kernel, [(rows, length), (rows, dynamics.shape[1])]),
            len(positions),
            take=lambda chunk: [task.take(positions[chunk]).data.y, dynamics[positions[chunk]]],
            keep=lambda chunk, paths: keep(positions[chunk], paths),
        )

    for positions in by_length(task) if task.count else []:
        at_one_length(positions)


def following(task: Task, dynamics: np.ndarray) -> np.ndarray:
    """The variance after each series' last observation."""
    variances = np.empty(task.count)
    _with_paths(task, dynamics, lambda positions, paths: variances.put(positions, paths[:, -1]))
    return variances.reshape(task.batch)


def by_row(task: Task, dynamics: np.ndarray) -> np.ndarray:
    """The variances, with the rows laid out as `fitted_rows` has them."""
    groups = None if task.parts is None or task.parts.are_windows else task.parts
    shape = (*task.batch, task.length) if groups is None else (*task.batch[:-1], task.stored_rows)
    variances = np.full((math.prod(shape[:-1]), shape[-1]), np.nan)

    def keep(positions: np.ndarray, paths: np.ndarray) -> None:
        if groups is None:
            variances[positions] = paths[:, : task.length]
            return
        for position, path in zip(positions, paths):
            column, group = divmod(position, task.batch[-1])
            (rows,) = groups.select(np.array([group])).rows()
            variances[column, rows] = path[: len(rows)]

    _with_paths(task, dynamics, keep)
    return in_given_order(variances.reshape(shape), task.order)
