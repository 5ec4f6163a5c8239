"""Labels that sort rows into groups or clusters, as integer codes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from twint_jax.fitting.inputs import named_axes, spelling
from twint_jax.fitting.inputs.frames import (
    as_frame,
    computed,
    is_instance,
    unlabelled_column,
    with_plain_categories,
)
from twint_jax.fitting.inputs.labels import AxisLabels, positions
from twint_jax.fitting.inputs.tables import Table

if TYPE_CHECKING:
    import pandas as pd

_SHORTEST_RUNS = 4  # rows, on average
_EXPECTED_GROUPS = 2**14  # or pandas makes room for one a row, and misses the cache


class Keys(NamedTuple):
    codes: Table  # each row's place among the labels; -1 for a row that is in no group
    labels: pd.Index


def _narrowed(codes: np.ndarray, count: int) -> np.ndarray:
    """The codes in the smallest type that holds them, since NumPy sorts 16 bits far faster."""
    return codes.astype(np.min_scalar_type(-count - 1), copy=False)


def _of_groupby(grouped: Any, index: AxisLabels) -> Keys:
    import pandas as pd

    sizes = grouped.size()
    if isinstance(sizes, pd.DataFrame):  # it was made with as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    labels = sizes.index[sizes.to_numpy() > 0]
    numbers = grouped.ngroup().to_numpy(np.intp, na_value=-1)
    # Unobserved categories may have taken up numbers, so those that are used are counted again.
    is_used = np.bincount(numbers + 1)[1:] > 0
    renumbered = _narrowed(np.append(np.cumsum(is_used) - 1, -1), len(labels))
    return Keys(Table(renumbered[numbers], index), labels)


def _in_order_of_labels(grouped: Any, keys: Keys) -> Keys:
    """pandas 2 may number the groups of several keys in one order, and list them in another."""
    import pandas as pd

    codes, labels = keys
    members = {key: rows for key, rows in grouped.indices.items() if len(rows)}
    numbers = codes.values[[rows[0] for rows in members.values()]]
    named = pd.MultiIndex.from_tuples(list(members), names=labels.names)
    places = np.full(len(labels) + 1, -1, codes.values.dtype)
    places[numbers] = labels.get_indexer(named)
    return Keys(Table(places[codes.values], codes.index), labels)


def run_starts(values: np.ndarray) -> np.ndarray | None:
    """Where each run of equal values starts; or None if the runs are too short to be of use."""
    changes = values[1:] != values[:-1]
    if _SHORTEST_RUNS * np.count_nonzero(changes) >= len(values):
        return None
    return np.append(0, np.flatnonzero(changes) + 1)


def cycle_length(values: np.ndarray) -> int | None:
    """The rows after which values repeat, as in a balanced panel sorted by date; else None."""
    is_first_again = values[1:] == values[:1]
    if not is_first_again.any():
        return None
    length = int(np.argmax(is_first_again)) + 1
    repeats = len(values) % length == 0 and np.array_equal(values[length:], values[:-length])
    return length if repeats else None


def _looked_up(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the sorted labels."""
    import pandas as pd

    found, labels = pd.factorize(column, size_hint=_EXPECTED_GROUPS)
    places, labels = pd.factorize(labels, sort=True)
    return _narrowed(np.append(places, -1), len(labels))[found], labels


def _of_one_key(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `_looked_up`. A sorted table needs only each run's first row, or its first cycle."""
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        return _looked_up(column)
    starts = run_starts(column.to_numpy())
    if starts is not None:
        codes, labels = _looked_up(column.iloc[starts])
        return np.repeat(codes, np.diff(starts, append=len(column))), labels
    cycle = cycle_length(column.to_numpy())
    if cycle is not None:
        codes, labels = _looked_up(column.iloc[:cycle])
        return np.tile(codes, len(column) // cycle), labels
    return _looked_up(column)


def _in_one_spelling(keys: Keys) -> Keys:
    """The keys, with the groups merged whose labels look the same."""
    import pandas as pd

    codes, labels = keys
    levels = [labels.get_level_values(k).to_series() for k in range(labels.nlevels)]
    if not any(map(spelling.respellings, levels)):
        return keys
    frame = pd.DataFrame(
        {k: spelling.column_in_one_spelling(level).array for k, level in enumerate(levels)}
    )
    places, merged = _of_groupby(frame.groupby(list(frame), observed=True, dropna=False), None)
    renumbered = np.append(places.values, [-1])[codes.values]
    return Keys(Table(renumbered, codes.index), merged.set_names(labels.names))


def is_groupby(data: object) -> bool:
    kinds = ("SeriesGroupBy", "DataFrameGroupBy")
    return any(is_instance(data, "pandas.api.typing", kind) for kind in kinds)


def split_groupby(grouped: Any) -> tuple[pd.Series | pd.DataFrame, Keys]:
    """The selected columns of a pandas GroupBy, in their own order of rows, and its keys."""
    values = grouped.shift(0)
    keys = _of_groupby(grouped, values.index)
    may_differ = keys.labels.nlevels > 1 and len(keys.labels) > 0 and not grouped.observed
    return values, _in_one_spelling(_in_order_of_labels(grouped, keys) if may_differ else keys)


def _key_columns(what: str, keys: Any) -> tuple[list[pd.Series], AxisLabels]:
    """Each key's values in one order of rows, and the labels of those rows."""
    import pandas as pd

    if isinstance(keys, pd.MultiIndex):
        levels = (keys.get_level_values(k) for k in range(keys.nlevels))
        return [pd.Series(level) for level in levels], None
    keys = computed(keys)
    frame = as_frame(what, keys)
    if frame is not None:
        return [frame.column_at(k) for k in range(len(frame.names))], frame.index
    is_several = isinstance(keys, list) and keys and not isinstance(keys[0], tuple)
    listed = keys if is_several and pd.api.types.is_list_like(keys[0]) else [keys]
    listed = [named_axes.as_key(key) if named_axes.is_named(key) else key for key in listed]
    index = next((key.index for key in listed if isinstance(key, pd.Series)), None)
    columns = []
    for key in listed:
        if not pd.api.types.is_list_like(key) or getattr(key, "ndim", 1) != 1:
            raise TypeError(f"{what} must have one label for each row, not be {key!r:.60}.")
        if isinstance(key, pd.Series):
            places = positions(what, key.index, index)
            columns.append(key if places is None else key.iloc[places])
        elif (column := unlabelled_column(key)) is not None:
            columns.append(column)
        else:
            is_foreign = hasattr(key, "__array__") and not hasattr(key, "isna")
            values = np.asarray(key) if is_foreign else key
            columns.append(pd.Series(values, name=getattr(key, "name", None), copy=False))
    if len(set(map(len, columns))) > 1:
        raise ValueError(f"The keys in {what} differ in length; give each a label for every row.")
    return columns, index


def read_keys(what: str, keys: object) -> Keys:
    """One label for each row, or a list or a frame of several such. The groups come sorted."""
    if isinstance(keys, Keys):
        return keys
    import pandas as pd

    columns, index = _key_columns(what, keys)
    columns = list(map(with_plain_categories, columns))
    if len(columns) == 1:
        numbers, labels = _of_one_key(columns[0])
        codes = Table(numbers, index)
    else:
        frame = pd.DataFrame({k: column.array for k, column in enumerate(columns)})
        codes, labels = _of_groupby(frame.groupby(list(frame), observed=True), index)
    unlabelled = np.flatnonzero(codes.values < 0)
    if unlabelled.size:
        first = unlabelled[0] if index is None else index[unlabelled[0]]
        raise ValueError(
            f"{what} is missing in {unlabelled.size} rows, such as row {first}; drop those rows, "
            "or give them a label of their own."
        )
    return _in_one_spelling(Keys(codes, labels.set_names([column.name for column in columns])))
