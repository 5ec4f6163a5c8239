"""Columns of a table that its rows cannot tell from the others."""

from collections.abc import Sequence

import numpy as np

_NOTHING_NEW = 1e-12  # the share of a column that the earlier ones leave; some thousand roundings
INVOLVED = 1e-6  # the share of a sum, above which a term takes part in it


def dependent_columns(design: np.ndarray, order: Sequence[int] | np.ndarray) -> list[int]:
    """The columns, taken in this order, that are 0 or a combination of the ones before."""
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
    vectors[kept] = -np.where(np.abs(multiples) > INVOLVED, multiples, 0)
    return vectors / size[:, None]


def collinear(design: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The columns that are 0 or a combination of others, with those others."""
    dependent = dependent_columns(design, np.flatnonzero(free))
    if not dependent:
        return np.empty(0, int)
    return np.flatnonzero(null_vectors(design, dependent, free).any(axis=1))
