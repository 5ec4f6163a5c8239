"""Any numeric input as a NumPy array with its labels, copying none that is already fine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from twint_jax.fitting.inputs.frames import (
    Frame,
    as_frame,
    computed,
    is_instance,
    unlabelled_column,
)
from twint_jax.fitting.inputs.labels import AxisLabels, RowLabels, aligned
from twint_jax.fitting.inputs.named_axes import Coordinate, Dim, dims_of, is_named
from twint_jax.fitting.inputs.reals import REAL_KINDS, real_array, real_column
from twint_jax.special._arrays import Numbers

if TYPE_CHECKING:
    import pandas as pd

# What a user may pass as data. Frames are among `Numbers`, since NumPy can read them.
Tabular: TypeAlias = Numbers | Mapping[Any, object] | Sequence[object]


@dataclass(frozen=True)
class Table:
    """Numbers, NaN where missing, with the labels of their rows and columns if they had any."""

    values: np.ndarray
    index: AxisLabels = None
    columns: AxisLabels = None
    item_indexes: list[AxisLabels] | None = None  # of each series, if this was a list of them
    dims: tuple[Dim, ...] | None = None  # in place of the others, if its axes have names
    coordinates: tuple[Coordinate, ...] = ()

    def shown_index(self) -> AxisLabels:
        """The labels to show its rows with. A frame whose rows have none is shown with 0, 1, ..."""
        if self.index is not None or self.columns is None:
            return self.index
        import pandas as pd

        return pd.RangeIndex(len(self.values))

    def labels_on(self, axis: int) -> AxisLabels:
        """The labels by which an axis is matched to other inputs."""
        if self.dims is not None:
            return self.dims[axis][1] if axis < len(self.dims) else None
        return {0: self.index, 1: self.columns}.get(axis)

    def labels_along(self, axis: int) -> RowLabels:
        """`labels_on`; or along a list of series, each one's own."""
        if axis == 1 and self.item_indexes is not None:
            return self.item_indexes
        return self.labels_on(axis)


def _has_labels(vector: Any) -> bool:
    return is_instance(vector, "pandas", "Series") or (is_named(vector) and vector.ndim == 1)


def _unboxed(item: Any) -> object:
    """A number, from an array of no dimensions that holds one."""
    is_array = isinstance(item, np.ndarray | jax.Array)
    is_boxed = is_array and not item.ndim and item.dtype.kind in REAL_KINDS
    return item.item() if is_boxed and not np.ma.is_masked(item) else item


def _in_column_order(what: str, table: Table, wanted: AxisLabels) -> np.ndarray:
    """Frames in a list are matched by column where they have the same ones."""
    if table.columns is None or wanted is None or set(table.columns) != set(wanted):
        return table.values
    return aligned(what, table.values, table.columns, wanted, axis=1)


def _read_list(what: str, items: Sequence[Any], ragged: bool) -> Table:
    """A list of numbers, or of series; with `ragged`, shorter series are padded with NaN."""
    if all(type(item) in (float, int) for item in items):
        return Table(np.array(items, float))
    if not (isinstance(items[0], list | tuple) or np.ndim(items[0])):
        return Table(real_array(what, np.fromiter(map(_unboxed, items), object)))
    tables = [read(f"{what}[{k}]", item, ragged) for k, item in enumerate(items)]
    parts = [_in_column_order(what, table, tables[0].columns) for table in tables]
    shapes = {part.shape[1:] if ragged and part.ndim else part.shape for part in parts}
    if len(shapes) > 1 or not all(part.ndim for part in parts):
        raise ValueError(f"The items of {what} differ in shape; pad the shorter ones with NaN.")
    padded = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
    for row, part in zip(padded, parts):
        row[: len(part)] = part
    indexes = [table.labels_on(0) for table in tables]
    return Table(padded, item_indexes=indexes if any(i is not None for i in indexes) else None)


def read_frame(what: str, frame: Frame) -> Table:
    """Every column of a frame as numbers."""
    values = np.empty((len(frame.names), frame.length))
    for position, name in enumerate(frame.names):
        values[position] = real_column(f"Column {name!r} of {what}", frame.column_at(position))
    return Table(values.T, frame.index, frame.names)


def _read_series(what: str, series: pd.Series, index: AxisLabels) -> Table:
    title = what if series.name in (None, "") else f"Column {series.name!r} of {what}"
    return Table(real_column(title, series), index)


def read_labelled_rows(what: str, rows: object, absent: float = np.nan) -> Table:
    """`read`, for which a list of Series or of dicts is a frame with a row for each.

    Each goes by its own labels, and has the value `absent` under those that only the others have.
    """
    is_list = isinstance(rows, list | tuple) and bool(rows)
    if not (is_list and all(isinstance(row, Mapping) or _has_labels(row) for row in rows)):  # type: ignore[attr-defined]
        return read(what, rows)
    import pandas as pd

    each = [row.to_series() if is_named(row) else pd.Series(row) for row in rows]  # type: ignore[attr-defined]
    if not all(row.index.is_unique for row in each):
        raise ValueError(f"The labels of a row of {what} repeat; pass arrays to go by position.")
    columns = each[0].index.append([row.index for row in each[1:]]).unique()
    values = [real_column(what, row.reindex(columns, fill_value=absent)) for row in each]
    names = pd.Index([row.name for row in each])
    return Table(
        np.array(values), names if names.is_unique and not names.hasnans else None, columns
    )


def read(what: str, data: Any, ragged: bool = False) -> Table:
    """The input called `what`. `ragged` allows a list or a dict of series of different lengths."""
    if isinstance(data, jax.core.Tracer):
        raise TypeError(f"{what} is traced; under jit, vmap or grad use twint_jax.mle.estimate.")
    data = computed(data)
    if is_named(data):
        return Table(read(what, data.to_numpy()).values, dims=dims_of(data))
    if isinstance(data, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(data)
        values = np.full(data.shape, np.nan)
        values[~hidden] = real_array(what, np.asarray(data)[~hidden])
        return Table(values)
    if isinstance(data, list | tuple):
        return _read_list(what, data, ragged)
    if is_instance(data, "pandas", "Series"):
        return _read_series(what, data, data.index)
    if is_instance(data, "pandas", "Index") and data.nlevels == 1:
        return _read_series(what, data.to_series(), None)
    if (column := unlabelled_column(data)) is not None:
        return _read_series(what, column, None)
    if is_instance(data, "pandas", "DataFrame") and all(t == np.float64 for t in data.dtypes):
        return Table(data.to_numpy(), data.index, data.columns)
    frame = as_frame(what, data, ragged)
    if frame is not None:
        return read_frame(what, frame)
    if hasattr(data, "toarray"):
        raise TypeError(f"{what} is a sparse matrix; pass {what}.toarray().")
    is_lazy = hasattr(data, "__next__") or (
        hasattr(data, "aggregate") and not hasattr(data, "shape")
    )
    if data is None or isinstance(data, str | bytes | set) or is_lazy:
        raise TypeError(
            f"{what} must be an array, a list or a DataFrame, not {type(data).__name__}."
        )
    return Table(real_array(what, np.asarray(data)))
