"""Labels that sort rows into groups or clusters, as integer codes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.frames import as_frame, from_polars, is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, positions
from twint_jax.fitting.inputs.tables import Table

if TYPE_CHECKING:
    import pandas as pd


class Keys(NamedTuple):
    codes: Table  # each row's place among the labels; NaN for a row that is in no group
    labels: pd.Index


def _of_groupby(grouped: Any, index: AxisLabels) -> Keys:
    import pandas as pd

    sizes = grouped.size()
    if isinstance(sizes, pd.DataFrame):  # it was made with as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    numbers = grouped.ngroup().to_numpy(float)
    # Unobserved categories may have taken up numbers, so those that are used are counted again.
    used = np.unique(numbers[~np.isnan(numbers)])
    codes = np.where(np.isnan(numbers), np.nan, np.searchsorted(used, numbers))
    return Keys(Table(codes, index), labels=sizes.index[sizes.to_numpy() > 0])


def is_groupby(data: object) -> bool:
    kinds = ("SeriesGroupBy", "DataFrameGroupBy")
    return any(is_instance(data, "pandas.api.typing", kind) for kind in kinds)


def split_groupby(grouped: Any) -> tuple[pd.Series | pd.DataFrame, Keys]:
    """The selected columns of a pandas GroupBy, in their own order of rows, and its keys."""
    values = grouped.shift(0)
    return values, _of_groupby(grouped, values.index)


def _key_columns(what: str, keys: Any) -> tuple[list[pd.Series], AxisLabels]:
    """Each key's values in one order of rows, and the labels of those rows."""
    import pandas as pd

    frame = as_frame(what, keys)
    if frame is not None:
        return [frame.column_at(k) for k in range(len(frame.names))], frame.index
    is_several = isinstance(keys, list) and keys and not isinstance(keys[0], tuple)
    listed = keys if is_several and pd.api.types.is_list_like(keys[0]) else [keys]
    index = next((key.index for key in listed if isinstance(key, pd.Series)), None)
    columns = []
    for key in listed:
        if not pd.api.types.is_list_like(key) or getattr(key, "ndim", 1) != 1:
            raise TypeError(f"{what} must have one label for each row, not be {key!r:.60}.")
        if isinstance(key, pd.Series):
            places = positions(what, key.index, index)
            columns.append(key if places is None else key.iloc[places])
        elif is_instance(key, "polars", "Series"):
            columns.append(from_polars(key))
        else:
            is_foreign = hasattr(key, "__array__") and not hasattr(key, "isna")
            values = np.asarray(key) if is_foreign else key
            columns.append(pd.Series(values, name=getattr(key, "name", None)))
    if len(set(map(len, columns))) > 1:
        raise ValueError(f"The keys in {what} differ in length; give each a label for every row.")
    return columns, index


def read_keys(what: str, keys: object) -> Keys:
    """One label for each row, or a list or a frame of several such. The groups come sorted."""
    if isinstance(keys, Keys):
        return keys
    import pandas as pd

    columns, index = _key_columns(what, keys)
    frame = pd.DataFrame({k: column.array for k, column in enumerate(columns)})
    unlabelled = np.flatnonzero(frame.isna().any(axis=1))
    if unlabelled.size:
        first = unlabelled[0] if index is None else index[unlabelled[0]]
        raise ValueError(
            f"{what} is missing in {unlabelled.size} rows, such as row {first}; drop those rows, "
            "or give them a label of their own."
        )
    codes, labels = _of_groupby(frame.groupby(list(frame), observed=True), index)
    return Keys(codes, labels.set_names([column.name for column in columns]))
