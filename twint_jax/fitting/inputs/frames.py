"""One view of pandas' frames, of those that narwhals reads, and of dicts of columns.

A column is converted only when it is asked for, so one that is not used has no effect. pandas and
narwhals are imported only once there is something for them to read.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd

# The libraries whose objects are read without narwhals.
_READ_DIRECTLY = frozenset(["builtins", "jax", "jaxlib", "numpy", "pandas", "twint_jax", "xarray"])


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that does not import the module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


@dataclass(frozen=True)
class Frame:
    """Named columns of one length. `index` is None if the rows came without labels."""

    names: pd.Index
    length: int
    index: pd.Index | None
    column_at: Callable[[int], pd.Series]

    def select(self, positions: Sequence[int] | np.ndarray) -> Frame:
        """These columns alone, in this order."""
        return Frame(
            self.names[positions], self.length, self.index, lambda k: self.column_at(positions[k])
        )


def _in_pandas(column: nw.Series) -> pd.Series:
    """narwhals' own conversion would need Arrow, which Polars does not bring."""
    import narwhals as nw
    import pandas as pd

    if isinstance(column.dtype, nw.Enum):
        levels = list(column.dtype.categories)
        return pd.Series(pd.Categorical(column.to_list(), levels), name=column.name)
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), name=column.name, dtype=object)
    series = pd.Series(column.to_numpy(), name=column.name)
    zone = getattr(column.dtype, "time_zone", None)  # NumPy has the times in UTC, and no zone
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def with_plain_categories(column: pd.Series) -> pd.Series:
    """An Arrow dictionary, which is how Parquet holds categories, as pandas' own categories."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not is_instance(arrow_type, "pyarrow", "DictionaryType"):
        return column
    plain = sys.modules["pyarrow"].array(column.array).to_pandas()
    return plain.set_axis(column.index).rename(column.name)


def _of_other_library(data: object) -> object:
    """A narwhals frame or series if that is what `data` is, and else `data`."""
    if type(data).__module__.partition(".")[0] in _READ_DIRECTLY:
        return data
    import narwhals as nw

    return nw.from_native(data, pass_through=True, allow_series=True)  # type: ignore[call-overload]


def computed(data: Any) -> Any:
    """Any lazy frame as its library computes it: dask's as pandas', and Polars' as an eager one."""
    # narwhals has no lazy series, and is moving its reading of dask's frames to a plugin.
    if any(is_instance(data, "dask.dataframe", kind) for kind in ("DataFrame", "Series")):
        return data.compute()
    known: Any = _of_other_library(data)
    return known.collect().to_native() if is_instance(known, "narwhals", "LazyFrame") else data


def unlabelled_column(data: object) -> pd.Series | None:
    """A column of another library, such as Polars, in pandas; or None for anything else."""
    known: Any = _of_other_library(data)
    is_column = is_instance(known, "narwhals", "Series") and not is_instance(
        data, "pandas", "Series"
    )
    return _in_pandas(known) if is_column else None


def _from_pandas(frame: pd.DataFrame, labelled: bool) -> Frame:
    def column_at(position: int) -> pd.Series:
        column = frame.iloc[:, position]
        if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
            return column.astype(column.dtype.newbyteorder("="))  # pandas cannot index the other
        return with_plain_categories(column)

    return Frame(frame.columns, len(frame), frame.index if labelled else None, column_at)


def _for_pandas(column: Any) -> Any:
    """A dict's value in a form that pandas reads, and with no labels that it did not have."""
    if (foreign := unlabelled_column(column)) is not None:
        return foreign.array
    if isinstance(column, jax.Array):
        return np.asarray(column)
    return column


def _from_dict(what: str, given: Mapping[Hashable, object], ragged: bool) -> Frame:
    import pandas as pd

    columns = {name: _for_pandas(column) for name, column in given.items()}
    labelled = any(isinstance(column, pd.Series | Mapping) for column in columns.values())
    is_list = [isinstance(c, Sized) and pd.api.types.is_list_like(c) for c in columns.values()]
    if ragged and not labelled and all(is_list):
        columns = {name: pd.Series(column) for name, column in columns.items()}
    one_row = not any(map(pd.api.types.is_list_like, columns.values()))
    try:
        return _from_pandas(pd.DataFrame(columns, index=[0] if one_row else None), labelled)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{what} is a dict that pandas.DataFrame cannot read ({error}); give each column the "
            "same rows, or one value for all of them."
        ) from None


def as_frame(what: str, data: Any, ragged: bool = False) -> Frame | None:
    """`data` as a frame, or None if it is some other kind of thing.

    A dict means what `pandas.DataFrame` takes it to mean, and scalars alone are one row. With
    `ragged` its columns are separate series, so shorter ones are padded.
    """
    data = computed(data)
    if isinstance(data, Frame):
        return data
    if is_instance(data, "pandas", "DataFrame"):
        return _from_pandas(data, labelled=True)
    if isinstance(data, Mapping):
        return _from_dict(what, data, ragged)
    known: Any = _of_other_library(data)
    if not is_instance(known, "narwhals", "DataFrame"):
        return None
    import pandas as pd

    return Frame(pd.Index(known.columns), len(known), None, lambda k: _in_pandas(known[:, int(k)]))
