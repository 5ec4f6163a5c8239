"""Groups and windows: series that are parts of one long table, and hold no copy of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.keys import cycle_length, run_starts
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.mle._arguments import check_count

if TYPE_CHECKING:
    import pandas as pd


class Parts(NamedTuple):
    """Each part is a run of consecutive places in `order`."""

    order: np.ndarray | None  # the table's rows, group by group; None for their own order
    starts: np.ndarray
    lengths: np.ndarray
    are_windows: bool  # and otherwise no row is in two parts

    @staticmethod
    def whole(row_count: int) -> Parts:
        return Parts(None, np.zeros(1, np.intp), np.array([row_count]), are_windows=False)

    def select(self, which: np.ndarray) -> Parts:
        return self._replace(starts=self.starts[which], lengths=self.lengths[which])

    def rows(self) -> np.ndarray:
        """A line of row numbers for each part. A short part's line repeats its last."""
        offsets = np.arange(self.lengths.max(initial=0))
        if np.any(self.lengths < len(offsets)):
            offsets = np.minimum(offsets, self.lengths[:, None] - 1)
        places = self.starts[:, None] + offsets
        return places if self.order is None else self.order[places]

    def last_rows(self) -> np.ndarray:
        places = self.starts + self.lengths - 1
        return places if self.order is None else self.order[places]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum over each part of whole numbers, whose last axis is the table's rows."""
        ordered = values if self.order is None else values[..., self.order]
        running = np.insert(np.cumsum(ordered, axis=-1), 0, 0, axis=-1)
        return running[..., self.starts + self.lengths] - running[..., self.starts]

    def rows_end_to_end(self) -> np.ndarray:
        places = np.repeat(self.starts, self.lengths) + _counting_within(self.lengths)
        return places if self.order is None else self.order[places]

    def part_of_each_row(self, row_count: int) -> np.ndarray:
        """Each row's group, or -1 for a row that is in none."""
        parts = np.full(row_count, -1)
        parts[self.rows_end_to_end()] = np.repeat(np.arange(len(self.starts)), self.lengths)
        return parts


class Split(NamedTuple):
    parts: Parts
    labels: AxisLabels
    complaint: str = ""  # for the call's warning


def _counting_within(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... for each of these lengths in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _all_differ(codes: np.ndarray) -> bool:
    return len(np.unique(codes)) == len(codes)


class _Gathered(NamedTuple):
    order: np.ndarray | None  # of the rows, that keeps groups together; None if theirs does
    starts: np.ndarray  # of each group, in that order
    codes: np.ndarray  # of each group


def _gathered(codes: np.ndarray, count: int) -> _Gathered:
    """A sort is slow beside the fits, so the two usual orders of a panel do without."""
    starts = run_starts(codes)
    if starts is not None and _all_differ(codes[starts]):
        return _Gathered(order=None, starts=starts, codes=codes[starts])

    cycle = cycle_length(codes)
    if cycle is not None and _all_differ(codes[:cycle]):
        cycle_starts = np.arange(0, len(codes), cycle)
        order = np.add.outer(np.arange(cycle), cycle_starts).ravel()
        starts = len(cycle_starts) * np.arange(cycle)
        return _Gathered(order=order, starts=starts, codes=codes[:cycle])

    order = np.argsort(codes, kind="stable")
    every_code = np.arange(count, dtype=codes.dtype)
    starts = np.searchsorted(codes, every_code, sorter=order)
    return _Gathered(order=order, starts=starts, codes=every_code)


def into_groups(codes: np.ndarray, labels: pd.Index) -> Split:
    """`codes` are those of `Keys`. A label that no row has gets no group."""
    order, starts, present = _gathered(codes, len(labels))
    parts = Parts(order, starts, np.diff(starts, append=len(codes)), are_windows=False)
    kept = np.flatnonzero((present >= 0) & (parts.lengths > 0))
    kept = kept[np.argsort(present[kept])]
    return Split(parts.select(kept), labels[present[kept]])


def _labels_in_groups(groups: pd.Index, last_rows: pd.Index | np.ndarray) -> pd.Index:
    import pandas as pd

    indexes = (groups, pd.Index(last_rows))
    levels = [index.get_level_values(k) for index in indexes for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


def into_windows(
    groups: Split | None,
    order: np.ndarray | None,
    row_count: int,
    index: AxisLabels,
    window: object,
    step: object,
) -> Split:
    """Whole windows from the oldest row on, of the table or of each group.

    `order` is that of a `Timeline`.
    """
    window = check_count("window", window, least=1)
    step = check_count("step", step, least=1)
    outer = Parts.whole(row_count) if groups is None else groups.parts
    outer = outer if order is None else outer._replace(order=order)
    longest = outer.lengths.max(initial=0)
    if window > longest:
        holder = "The data have" if groups is None else "The longest group has"
        raise ValueError(f"{holder} {longest} rows, so window={window} is too long; shorten it.")

    counts = np.maximum((outer.lengths - window) // min(step, longest) + 1, 0)
    starts = np.repeat(outer.starts, counts) + min(step, longest) * _counting_within(counts)
    parts = Parts(outer.order, starts, np.full(len(starts), window), are_windows=True)
    last_rows = parts.last_rows()
    if groups is None or groups.labels is None:
        return Split(parts, None if index is None else index[last_rows])

    labels = _labels_in_groups(
        groups.labels.repeat(counts), last_rows if index is None else index[last_rows]
    )
    short = groups.labels[counts == 0]
    if not len(short):
        return Split(parts, labels)
    complaint = (
        f"{len(short)} groups, such as {short[0]}, have under {window} rows, and so no window."
    )
    return Split(parts, labels, complaint)
