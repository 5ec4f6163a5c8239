"""The order of rows in time, for whatever depends on it.

GARCH, windows, HAC errors, lags in a formula and a function that reads neighbouring rows all take
the rows oldest first. Dates are looked for in the rows' labels, and then in a frame's columns. Rows
that have none are taken as they come.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.dates import ranks_in_time
from twint_jax.fitting.inputs.frames import Frame
from twint_jax.fitting.inputs.labels import AxisLabels, RowLabels
from twint_jax.fitting.inputs.parts import Parts

if TYPE_CHECKING:
    import pandas as pd

# A column may hold any dates, such as birthdays. It dates the rows if so few steps turn back.
_MOST_TURNS_IN_A_COLUMN = 0.1


class Timeline(NamedTuple):
    """What one reading of some dates makes of a table's rows."""

    ranks: np.ndarray | None = None  # each row's place in time, or -1
    order: np.ndarray | None = None  # the rows, group by group and oldest first, unless they are so
    turns: float = 0.0  # the share of the steps between rows that go against their group's others
    doubt: str = ""  # why that order cannot be relied on

    def checked_order(self) -> np.ndarray | None:
        if self.doubt:
            raise ValueError(
                f"The order of the rows matters here, and it is not clear. {self.doubt}"
            )
        return self.order


def _timeline(ranks: np.ndarray, groups: Parts | None, is_of_index: bool) -> Timeline | None:
    """None if time stands still within each group."""
    import pandas as pd

    places = np.arange(len(ranks))
    groups = groups or Parts.whole(len(ranks))
    rows = places if groups.order is None else groups.order
    edges = np.union1d(groups.starts, groups.starts + groups.lengths)
    group = np.searchsorted(edges, places, side="right")
    times = ranks[rows]
    is_dated = times >= 0
    if not is_dated.all():  # a row with no date stays beside its neighbour
        times = pd.Series(times).where(is_dated).groupby(group).ffill().bfill().to_numpy()
    steps = np.diff(times) * (np.diff(group) == 0)
    forward, back = (np.bincount(group[1:], steps * way > 0, len(edges) + 1) for way in (1, -1))
    if not back.any():
        return Timeline(ranks) if forward.any() else None

    # Rows of one date keep their order, or in a group that runs backwards, its reverse.
    onwards = np.where((back > forward)[group], -places, places)
    by_date = np.lexsort((onwards, times, group))
    turns = np.minimum(forward, back).sum() / (forward + back).sum()
    dated = by_date[is_dated[by_date]]
    repeats = np.any((np.diff(times[dated]) == 0) & (np.diff(group[dated]) == 0))
    if not (turns and repeats):
        return Timeline(ranks, rows[by_date], turns)
    if not is_of_index:  # several series, one after another, which must not be interleaved
        return Timeline(ranks, rows[np.lexsort((onwards, group))], turns)
    doubt = (
        "The dates repeat and are not sorted. If several series share the table, pass by=; and "
        "otherwise sort the rows, as with sort_index()."
    )
    return Timeline(ranks, rows[by_date], turns, doubt)


def _of_labels(
    what: str, labels: pd.Index, groups: Parts | None, is_of_index: bool
) -> Timeline | None:
    """Text such as 01/02/2024 has two readings. One that has the rows sorted is taken."""
    every = (_timeline(ranks, groups, is_of_index) for ranks in ranks_in_time(labels))
    most_turns = 1 if is_of_index else _MOST_TURNS_IN_A_COLUMN
    readings = [line for line in every if line is not None and line.turns <= most_turns]
    if not readings:
        return None
    first, *others = [line for line in readings if not line.turns] or readings
    if all(np.array_equal(first.order, other.order) for other in others):  # type: ignore[arg-type]
        return first
    return first._replace(
        doubt=f"The dates in {what}, such as {labels.dropna()[0]!r}, are ambiguous, since they do "
        "not show whether the day, the month or the year comes first. Convert them, as with "
        'pandas.to_datetime(..., format="%d/%m/%Y").'
    )


def _likeliest(candidates: list[Timeline | None]) -> Timeline | None:
    """Dates by which the rows are in order already settle the matter."""
    lines = [line for line in candidates if line is not None]
    return min(lines, key=lambda line: line.order is not None or bool(line.doubt), default=None)


def timeline_of(index: AxisLabels, frame: Frame | None, groups: Parts | None) -> Timeline:
    """That of a table whose rows have these labels, and came from this frame."""
    levels = [] if index is None else map(index.get_level_values, range(index.nlevels))
    found = _likeliest([_of_labels("the index", level, groups, True) for level in levels])
    if found is None and frame is not None:
        import pandas as pd

        columns = (
            pd.Index(frame.column_at(k), tupleize_cols=False) for k in range(len(frame.names))
        )
        named = zip(frame.names, columns)
        found = _likeliest([_of_labels(f"column {n!r}", c, groups, False) for n, c in named])
    return found or Timeline()


def _of_one_series(index: AxisLabels, groups: Parts | None, length: int) -> Timeline:
    """One that is shorter than the rest is judged as a whole, and its padding stays last."""
    if index is None or len(index) == length:
        return timeline_of(index, None, groups)
    line = timeline_of(index, None, None)
    if line.order is None:
        return line
    return line._replace(order=np.append(line.order, np.arange(len(index), length)))


def timeline_of_series(
    labels: RowLabels, frame: Frame | None, groups: Parts | None, length: int
) -> Timeline:
    """`timeline_of`, where each of a list of series may have its own dates and order."""
    if not isinstance(labels, list):
        return timeline_of(labels, frame, groups)
    lines = [_of_one_series(index, groups, length) for index in labels]
    doubt = max(line.doubt for line in lines)
    if all(line.order is None for line in lines):
        return Timeline(doubt=doubt)
    as_they_come = np.arange(length) if groups is None or groups.order is None else groups.order
    orders = np.stack([as_they_come if line.order is None else line.order for line in lines])
    is_shared = np.all(orders == orders[0]) and all(
        index is not None and len(index) == length for index in labels
    )
    return Timeline(
        None, orders[0] if is_shared else orders, max(line.turns for line in lines), doubt
    )


def for_parts(timeline: Timeline) -> np.ndarray | None:
    """The order for groups or windows, which all series share."""
    order = timeline.checked_order()
    if order is not None and order.ndim > 1:
        raise ValueError(
            "The series differ in the order of their dates, and must share groups or windows; sort "
            "each, as with sort_index(), or put them in one frame."
        )
    return order
