"""xarray's arrays, whose axes are matched by name. xarray is needed only by those who pass one."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from twint_jax.fitting.inputs.frames import is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Dim: TypeAlias = tuple[Hashable, AxisLabels]  # an axis's name and labels


class Coordinate(NamedTuple):
    """One that is not the labels of an axis, such as each station's height."""

    name: Hashable
    dims: tuple[Hashable, ...]
    values: np.ndarray | pd.Index  # an index if it has one axis, which keeps a time zone

    def taken(self, dim: Hashable, places: np.ndarray) -> Coordinate:
        if dim not in self.dims:
            return self
        return self._replace(values=self.values.take(places, axis=self.dims.index(dim)))


def is_named(value: object) -> TypeGuard[xr.DataArray]:
    return is_instance(value, "xarray", "DataArray")


def dims_of(array: xr.DataArray) -> tuple[Dim, ...]:
    return tuple((name, array.indexes.get(name)) for name in array.dims)


def axis_number(data: object, axis: str) -> int:
    if not is_named(data):
        raise TypeError(f"axis must be an integer, not {axis!r}; only a DataArray's have names.")
    names = list(data.dims)
    if axis not in names:
        raise ValueError(f"axis={axis!r} is not among the data's dimensions, {names}.")
    return names.index(axis)


def with_another_axis_last(data: object, axis: str) -> object:
    """So that the last of a multivariate array's other axes holds its coordinates."""
    axis_number(data, axis)
    others = [name for name in data.dims if name != axis]  # type: ignore[attr-defined]
    return data.transpose(*others[:-1], axis, *others[-1:])  # type: ignore[attr-defined]


def _as_index(vector: xr.DataArray) -> pd.Index:
    """An array's values, with any time zone or categories, which NumPy would lose."""
    return vector.variable.to_index().to_flat_index().rename(vector.name)


def as_key(array: xr.DataArray) -> object:
    """An array as pandas labels, which sort rows into groups."""
    if array.ndim != 1:
        return array
    ((_, labels),) = dims_of(array)
    return _as_index(array) if labels is None else _as_index(array).to_series(labels)


def other_coordinates(array: xr.DataArray) -> tuple[Coordinate, ...]:
    of_axes = {name for _, labels in dims_of(array) if labels is not None for name in labels.names}
    return tuple(
        Coordinate(name, values.dims, _as_index(values) if values.ndim == 1 else values.to_numpy())
        for name, values in array.coords.items()
        if name not in of_axes and name not in array.dims
    )


def _are_positions(names: Iterable[Hashable]) -> bool:
    """Whether some are xarray's own "dim_0", "dim_1", ..., which the user did not choose."""
    return any(isinstance(name, str) and re.fullmatch(r"dim_\d+", name) for name in names)


def goes_by_name(value: object, dims: Sequence[Dim]) -> TypeGuard[xr.DataArray]:
    """Whether it is a DataArray whose axes are to be matched to these by their names."""
    return is_named(value) and not _are_positions([*value.dims, *(name for name, _ in dims)])


def lies_along(value: object, dims: Sequence[Dim], own_rank: int = 0) -> TypeGuard[xr.DataArray]:
    """Whether it is a DataArray whose axes are among these, but for `own_rank` of them."""
    if not goes_by_name(value, dims):
        return False
    return len(set(value.dims) - {name for name, _ in dims}) <= own_rank


def conformed(
    what: str, array: xr.DataArray, dims: Sequence[Dim], own_rank: int = 0
) -> tuple[np.ndarray, tuple[Dim, ...]]:
    """An array's values along `dims`, with length 1 on any that it lacks; and its other axes."""
    names = [name for name, _ in dims]
    extra_dims = tuple(dim for dim in dims_of(array) if dim[0] not in names)
    if len(extra_dims) > own_rank:
        raise ValueError(
            f"{what} has the dimensions {list(array.dims)}, and the data have {names}; rename or "
            "drop the others."
        )
    absent = [name for name in names if name not in array.dims]
    values = array.expand_dims(absent).transpose(*names, ...).to_numpy()
    for axis, (name, labels) in enumerate(dims):
        values = aligned(what, values, array.indexes.get(name), labels, axis)
    return values, extra_dims


def for_each_series(
    what: str, array: xr.DataArray, batch: Sequence[Dim], own_rank: int
) -> tuple[np.ndarray, tuple[Dim, ...]]:
    """`conformed`, for what is given after a fit, whose `batch` may have had no names or labels.

    An axis that does not have the name of one of the batch's is known by that one's labels; and
    failing that, by its place before the array's own axes.
    """
    unknown = [name for name in array.dims if name not in dict(batch) or _are_positions([name])]
    dims = []
    for place, (name, labels) in enumerate(batch):
        if name not in array.dims or name in unknown:
            with_labels = [own for own in unknown if _holds(array.indexes.get(own), labels)]
            is_due = len(unknown) - own_rank >= len(batch) - place
            found = with_labels + unknown * is_due if len(unknown) > own_rank else []
            name = found[0] if found else ("absent", place)
            unknown = [own for own in unknown if own != name]
        dims.append((name, labels))
    values, own_dims = conformed(what, array, dims, own_rank)
    is_shared = not any(name in array.dims for name, _ in dims)
    return values[(0,) * len(dims)] if is_shared else values, own_dims


def _holds(labels: AxisLabels, wanted: AxisLabels) -> bool:
    if labels is None or wanted is None or labels.nlevels != wanted.nlevels:
        return False
    return bool(wanted.isin(labels).all())


def laid_out_as(what: str, value: object, lead: object) -> object:
    """A DataArray that has several of another's axes, on all of them and in its order of labels."""
    if not (is_named(lead) and lies_along(value, dims_of(lead)) and value.ndim > 1):
        return value
    values, _ = conformed(what, value, dims_of(lead))
    if any(size not in (1, whole) for size, whole in zip(values.shape, lead.shape)):
        raise ValueError(f"{what} has the sizes {dict(value.sizes)}, not {dict(lead.sizes)}.")
    return lead.copy(deep=False, data=np.broadcast_to(values, lead.shape))


def wrapped(
    values: np.ndarray, dims: Sequence[Dim], name: str | None, coordinates: Sequence[Coordinate]
) -> xr.DataArray:
    """The values as a DataArray, with each of the `coordinates` whose axes it has."""
    import xarray as xr

    array = xr.DataArray(values, dims=[dim for dim, _ in dims], name=name)
    for dim, labels in dims:
        if labels is not None and labels.nlevels > 1:
            unnamed = [level or f"{dim}_{k}" for k, level in enumerate(labels.names)]
            levels = xr.Coordinates.from_pandas_multiindex(labels.set_names(unnamed), dim)
            array = array.assign_coords(levels)
        elif labels is not None:
            array = array.assign_coords({dim: labels.rename(dim)})
    for coordinate in coordinates:
        fits = coordinate.values.shape == tuple(array.sizes.get(dim) for dim in coordinate.dims)
        if fits and coordinate.name not in (*array.dims, *array.coords):
            array = array.assign_coords({coordinate.name: (coordinate.dims, coordinate.values)})
    return array
