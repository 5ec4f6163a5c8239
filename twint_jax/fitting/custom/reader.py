"""The data of `maximize`: an array laid out as for `fit`, or a dict of such arrays."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.frames import Frame
from twint_jax.fitting.inputs.labels import aligned, aligned_rows
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle.models.custom.model import Entry


class NamedSeries(NamedTuple):
    seen: Observations
    entries: tuple[Entry, ...]  # y's first, and then that of each covariate


def _is_whole(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "iu"


def _is_matrix(entry: Observations, length: int) -> bool:
    """Whether a plain array has its rows before a last axis of columns, as a design has."""
    shape = entry.data.y.shape
    is_plain = entry.labels.series is None and entry.labels.dims is None
    return is_plain and len(shape) > 1 and shape[-1] != length == shape[-2]


def _covariate(what: str, entry: Observations, lead: Observations) -> np.ndarray:
    """An entry's values, with their rows and series in the order of the leading array's."""
    values = entry.data.y
    length = lead.data.y.shape[-1]
    if values.shape[-1] != length:
        raise ValueError(
            f"{what} has {values.shape[-1]} observations, and another array has {length}; lay out "
            "each as for fit, with the observations on the same axis."
        )
    values = aligned_rows(what, values, entry.row_order, lead.row_order, values.ndim - 1)
    if values.ndim == 2:
        values = aligned(f"the series of {what}", values, entry.labels.series, lead.labels.series)
    return values[..., None]


def _matrix(what: str, value: object, lead: Observations) -> np.ndarray:
    """A matrix's values, with their rows in the order of the leading array's."""
    table = read(what, value, ragged=True)
    row_axis = table.values.ndim - 2
    return aligned_rows(what, table.values, table.labels_on(row_axis), lead.row_order, row_axis)


def _observed(
    what: str,
    value: object,
    axis: int | str,
    given: RowArguments,
    others: list[Observations],
    frame: Frame | None = None,
) -> Observations:
    is_vector = not isinstance(axis, str) and getattr(value, "ndim", None) == 1
    table, number = read_with_axis(what, value, -1 if is_vector else axis, ragged=axis == -1)
    if table.values.ndim == 0:
        raise ValueError(f"{what} is one number; give an array with a value for each observation.")
    given = given.with_labels_of(value, table.values.shape)
    return observe(
        table, number, given, other_rows=[entry.row_order for entry in others], frame=frame
    )


def read_named_series(
    data: object, axis: int | str, given: RowArguments, frame: Frame | None = None
) -> NamedSeries:
    """In a dict, the array that has the most series leads: results take their labels from it.

    `frame` is one that the dict was taken from.
    """
    if not isinstance(data, Mapping):
        seen = _observed("data", data, axis, given, [])
        return NamedSeries(seen, (Entry(None, None, _is_whole(data)),))
    if not data:
        raise ValueError("data is an empty dict; give it an array for each variable.")
    what = {name: f"data[{name!r}]" for name in data}
    arrays = [value for value in data.values() if named_axes.is_named(value)]
    widest = max(arrays, key=lambda array: array.ndim, default=None)
    data = {name: named_axes.laid_out_as(what[name], data[name], widest) for name in data}
    each = {name: _observed(what[name], data[name], axis, RowArguments(), []) for name in data}
    length = min(each.values(), key=lambda entry: entry.data.y.ndim).data.y.shape[-1]
    if len({entry.data.y.ndim for entry in each.values()}) == 1:
        length = max(entry.data.y.shape[-1] for entry in each.values())
    matrices = [name for name, entry in each.items() if axis == -1 and _is_matrix(entry, length)]

    def precedence(name: Hashable) -> tuple[int, bool]:
        return each[name].data.y.size, each[name].labels.series is not None

    first = max((name for name in data if name not in matrices), key=precedence)
    others = [name for name in data if name != first]
    vectors = [each[name] for name in others if name not in matrices]
    lead = _observed(what[first], data[first], axis, given, vectors, frame)
    covariates = {}
    entries = [Entry(first, None, _is_whole(data[first]))]
    for k, name in enumerate(others, start=1):
        entry = each[name]
        table = (
            _matrix(what[name], data[name], lead)
            if name in matrices
            else _covariate(what[name], entry, lead)
        )
        covariates[str(k)] = table
        columns = table.shape[-1] if name in matrices else None
        entries.append(Entry(name, columns, _is_whole(data[name])))
    return NamedSeries(
        lead._replace(data=lead.data._replace(covariates=covariates)), tuple(entries)
    )
