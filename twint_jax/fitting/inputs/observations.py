"""Data and all that is known of each row, on one known axis and in one order."""

import dataclasses
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self, SupportsIndex

import numpy as np

from twint_jax.fitting.inputs import named_axes, row_wise, spelling, time_order
from twint_jax.fitting.inputs.frames import Frame
from twint_jax.fitting.inputs.keys import read_keys
from twint_jax.fitting.inputs.labels import (
    AxisLabels,
    ElementLabels,
    RowLabels,
    aligned,
    aligned_rows,
    as_index,
    leading_labels,
    positions,
)
from twint_jax.fitting.inputs.named_axes import Coordinate, Dim
from twint_jax.fitting.inputs.parts import Parts, Split, into_groups, into_windows
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read
from twint_jax.fitting.inputs.time_order import Timeline
from twint_jax.mle.core.parameters import Parameter
from twint_jax.mle.models.interface.rows import Data, Measurement


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that results are shown with, as pandas indexes; None where the data had none."""

    series: AxisLabels = None
    rows: AxisLabels = None
    coordinates: AxisLabels = None
    coef: ElementLabels = None
    dispersion_coef: AxisLabels = None
    parts: AxisLabels = None  # of groups or windows, if they are the last of several batch axes
    dims: tuple[Dim, ...] | None = None  # the batch's axes, if results are to be xarray's
    row_dim: Hashable = None
    other_coordinates: tuple[Coordinate, ...] = ()  # xarray's

    def names_of_elements(self, parameter: Parameter) -> ElementLabels:
        """`of_elements`, for a caller that needs no pandas index."""
        return None if parameter.labels is None else getattr(self, parameter.labels)

    def of_elements(self, parameter: Parameter) -> AxisLabels:
        """The labels of a parameter's own axes."""
        return as_index(self.names_of_elements(parameter))


class Observations(NamedTuple):
    """Data with its observations on the last axis, or the one before if multivariate."""

    data: Data[np.ndarray]
    labels: Labels
    row_order: RowLabels  # what any other input with a value for each row is matched to
    parts: Parts | None
    complaint: str  # for the call's warning
    axis: int  # that the observations were on
    frame: Frame | None = None  # that the rows came from, whose other columns may date them
    # Its rows oldest first, unless they are so or it has parts: a line for each series, or for all.
    order: np.ndarray | None = None

    def timeline(self, event_rank: int = 0) -> Timeline:
        """Windows were cut in the order of time, and so leave nothing to do."""
        if self.parts is not None and self.parts.are_windows:
            return Timeline()
        length = self.data.y.shape[-1 - event_rank]
        return time_order.timeline_of_series(self.row_order, self.frame, self.parts, length)

    def along(self, timeline: Timeline) -> Self:
        """The same data, whose rows a fit is to take oldest first."""
        if self.parts is None:
            order = timeline.checked_order()
            return self if order is None else self._replace(order=np.atleast_2d(order))
        order = time_order.for_parts(timeline)
        return self if order is None else self._replace(parts=self.parts._replace(order=order))

    def about_other_axis(self, length: int) -> str:
        """A sentence, with a space before it, if another axis of univariate data is so long."""
        *others, _ = self.data.y.shape
        if length not in others:
            return ""
        place = others.index(length)
        axis = place + (place >= self.axis)
        lying = {0: "column of y is a series", 1: "row of y is a series"}
        meaning = lying[axis] if len(others) == 1 else f"series runs along axis {axis}"
        return f" If each {meaning}, pass axis={axis}."

    def with_complaints(self, *sentences: str) -> Self:
        distinct = dict.fromkeys(filter(None, (self.complaint, *sentences)))
        return self._replace(complaint=" ".join(distinct))

    @property
    def length(self) -> int:
        """The number of rows in the longest series of univariate data."""
        return (
            self.data.y.shape[-1] if self.parts is None else int(self.parts.lengths.max(initial=1))
        )

    def batch_with_parts(self, columns: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the batch, if the table's own series have this shape."""
        return columns if self.parts is None else (*columns, len(self.parts.starts))

    def rows_shown_with(self, covariates: AxisLabels) -> AxisLabels:
        """The labels to show the rows with: the data's own, or else those of their covariates."""
        return covariates if self.labels.rows is None else self.labels.rows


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
    number = named_axes.axis_number(data, axis) if isinstance(axis, str) else axis
    table = read(what, data, ragged)
    if not named_axes.is_named(data):
        return table, number
    return dataclasses.replace(table, coordinates=named_axes.other_coordinates(data)), number


def _by_row(argument: str, values: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """An argument with the observations last. `shape` is the data's, less any coordinate axis."""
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
    is_key = argument in ("by", "clusters")
    if isinstance(value, list) and is_key and any(map(named_axes.is_named, value)):
        return [_without_names(argument, key, dims, axis) for key in value]
    wanted = [dims[axis]] if is_key else dims
    if not named_axes.goes_by_name(value, dims):
        return value
    values, _ = named_axes.conformed(row_wise.title_of(argument), value, wanted)
    return value if is_key else values  # a key keeps its type, and is matched as a Series is


def _split(
    given: RowArguments,
    groups: Split | None,
    count: int,
    index: AxisLabels,
    row_order: RowLabels,
    frame: Frame | None,
) -> Split | None:
    """`index` has the labels that rows are shown with. The last two arguments may date them."""
    if given.window is not None:
        timeline = time_order.timeline_of_series(row_order, frame, groups and groups.parts, count)
        order = time_order.for_parts(timeline)
        return into_windows(groups, order, count, index, given.window, given.step)
    if not (np.ndim(given.step) == 0 and given.step == 1):  # type: ignore[arg-type]
        raise ValueError("step is the distance between windows; give window= too.")
    return groups


def _labels(table: Table, axis: int, multivariate: bool) -> Labels:
    if table.dims is None:
        rows, across = (table.index, table.columns) if axis == 0 else (table.columns, table.index)
        return Labels(rows=rows, coordinates=across) if multivariate else Labels(across, rows)
    batch = [dim for k, dim in enumerate(table.dims) if k != axis]
    row_dim, rows = table.dims[axis]
    return Labels(
        rows=rows,
        coordinates=batch.pop()[1] if multivariate else None,
        series=batch[0][1] if len(batch) == 1 else None,
        dims=tuple(batch),
        row_dim=row_dim,
        other_coordinates=table.coordinates,
    )


def _with_parts(labels: Labels, split: Split, is_only_axis: bool, is_grouped: bool) -> Labels:
    if is_only_axis:
        labels = dataclasses.replace(labels, series=split.labels)
    else:
        labels = dataclasses.replace(labels, parts=split.labels)
    dims = labels.dims
    if dims is None:
        return labels
    if not is_grouped:
        name = labels.row_dim
        last_rows = split.parts.last_rows()
        at_last_rows = (other.taken(name, last_rows) for other in labels.other_coordinates)
        labels = dataclasses.replace(labels, other_coordinates=tuple(at_last_rows))
    else:
        assert split.labels is not None
        name = split.labels.name or ("window" if split.parts.are_windows else "group")
    return dataclasses.replace(labels, dims=(*dims, (name, split.labels)))


def observe(
    table: Table,
    axis: SupportsIndex,
    given: RowArguments,
    *,
    multivariate: bool = False,
    other_rows: Sequence[RowLabels] = (),
    frame: Frame | None = None,
) -> Observations:
    """`other_rows` are the row labels of any designs, which lead if the data have none.

    `frame` is one that has the same rows.
    """
    axis = _observation_axis(axis, table, multivariate)
    labels = _labels(table, axis, multivariate)
    shape = table.values.shape[:-1] if multivariate else table.values.shape
    row_order = leading_labels(table.labels_along(axis), *other_rows)

    arrays = {}
    group_keys = None
    complaints = []
    for argument, value in given.given().items():
        what = row_wise.title_of(argument)
        if table.dims is not None:
            dims = table.dims[: len(shape)]
            value = _without_names(argument, value, dims, axis)
        if argument in ("by", "clusters"):
            by_row, keys = read_keys(what, value)
            complaints.append(spelling.near_duplicates(what, keys))
            group_keys = keys if argument == "by" else group_keys
            if argument == "clusters" and keys.nlevels > 1:
                raise ValueError("clusters has several keys; two-way clustering is not offered.")
        else:
            by_row = read(what, value, ragged=True)
        row_axis = axis if by_row.values.ndim > 1 else 0
        row_order = leading_labels(row_order, by_row.labels_along(row_axis))
        values = aligned_rows(
            what, by_row.values, by_row.labels_along(row_axis), row_order, row_axis
        )
        if by_row.values.ndim == len(shape) == 2:  # with a value for each series too
            across = 1 - axis
            values = aligned(
                what, values, by_row.labels_on(across), table.labels_on(across), across
            )
        arrays[argument] = _by_row(argument, values, shape, axis)

    y = aligned_rows("data", table.values, table.labels_along(axis), row_order, axis)
    y = np.moveaxis(y, axis, -2 if multivariate else -1)
    measurement = Measurement(**{name: arrays.get(name) for name in Measurement._fields})
    index = None if isinstance(row_order, list) else row_order
    if not multivariate:
        row_wise.check_within_truncation(y, measurement, index, labels.series)
    data = Data(y, arrays.get("weights"), {}, measurement, arrays.get("clusters"))

    shown = table.shown_index() if index is None and axis == 0 else index
    if group_keys is not None and not shape[axis]:
        raise ValueError(
            "Too few rows: the data have none, and so no groups; see how they were read."
        )
    groups = None if group_keys is None else into_groups(arrays["by"].ravel(), group_keys)
    if frame is not None and (
        frame.length != shape[axis] or positions("data", frame.index, index) is not None
    ):
        frame = None  # its rows are others, or are in another order
    split = _split(given, groups, shape[axis], shown, row_order, frame)
    if split is not None:
        labels = _with_parts(labels, split, is_only_axis=len(shape) == 1, is_grouped="by" in arrays)
        complaints.append(split.complaint)
    seen = Observations(
        data, labels, row_order, split and split.parts, complaint="", axis=axis, frame=frame
    )
    return seen.with_complaints(*complaints)
