"""Columns of a table that its rows cannot tell from the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.mle.models.common.designs import LEAST_NEW_SHARE

# A column adds nothing if the earlier ones leave less than the fit's own share of it; or less than
# some 50 roundings of what it shares with them, which are large if they lie far from 0.
_NOTHING_NEW = LEAST_NEW_SHARE[0]
_ROUNDINGS = 1e-14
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
    blurs = np.zeros(basis.shape[:-1])  # the rounding of each vector of the basis, in roundings
    for k in range(basis.shape[-2]):
        earlier = basis[..., :k, :]
        column = basis[..., k : k + 1, :]
        whole = np.sqrt((column * weights) @ column.mT)
        least_length = _NOTHING_NEW * whole
        for _ in range(2 if k else 0):  # a second pass takes out the rounding of the first
            overlaps = (column * weights) @ earlier.mT
            column -= overlaps @ earlier
            least_length += _ROUNDINGS * (np.abs(overlaps) @ blurs[..., :k, None])
        length = np.sqrt((column * weights) @ column.mT)
        is_new = length > least_length
        if not is_new.all():
            is_outside |= (~is_new & (np.abs(column) > INVOLVED))[..., 0, :]
        length = np.where(is_new, length, np.inf)
        column /= length
        blurs[..., k] = (whole / length)[..., 0, 0]
    return Spanned(basis, is_outside)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """`orthonormal_under`, with every row counted once."""
    return orthonormal_under(columns, np.ones(columns.shape[-1])).basis


def dependent_columns(design: np.ndarray, order: Sequence[int] | np.ndarray) -> list[int]:
    """The columns, taken in this order, that are 0 or a combination of the ones before."""
    columns = design[:, np.asarray(order, int)].astype(float, copy=False)
    size = np.abs(columns).max(axis=0, initial=0)
    # The triangle has the same lengths and angles, in no more rows than columns.
    triangle = np.asarray(np.linalg.qr(columns / np.where(size > 0, size, 1), mode="r"))
    basis = orthonormal(triangle.T)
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
