"""Columns of a design that one series' rows cannot tell from the others.

That is usual where a group lacks a category. Such a coefficient is held at 0 for the fit, and is
NaN in the result; a held value that is NaN there means nothing else.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.designs import COEFFICIENTS
from twint_jax.mle.models.rows import Data, incomplete_rows

_NOTHING_NEW = 1e-12  # the share of a column that the earlier ones leave; some thousand roundings
_INVOLVED = 1e-6  # the share of a sum, above which a term takes part in it


def counted_rows(task: Task, position: int) -> tuple[Data[np.ndarray], np.ndarray]:
    """One series' data, and a mask of the rows that count in its fit."""
    data = task.one_series(position).data
    counts = ~incomplete_rows(data, task.model.event_rank)
    return data, counts if data.weights is None else counts & (data.weights > 0)


def dependent_columns(design: np.ndarray, order: Sequence[int] | np.ndarray) -> list[int]:
    """Those columns, taken in this order, that are 0 or a combination of the ones before."""
    basis = np.empty((len(design), 0))
    dependent = []
    for k in order:
        column = design[:, k] / (np.abs(design[:, k]).max(initial=0) or 1)
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # a second pass takes out the rounding of the first
        length = np.linalg.norm(rest)
        if length > _NOTHING_NEW * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
        else:
            dependent.append(int(k))
    return dependent


def null_vectors(design: np.ndarray, dependent: Sequence[int], free: np.ndarray) -> np.ndarray:
    """For each dependent column, a change in the coefficients that moves none of these rows."""
    kept = np.setdiff1d(np.flatnonzero(free), dependent)
    size = np.abs(design).max(axis=0, initial=0)
    size = np.where(size > 0, size, 1)
    multiples, *_ = np.linalg.lstsq((design / size)[:, kept], (design / size)[:, dependent])
    vectors = np.eye(design.shape[1])[:, dependent]
    vectors[kept] = -np.where(np.abs(multiples) > _INVOLVED, multiples, 0)
    return vectors / size[:, None]


def absent(task: Task, values: np.ndarray) -> np.ndarray:
    """Which of the flat estimates are of such coefficients."""
    return np.isnan(values) & ~task.free() & ~np.isnan(values).all(axis=1, keepdims=True)


def blind_directions(task: Task, values: np.ndarray) -> Iterator[tuple[int, str, np.ndarray]]:
    """For each series and design that has any: its position, its key, and its `null_vectors`."""
    is_absent = absent(task, values)
    free = task.free()
    for position in np.flatnonzero(is_absent.any(axis=1)).tolist():
        data, counts = counted_rows(task, position)
        for key, design in data.covariates.items():
            place = task.model.layout.place(COEFFICIENTS[key])
            dependent = np.flatnonzero(is_absent[position, place]).tolist()
            if dependent:
                yield position, key, null_vectors(design[counts], dependent, free[position, place])


def are_moved(design: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Which rows of a design depend on such directions, and so have no estimate."""
    moves = np.abs(design @ directions)
    return np.any(moves > _INVOLVED * (np.abs(design) @ np.abs(directions)), axis=-1)
