"""Data and all that is known of each row, on one known axis and in one order."""

import dataclasses
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple, SupportsIndex

import numpy as np

from twint_jax.fitting.inputs import named_axes, row_wise
from twint_jax.fitting.inputs.keys import read_keys
from twint_jax.fitting.inputs.labels import (
    AxisLabels,
    RowLabels,
    aligned,
    aligned_rows,
    leading_labels,
)
from twint_jax.fitting.inputs.named_axes import Dim
from twint_jax.fitting.inputs.parts import Parts, Split, into_groups, into_windows
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read
from twint_jax.mle._parameters import Parameter
from twint_jax.mle.models.rows import Data, Measurement


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that results are shown with, as pandas indexes; None where the data had none."""

    series: AxisLabels = None
    rows: AxisLabels = None
    coordinates: AxisLabels = None
    coef: AxisLabels = None
    dispersion_coef: AxisLabels = None
    parts: AxisLabels = None  # of groups or windows, if they are the last of several batch axes
    dims: tuple[Dim, ...] | None = None  # the batch's axes, if results are to be xarray's
    row_dim: Hashable = None

    def of_elements(self, parameter: Parameter) -> AxisLabels:
        """Those of a parameter's own axes."""
        return None if parameter.labels is None else getattr(self, parameter.labels)


class Observations(NamedTuple):
    """Data with its observations on the last axis, or the one before if multivariate."""

    data: Data[np.ndarray]
    labels: Labels
    row_order: RowLabels  # what any other input with a value for each row is matched to
    parts: Parts | None
    complaint: str  # for the call's warning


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


def read_with_axis(
    what: str, data: object, axis: SupportsIndex | str, ragged: bool = False
) -> tuple[Table, SupportsIndex]:
    """The data, and the number of their axis of observations, which may have been given by name."""
    if not isinstance(axis, str):
        return read(what, data, ragged), axis
    number = named_axes.axis_number(data, axis)
    dims = named_axes.dims_of(data)  # type: ignore[arg-type]
    return Table(read(what, data).values, dims=dims), number


def _by_row(argument: str, values: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """With the observations last. `shape` is the data's, without any coordinate axis."""
    given_shape = values.shape
    count = shape[axis]
    if values.ndim <= 1:
        values = values.reshape([values.size if k == axis else 1 for k in range(len(shape))])
    broadcasts = values.ndim == len(shape) and all(v in (1, s) for v, s in zip(values.shape, shape))
    may_be_shared = not given_shape or (len(given_shape) > 1 and argument != "weights")
    if not broadcasts or (values.shape[axis] != count and not may_be_shared):
        raise ValueError(
            f"{row_wise.title_of(argument)} has shape {given_shape}; give one for each of the "
            f"{count} observations, or an array of shape {shape}."
        )
    row_wise.check_values(argument, values)
    values = np.moveaxis(values, axis, -1)
    return np.broadcast_to(values, (*values.shape[:-1], count))


def _without_names(argument: str, value: object, dims: Sequence[Dim], axis: int) -> object:
    """An argument as it would be given with a plain array of data."""
    if isinstance(value, list) and argument == "by" and any(map(named_axes.is_named, value)):
        return [_without_names(argument, key, dims, axis) for key in value]
    if not named_axes.is_named(value):
        return value
    if argument not in ("by", "clusters"):
        return named_axes.conformed(row_wise.title_of(argument), value, dims)[0]  # type: ignore[arg-type]
    import pandas as pd

    labels, _ = named_axes.conformed(argument, value, [dims[axis]])  # type: ignore[arg-type]
    return pd.Index(labels, name=value.name)  # type: ignore[attr-defined]


def _split(
    given: RowArguments, codes: np.ndarray | None, keys: AxisLabels, count: int, index: AxisLabels
) -> Split | None:
    groups = None if codes is None or keys is None else into_groups(codes.ravel(), keys)
    if given.window is not None:
        return into_windows(groups, count, index, given.window, given.step)
    if not (np.ndim(given.step) == 0 and given.step == 1):  # type: ignore[arg-type]
        raise ValueError("step is the distance between windows; give window= too.")
    return groups


def _labels(table: Table, axis: int, multivariate: bool) -> Labels:
    if table.dims is None:
        rows, across = (table.index, table.columns) if axis == 0 else (table.columns, table.index)
        return Labels(rows=rows, **{"coordinates" if multivariate else "series": across})
    batch = [dim for k, dim in enumerate(table.dims) if k != axis]
    row_dim, rows = table.dims[axis]
    return Labels(
        rows=rows,
        coordinates=batch.pop()[1] if multivariate else None,
        series=batch[0][1] if len(batch) == 1 else None,
        dims=tuple(batch),
        row_dim=row_dim,
    )


def _with_parts(labels: Labels, split: Split, is_only_axis: bool, is_grouped: bool) -> Labels:
    labels = dataclasses.replace(labels, **{"series" if is_only_axis else "parts": split.labels})
    if labels.dims is None:
        return labels
    if not is_grouped:
        name = labels.row_dim
    else:
        assert split.labels is not None
        name = split.labels.name or ("window" if split.parts.are_windows else "group")
    return dataclasses.replace(labels, dims=(*labels.dims, (name, split.labels)))


def observe(
    table: Table,
    axis: SupportsIndex,
    given: RowArguments,
    *,
    multivariate: bool = False,
    other_rows: Sequence[RowLabels] = (),
) -> Observations:
    """`other_rows` are the row labels of any designs, which lead if the data have none."""
    axis = _observation_axis(axis, table, multivariate)
    labels = _labels(table, axis, multivariate)
    shape = table.values.shape[:-1] if multivariate else table.values.shape
    row_order = leading_labels(table.labels_along(axis), *other_rows)

    arrays = {}
    group_keys = None
    for argument, value in given.given().items():
        what = row_wise.title_of(argument)
        if table.dims is not None:
            value = _without_names(argument, value, table.dims[: len(shape)], axis)
        if argument in ("by", "clusters"):
            own, keys = read_keys(what, value)
            group_keys = keys if argument == "by" else group_keys
            if argument == "clusters" and keys.nlevels > 1:
                raise ValueError("clusters has several keys; two-way clustering is not offered.")
        else:
            own = read(what, value, ragged=True)
        row_axis = axis if own.values.ndim > 1 else 0
        row_order = leading_labels(row_order, own.labels_along(row_axis))
        values = aligned_rows(what, own.values, own.labels_along(row_axis), row_order, row_axis)
        if own.columns is not None:  # a frame, with a value for each series too
            own_series = own.columns if axis == 0 else own.index
            values = aligned(what, values, own_series, labels.series, axis=int(axis == 0))
        arrays[argument] = _by_row(argument, values, shape, axis)

    y = aligned_rows("data", table.values, table.labels_along(axis), row_order, axis)
    y = np.moveaxis(y, axis, -2 if multivariate else -1)
    measurement = Measurement(**{name: arrays.get(name) for name in Measurement._fields})
    index = None if isinstance(row_order, list) else row_order
    if not multivariate:
        row_wise.check_within_truncation(y, measurement, index, labels.series)
    data = Data(y, arrays.get("weights"), {}, measurement, arrays.get("clusters"))

    shown = table.shown_index() if index is None and axis == 0 else index
    split = _split(given, arrays.get("by"), group_keys, shape[axis], shown)
    if split is None:
        return Observations(data, labels, row_order, parts=None, complaint="")
    labels = _with_parts(labels, split, is_only_axis=len(shape) == 1, is_grouped="by" in arrays)
    return Observations(data, labels, row_order, split.parts, split.complaint)
