"""xarray's arrays, whose axes are matched by name. xarray is needed only by those who pass one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from twint_jax.fitting.inputs.frames import is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, aligned

if TYPE_CHECKING:
    import xarray as xr

Dim: TypeAlias = tuple[Hashable, AxisLabels]  # an axis's name and labels


def is_named(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def dims_of(array: xr.DataArray) -> tuple[Dim, ...]:
    return tuple((name, array.indexes.get(name)) for name in array.dims)


def axis_number(data: object, axis: str) -> int:
    if not is_named(data):
        raise TypeError(f"axis must be an integer, not {axis!r}; only a DataArray's have names.")
    names = list(data.dims)  # type: ignore[attr-defined]
    if axis not in names:
        raise ValueError(f"axis={axis!r} is not among the data's dimensions, {names}.")
    return names.index(axis)


def with_another_axis_last(data: object, axis: str) -> object:
    """So that the last of a multivariate array's other axes holds its coordinates."""
    axis_number(data, axis)
    others = [name for name in data.dims if name != axis]  # type: ignore[attr-defined]
    return data.transpose(*others[:-1], axis, *others[-1:])  # type: ignore[attr-defined]


def coordinate_reader(data: object) -> Callable[[str], object | None]:
    """What a name in a row-wise argument means for data that are not a frame."""
    return data.coords.get if is_named(data) else lambda name: None  # type: ignore[attr-defined]


def conformed(
    what: str, array: xr.DataArray, dims: Sequence[Dim], own_rank: int = 0
) -> tuple[np.ndarray, tuple[Dim, ...]]:
    """Its values along `dims`, with length 1 on any that it lacks; and its own axes, put last."""
    names = [name for name, _ in dims]
    own = tuple(dim for dim in dims_of(array) if dim[0] not in names)
    if len(own) > own_rank:
        raise ValueError(
            f"{what} has the dimensions {list(array.dims)}, and the data have {names}; rename or "
            "drop the others."
        )
    absent = [name for name in names if name not in array.dims]
    values = array.expand_dims(absent).transpose(*names, ...).to_numpy()
    for axis, (name, labels) in enumerate(dims):
        values = aligned(what, values, array.indexes.get(name), labels, axis)
    return values, own


def wrapped(values: np.ndarray, dims: Sequence[Dim], name: str | None) -> xr.DataArray:
    import xarray as xr

    array = xr.DataArray(values, dims=[dim for dim, _ in dims], name=name)
    for dim, labels in dims:
        if labels is not None and labels.nlevels > 1:
            unnamed = [own or f"{dim}_{k}" for k, own in enumerate(labels.names)]
            levels = xr.Coordinates.from_pandas_multiindex(labels.set_names(unnamed), dim)
            array = array.assign_coords(levels)
        elif labels is not None:
            array = array.assign_coords({dim: labels.rename(dim)})
    return array
