"""Data and weights, with the observations on one known axis and in one order."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import NamedTuple, SupportsIndex

import numpy as np

from twint_jax.fitting.inputs.labels import (
    AxisLabels,
    RowLabels,
    aligned,
    aligned_rows,
    leading_labels,
)
from twint_jax.fitting.inputs.tables import Table, read
from twint_jax.mle._parameters import Parameter


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that results are shown with, as pandas indexes; None where the data had none."""

    series: AxisLabels = None
    rows: AxisLabels = None
    coordinates: AxisLabels = None
    coef: AxisLabels = None
    dispersion_coef: AxisLabels = None

    def of_elements(self, parameter: Parameter) -> AxisLabels:
        """Those of a parameter's own axes."""
        return None if parameter.labels is None else getattr(self, parameter.labels)


class Observations(NamedTuple):
    """Data with its observations on the last axis, or the one before if multivariate."""

    y: np.ndarray
    weights: np.ndarray | None
    labels: Labels
    row_order: RowLabels  # what any other input with a value for each row is matched to


def _observation_axis(axis: SupportsIndex, table: Table, multivariate: bool) -> int:
    rank = table.values.ndim
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be an integer, not {axis!r}.") from None
    if not -rank <= axis < rank:
        raise ValueError(f"axis={axis} is out of range for data of shape {table.values.shape}.")
    if axis == -1:  # the default, which for a frame means down its columns
        return 0 if table.columns is not None else rank - 1 - multivariate
    if multivariate and axis % rank == rank - 1:
        raise ValueError(f"axis={axis} holds the coordinates; pass data of shape (..., n, d).")
    return axis % rank


def _checked_weights(values: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Weights with the observations last. `shape` is the data's, without any coordinate axis."""
    given_shape = values.shape
    count = shape[axis]
    if values.ndim <= 1:
        values = values.reshape([values.size if k == axis else 1 for k in range(len(shape))])
    broadcasts = values.ndim == len(shape) and all(v in (1, s) for v, s in zip(values.shape, shape))
    if not broadcasts or (given_shape and values.shape[axis] != count):
        raise ValueError(
            f"weights has shape {given_shape}; give one for each of the {count} "
            f"observations, or an array of shape {shape}."
        )
    least = np.fmin.reduce(values, axis=None, initial=0)
    most = np.fmax.reduce(values, axis=None, initial=0)
    if least < 0 or np.isinf(most):
        raise ValueError("weights must be finite and not negative; use 0 to leave a row out.")
    values = np.moveaxis(values, axis, -1)
    return np.broadcast_to(values, (*values.shape[:-1], count))


def observe(
    table: Table,
    axis: SupportsIndex,
    weights: object,
    *,
    multivariate: bool = False,
    other_rows: Sequence[RowLabels] = (),
) -> Observations:
    """`other_rows` are the row labels of any designs, which lead if the data have none."""
    axis = _observation_axis(axis, table, multivariate)
    rows, across = (table.index, table.columns) if axis == 0 else (table.columns, table.index)
    if multivariate:
        labels = Labels(rows=rows, coordinates=across)
    else:
        labels = Labels(rows=rows, series=across)
    row_order = leading_labels(table.labels_along(axis), *other_rows)

    checked = None
    if weights is not None:
        given = read("weights", weights, ragged=True)
        row_axis = axis if given.values.ndim > 1 else 0
        row_order = leading_labels(row_order, given.labels_along(row_axis))
        values = aligned_rows(
            "weights", given.values, given.labels_along(row_axis), row_order, row_axis
        )
        if given.columns is not None:  # a frame, with a weight for each series too
            own_series = given.columns if axis == 0 else given.index
            values = aligned("weights", values, own_series, labels.series, axis=int(axis == 0))
        shape = table.values.shape[:-1] if multivariate else table.values.shape
        checked = _checked_weights(values, shape, axis)

    y = aligned_rows("data", table.values, table.labels_along(axis), row_order, axis)
    return Observations(
        np.moveaxis(y, axis, -2 if multivariate else -1), checked, labels, row_order
    )
