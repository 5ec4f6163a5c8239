"""Taking rows out of what a transform is given or gives, and putting the gaps back.

That may be a series, a frame, an array or a dict of those, inside formulaic's `FactorValues`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

Rows: TypeAlias = pd.Series | pd.DataFrame | np.ndarray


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


def take(values: object, rows: np.ndarray) -> object:
    """The rows where the mask `rows` is true."""
    return _map(lambda part: part[rows], values)


def spread(values: object, rows: np.ndarray) -> object:
    """The inverse of `take`, with missing values in the other rows."""
    places = np.flatnonzero(rows)

    def with_gaps(part: Rows) -> Rows:
        if isinstance(part, np.ndarray):
            dtype = float if part.dtype.kind in "biuf" else object
            whole = np.full((len(rows), *part.shape[1:]), np.nan, dtype)
            whole[rows] = part
            return whole
        return part.set_axis(places).reindex(range(len(rows)))

    return _map(with_gaps, values)
