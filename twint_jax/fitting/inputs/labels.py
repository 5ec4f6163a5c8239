"""The one rule for matching inputs: real labels match by label, and none go by position.

Labels are a pandas index, or the column names of any frame or dict. An array or a list has none,
and nor have the rows of a Polars frame or of a dict of arrays. pandas' default 0, 1, 2, ... counts
as labels where it holds all that are wanted, and otherwise as none.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from twint_jax.fitting.inputs import spelling

if TYPE_CHECKING:
    import pandas as pd

AxisLabels: TypeAlias = "pd.Index | None"
# Plain names need no pandas, which takes a quarter of a second to load.
ElementLabels: TypeAlias = "AxisLabels | tuple[str, ...]"
# In a list of series, each has its own.
RowLabels: TypeAlias = "AxisLabels | list[AxisLabels]"


def as_index(labels: ElementLabels) -> AxisLabels:
    if not isinstance(labels, tuple):
        return labels
    import pandas as pd

    return pd.Index(list(labels))


def is_default(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _places(given: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Where each wanted label is, if each is there once."""
    if not given.is_unique or given.nlevels != wanted.nlevels:
        return None
    places = given.get_indexer(wanted)
    if np.any(places < 0) and spelling.may_be_text(given):
        by_look = {spelling.tidied(label): place for place, label in enumerate(given)}
        absent = np.flatnonzero(places < 0)
        places[absent] = [by_look.get(spelling.tidied(label), -1) for label in wanted[absent]]
    return places if np.all(places >= 0) else None


def positions(what: str, given: AxisLabels, wanted: AxisLabels) -> np.ndarray | None:
    """Where each of the `wanted` labels is among an input's `own`; None to go by position."""
    if given is None or wanted is None or given.equals(wanted):
        return None
    places = _places(given, wanted)
    if places is None:
        if is_default(given) or is_default(wanted):
            return None
        absent = wanted[~wanted.isin(given)].unique() if given.nlevels == wanted.nlevels else wanted
        cause = f"it lacks {list(absent[:5])}" if len(absent) else "it repeats some"
        raise ValueError(
            f"The labels of {what} do not match the data's, since {cause}; reindex it, or pass a "
            "plain array to go by position."
        )
    if is_default(given) and len(given) == len(wanted) and not wanted.is_unique:
        raise ValueError(
            f"The data's labels repeat, and those of {what} are 0, 1, 2, ..., which could be meant "
            "as labels or as positions; give it the data's index, or pass a plain array."
        )
    return places


def aligned(
    what: str, values: np.ndarray, given: AxisLabels, wanted: ElementLabels, axis: int = 0
) -> np.ndarray:
    """`values`, whose `axis` has the labels `given`, in the order of `wanted`."""
    places = None if given is None else positions(what, given, as_index(wanted))
    return values if places is None else np.take(values, places, axis=axis)


def leading_labels(*candidates: RowLabels) -> RowLabels:
    """The labels that several inputs are matched to: the first that serve every series."""
    given = [labels for labels in candidates if labels is not None]
    shared = [labels for labels in given if not isinstance(labels, list)]
    return next(iter(shared + given), None)


def aligned_rows(
    what: str, values: np.ndarray, given: RowLabels, wanted: RowLabels, axis: int
) -> np.ndarray:
    """`aligned`, for values that may be a list of series. `wanted` is from `leading_labels`."""
    if given is None or given is wanted:
        return values
    if not isinstance(given, list):
        return aligned(what, values, given, wanted, axis)
    ordered = np.array(values)
    each_wanted = wanted if isinstance(wanted, list) else [wanted] * len(given)
    for k, (item, item_labels, item_wanted) in enumerate(zip(ordered, given, each_wanted)):
        places = positions(f"{what}[{k}]", item_labels, item_wanted)
        if places is not None:
            matched = item[places][: len(item)]
            item[:] = np.nan
            item[: len(matched)] = matched
    return ordered


def level_named(index: AxisLabels, name: str) -> pd.Series | None:
    """The level of an index that has this name, as a column on it; None if there is no such."""
    if index is None or name not in index.names:
        return None
    return index.get_level_values(name).to_series(index)
