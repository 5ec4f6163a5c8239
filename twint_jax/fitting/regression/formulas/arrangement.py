"""Which rows a formula's code is shown together, and in what order.

Code that reads other rows, such as `lag(x)`, sees one group at a time, oldest first. Windows are
cut afterwards, so that a lag reaches back before its window. Nothing may then reach forwards: a
transform such as `center` learns from the first window alone, and other code is refused if it does.
"""

import contextlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from twint_jax.fitting.inputs.columns import Columns
from twint_jax.fitting.inputs.keys import read_keys
from twint_jax.fitting.inputs.parts import Parts, Split, into_groups, into_windows
from twint_jax.fitting.inputs.time_order import Timeline, timeline_of
from twint_jax.fitting.regression.formulas import row_masks
from twint_jax.fitting.regression.formulas.sides import Evaluated, Side


class Arrangement(NamedTuple):
    codes: np.ndarray | None = None  # of each row's group; None if there are no groups
    names: Sequence[Hashable] = ()  # of the groups' keys
    order: np.ndarray | None = None  # see `Timeline`
    learnt_from: np.ndarray | None = None  # the rows that transforms learn from, if not all

    def of_new_rows(self, side: Side, data: Columns) -> "Arrangement":
        """New rows are in groups if they have the keys, and are otherwise one series."""
        codes = None
        if self.codes is not None:
            keys = [None if name is None else data.as_argument(str(name)) for name in self.names]
            has_keys = data.frame.length and all(key is not None for key in keys)
            codes = (
                read_keys("by", keys).codes.values if has_keys else np.zeros(len(data.index), int)
            )
        return in_time_order(side, data, Arrangement(codes))

    def evaluated(self, side: Side, columns: dict[str, pd.Series], index: pd.Index) -> Evaluated:
        """The side's factors, in the table's own order of rows."""
        if self.learnt_from is not None:
            side.evaluate(columns, index, self.codes, self.learnt_from)
        in_order = side.evaluate(columns, index, self.codes, self.order)
        return in_order if self.order is None else in_order.taken(np.argsort(self.order))


def _groups(codes: np.ndarray | None) -> Split | None:
    return (
        None if codes is None else into_groups(codes, pd.RangeIndex(int(codes.max(initial=0)) + 1))
    )


def _timeline(data: Columns, groups: Split | None) -> Timeline:
    return timeline_of(data.frame.index, data.frame, groups and groups.parts)


def _depends_on_order(side: Side, data: Columns, codes: np.ndarray | None) -> bool:
    """Whether some factor would have other values if the rows were reversed, as a lag would."""
    columns = data.read(side.column_names)
    backwards = np.arange(data.frame.length)[::-1]
    try:
        as_given = side.evaluate(columns, data.index, codes).taken(backwards)
        return bool(as_given.differing_from(side.evaluate(columns, data.index, codes, backwards)))
    except ValueError:  # as from a rolling window that needs its dates in order
        return True


def in_time_order(side: Side, data: Columns, given: Arrangement) -> Arrangement:
    if not side.mixes_rows:
        return given
    timeline = _timeline(data, _groups(given.codes))
    if timeline.doubt and not _depends_on_order(side, data, given.codes):
        return given
    return given._replace(order=timeline.checked_order())


def _first_window(windows: Parts, timeline: Timeline, is_complete: np.ndarray) -> np.ndarray:
    """The rows of the window that ends first, of those that have values in half of their rows."""
    last_rows = windows.last_rows()
    ends = last_rows if timeline.ranks is None else timeline.ranks[last_rows]
    is_sparse = 2 * windows.totals(is_complete) < windows.lengths
    (rows,) = windows.select(np.lexsort((ends, is_sparse))[:1]).rows()
    return rows


def _refuse_looking_ahead(
    side: Side, data: Columns, arrangement: Arrangement, groups: Parts, cuts: list[int]
) -> None:
    """Each group's rows up to a cut must have the same values without those that follow."""
    columns = data.read(side.column_names)
    whole = arrangement.evaluated(side, columns, data.index)
    for cut in cuts:
        early = groups._replace(lengths=np.minimum(groups.lengths, cut)).rows_end_to_end()
        leaking = []
        with contextlib.suppress(ValueError):  # the user's code may need more rows
            alone = side.evaluate(columns, data.index, arrangement.codes, early)
            leaking = alone.differing_from(whole.taken(early))
        if leaking:
            raise ValueError(
                f"{leaking[0]!r} reads later rows, so each window would see the future through it. "
                "Use earlier rows alone, as lag(x) and I(x - x.expanding().mean()) do; or "
                "center(x) or scale(x), which learn from the first window."
            )


def for_windows(
    side: Side, data: Columns, given: Arrangement, window: object, step: object
) -> Arrangement:
    if not (side.mixes_rows or side.learns):
        return given
    count = data.frame.length
    split = _groups(given.codes)
    timeline = _timeline(data, split)
    order = timeline.checked_order()
    windows = into_windows(split, order, count, None, window, step).parts
    is_complete = np.ones(count, bool)
    for column in data.read(side.column_names).values():
        is_complete &= ~row_masks.missing(column)
    learnt_from = _first_window(windows, timeline, is_complete) if side.learns else None
    arrangement = given._replace(order=order, learnt_from=learnt_from)
    if not side.mixes_rows:
        return arrangement

    # The ends of the first window, of a middle one, and of one whose gap may be filled.
    groups = (Parts.whole(count) if split is None else split.parts)._replace(order=windows.order)
    group_starts = np.sort(groups.starts)
    starts_of_own = group_starts[np.searchsorted(group_starts, windows.starts, side="right") - 1]
    ends = windows.starts + windows.lengths - starts_of_own
    at_gaps = ends[~is_complete[windows.last_rows()]]
    cuts = {ends.min(), np.quantile(ends, 0.5, method="lower"), *at_gaps[:1]}
    _refuse_looking_ahead(side, data, arrangement, groups, sorted(map(int, cuts)))
    return arrangement
