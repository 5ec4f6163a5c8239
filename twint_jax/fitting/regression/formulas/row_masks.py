"""Taking rows out of what a transform is given or gives, and putting the gaps back.

That may be a series, a frame, an array or a dict of those, inside formulaic's `FactorValues`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

Rows: TypeAlias = pd.Series | pd.DataFrame | np.ndarray

_ROUNDING = 1e-6  # of a column's size; a mean of values far from 0 loses many digits


def unwrapped(values: object) -> object:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _map(function: Callable[[Rows], Rows], values: object) -> object:
    if isinstance(values, FactorValues):
        mapped = _map(function, values.__wrapped__)
        return FactorValues(mapped, metadata=values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {field: _map(function, part) for field, part in values.items()}
    return function(values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values))


def missing(values: object) -> np.ndarray:
    """Which rows have a missing value in any column."""
    values = unwrapped(values)
    if isinstance(values, dict):
        return np.any([missing(part) for part in values.values()], axis=0)
    gaps = np.asarray(pd.isna(values))
    return np.asarray(gaps.any(axis=tuple(range(1, gaps.ndim))))


def are_alike(one: object, other: object) -> bool:
    """Whether two values of one factor are the same, but for rounding."""
    one, other = unwrapped(one), unwrapped(other)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(are_alike(one[k], other[k]) for k in one)
    if isinstance(one, pd.Series) and isinstance(other, pd.Series):
        return bool(one.astype(object).equals(other.astype(object).set_axis(one.index)))
    first, second = np.asarray(one), np.asarray(other)
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=_ROUNDING * size, equal_nan=True)


def take(values: object, rows: np.ndarray | slice) -> object:
    """Some of the rows: those of a mask, of a list of positions, or of a slice."""
    return _map(
        lambda part: part[rows] if isinstance(part, np.ndarray) else part.iloc[rows], values
    )


def labelled(values: object, index: pd.Index) -> object:
    """The value, with these labels on its rows if it is a series or a frame."""
    return _map(lambda part: part if isinstance(part, np.ndarray) else part.set_axis(index), values)


def spread(values: object, rows: np.ndarray) -> object:
    """The inverse of `take` with a mask, with missing values in the other rows."""
    places = np.flatnonzero(rows)

    def with_gaps(part: Rows) -> Rows:
        if isinstance(part, np.ndarray):
            dtype = float if part.dtype.kind in "biuf" else object
            whole = np.full((len(rows), *part.shape[1:]), np.nan, dtype)
            whole[rows] = part
            return whole
        return part.set_axis(places).reindex(range(len(rows)))

    return _map(with_gaps, values)
