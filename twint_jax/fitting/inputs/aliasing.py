"""Columns of a table that its rows cannot tell from the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NOTHING_NEW = 1e-12  # the share of a column that the earlier ones leave; some thousand roundings
INVOLVED = 1e-6  # the share of a sum, above which a term takes part in it


class Spanned(NamedTuple):
    basis: np.ndarray
    is_outside: np.ndarray  # which rows, of weight 0, are no combination of those that count


def orthonormal_under(columns: np.ndarray, weights: np.ndarray) -> Spanned:
    """Gram and Schmidt's basis for each series' columns, which come before the rows.

    A column that is 0, or a combination of the ones before, becomes 0. A row of weight 0 has no say
    in the basis, but is expressed in it.
    """
    weights = weights[..., None, :]
    sizes = np.abs(np.where(weights > 0, columns, 0)).max(axis=-1, keepdims=True, initial=0)
    basis = columns / np.where(sizes > 0, sizes, 1)
    is_outside = np.zeros(basis.shape[:-2] + basis.shape[-1:], bool)
    for k in range(basis.shape[-2]):
        earlier = basis[..., :k, :]
        column = basis[..., k : k + 1, :]
        least_length = _NOTHING_NEW * np.sqrt((column * weights) @ column.mT)
        for _ in range(2 if k else 0):  # a second pass takes out the rounding of the first
            column -= ((column * weights) @ earlier.mT) @ earlier
        length = np.sqrt((column * weights) @ column.mT)
        is_new = length > least_length
        if not is_new.all():
            is_outside |= (~is_new & (np.abs(column) > INVOLVED))[..., 0, :]
        column /= np.where(is_new, length, np.inf)
    return Spanned(basis, is_outside)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """`orthonormal_under`, with every row counted once."""
    return orthonormal_under(columns, np.ones(columns.shape[-1])).basis


def dependent_columns(design: np.ndarray, order: Sequence[int] | np.ndarray) -> list[int]:
    """The columns, taken in this order, that are 0 or a combination of the ones before."""
    basis = orthonormal(design.T[np.asarray(order, int)])
    return [int(k) for k, vector in zip(order, basis) if not vector.any()]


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
