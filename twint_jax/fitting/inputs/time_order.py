"""Whether rows run forwards in time, for whatever depends on their order.

GARCH, windows, HAC errors, lags in a formula and a function that reads neighbouring rows all take
the rows as oldest first. Dates are looked for in the rows' labels, and then in a frame's columns.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.inputs.frames import Frame
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.parts import Parts

if TYPE_CHECKING:
    import pandas as pd

_KINDS_OF_DATE = ("datetime64", "datetime", "date", "period")  # as pandas infers them
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WRITTEN_DATE = re.compile(
    rf"\d+[-/.]\d+[-/.]\d+|\d{{4}}[-/Q]\d|\d[-/]\d{{4}}|\b{_MONTH}\W+\d|\d\W*{_MONTH}"
    r"|^(18|19|20)\d\d[01]\d[0-3]\d$",
    re.IGNORECASE,
)
_MOSTLY_READ = 0.9  # of the labels; the rest may be a header, a footer or a gap


class _Steps(NamedTuple):
    """How many steps from a row to the next go each way in time, within the parts."""

    forward: int
    back: int


def _parsed(texts: pd.Index) -> list[pd.Index]:
    """Each way in which they can be read as dates, since 01/02 may have its day or month first."""
    import pandas as pd

    def readings(formats: Iterable[str | None]) -> list[pd.Index]:
        each = [
            pd.to_datetime(texts, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
            for form, dayfirst in zip(formats, (False, True))
            if form is not None
        ]
        return [dates for dates in each if dates.notna().mean() >= _MOSTLY_READ]

    typical = texts[len(texts) // 2]
    with warnings.catch_warnings(action="ignore"):  # pandas' own, about the place of the day
        guess = pd.tseries.api.guess_datetime_format
        guessed = [guess(typical, dayfirst=dayfirst) for dayfirst in (False, True)]
        return readings(guessed) or readings(["mixed"] * 2)  # which is many times slower


def _ranks_in_time(labels: pd.Index) -> Iterator[np.ndarray]:
    """Each row's place among the dates, or -1, for each reading of them. None, for other labels."""
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    known = labels.dropna()
    if known.inferred_type in _KINDS_OF_DATE:
        yield pd.factorize(labels, sort=True)[0]
    elif known.inferred_type in ("string", "integer") and len(known):
        if not _WRITTEN_DATE.search(str(known[len(known) // 2])):
            return
        codes, distinct = pd.factorize(labels)
        for dates in _parsed(distinct.astype(str).str.strip()):
            yield np.append(pd.factorize(dates, sort=True)[0], -1)[codes]


def _steps(ranks: np.ndarray, parts: Parts | None) -> _Steps:
    if parts is not None and parts.order is not None:
        ranks = ranks[parts.order]
    is_known = (ranks[1:] >= 0) & (ranks[:-1] >= 0)
    directions = np.stack([ranks[1:] > ranks[:-1], ranks[1:] < ranks[:-1]]) & is_known
    if parts is None:
        return _Steps(*directions.sum(axis=1))
    steps_of_parts = parts._replace(order=None, lengths=parts.lengths - 1)
    return _Steps(*steps_of_parts.totals(directions).sum(axis=1))


def _moves(candidates: Iterable[pd.Index], parts: Parts | None) -> list[_Steps]:
    """The moves of each reading of each candidate that holds dates, unless it stands still."""
    every = (_steps(ranks, parts) for labels in candidates for ranks in _ranks_in_time(labels))
    return [steps for steps in every if any(steps)]


def _levels(index: pd.Index | None) -> list[pd.Index]:
    return [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]


def _column_that_is_newest_first(frame: Frame, parts: Parts | None) -> str:
    """A column may hold any dates, such as birthdays, so only a plain reversal is suspect."""
    import pandas as pd

    columns = (pd.Index(frame.column_at(k), tupleize_cols=False) for k in range(len(frame.names)))
    moves = [_moves([column], parts) for column in columns]
    if any(not steps.back for readings in moves for steps in readings):
        return ""
    for name, readings in zip(frame.names, moves):
        if any(not steps.forward for steps in readings):
            return (
                f"The dates in column {name!r} run backwards, but the rows were taken as oldest "
                f"first; use sort_values({name!r})."
            )
    return ""


def complaint(seen: Observations) -> str:
    """A sentence, if the dates of the rows are not in order."""
    indexes = seen.row_order if isinstance(seen.row_order, list) else [seen.row_order]
    parts = None if isinstance(seen.row_order, list) else seen.parts
    moves = [_moves(_levels(index), parts) for index in indexes]
    if any(levels and all(steps.back for steps in levels) for levels in moves):
        return (
            "The dates are not in order, but the rows were taken as oldest first; sort them, as "
            "with sort_index(), once any that are text have been through pandas.to_datetime. If "
            "several series share the table, pass by=."
        )
    if any(moves) or seen.frame is None:
        return ""
    return _column_that_is_newest_first(seen.frame, parts)


def complaint_if_it_matters(
    seen: Observations, cov_type: object, depends_on_order: Callable[[], bool] | None = None
) -> str:
    """`depends_on_order` says whether a user's code does. It is asked last, since it runs that."""
    if cov_type == "hac" or (seen.parts is not None and seen.parts.are_windows):
        return complaint(seen)
    if depends_on_order is None:
        return ""
    sentence = complaint(seen)
    return sentence if sentence and depends_on_order() else ""
