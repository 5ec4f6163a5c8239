"""A batch of designs in NumPy, centred and scaled so that remote rows have no say.

Arrays have the series on their first axis, and a design has its columns before its rows.
"""

from typing import NamedTuple

import numpy as np

_DEVIATION_PER_MEDIAN = 1.4826  # of a normal's absolute values
REMOTE = 3.0  # deviations from the median; a cluster that is 10 away inflates them to look nearer
FARTHEST = 1e30  # deviations; the fourth power must not overflow
_COMMON_ZEROS = 1 / 3
RIDGE = 1e-10  # on a unit diagonal, for columns that are constant or collinear


def median_of(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, ignoring NaN. `numpy.nanmedian` takes far longer."""
    counts = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(values), counts // 2 % values.shape[-1], axis=-1)


def deviation_of(values: np.ndarray) -> np.ndarray:
    """A resistant deviation about 0. It is inf if most values are 0, so none seems far."""
    deviation = _DEVIATION_PER_MEDIAN * median_of(np.abs(values))
    return np.where(deviation > 0, deviation, np.inf)


def smallest(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which values along the last axis are among the `counts` smallest, one count a series."""
    places = counts.reshape(-1, *[1] * (values.ndim - 1)) - 1
    return values <= np.take_along_axis(np.sort(values), places, axis=-1)


def inverse_of(gram: np.ndarray) -> np.ndarray:
    """The inverse of each Gram matrix. It is vast in any direction that the rows do not span."""
    sizes = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None]
    unit = 1 / np.where(sizes > 0, sizes, 1)
    units = unit * unit.mT
    return np.linalg.inv(gram * units + RIDGE * np.eye(gram.shape[-1])) * units


def solved(columns: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inverse of the columns' weighted Gram matrix, times `right`."""
    return inverse_of((columns * weights[:, None]) @ columns.mT) @ right


class ResistantDesign(NamedTuple):
    columns: np.ndarray  # a constant and the covariates; 0 in an unused row
    is_used: np.ndarray
    distances: np.ndarray  # of each row from the median, in the column in which it is farthest
    is_numeric: np.ndarray  # which columns vary from row to row, and do not mark categories


def resistant_design(design: np.ndarray, is_used: np.ndarray) -> ResistantDesign:
    """`design` has its rows before its columns, as a task has it."""
    covariates = np.array(design.mT, float, order="C")
    is_used = is_used & np.isfinite(covariates).all(axis=1)
    covariates = covariates[:, np.any(covariates != covariates[..., :1], axis=(0, 2))]
    covariates = np.where(is_used[:, None], covariates, np.nan)

    # Where zeros are common they mark the rows of other categories, and are no part of a spread.
    is_zero = covariates == 0
    is_sparse = is_zero.sum(axis=2) > _COMMON_ZEROS * is_used.sum(axis=1, keepdims=True)
    measured = np.where(is_zero & is_sparse[..., None], np.nan, covariates)
    centre = np.nan_to_num(median_of(measured))
    offsets = measured - centre
    deviation = deviation_of(offsets)
    distances = np.fmax.reduce(np.abs(offsets) / deviation, axis=1, initial=0)

    scaled = (covariates - centre) / np.where(np.isinf(deviation), 1, deviation)
    scaled = np.where(is_used[:, None], scaled.clip(-FARTHEST, FARTHEST), 0)
    is_numeric = np.pad(np.isfinite(deviation[..., 0]) & ~is_sparse, ((0, 0), (1, 0)))
    columns = np.concatenate([is_used[:, None], scaled], axis=1)
    return ResistantDesign(columns, is_used, distances, is_numeric)
