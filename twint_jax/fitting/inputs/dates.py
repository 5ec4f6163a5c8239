"""Labels as dates, whether they are held as dates, as text, or as integers such as 20240131."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_KINDS_OF_DATE = ("datetime64", "datetime", "date", "period")  # as pandas infers them
_MOSTLY_READ = 0.9  # of the labels; the rest may be a header, a footer or a gap
_SAMPLE = 50  # labels that are read first, since pandas is slow to refuse one
_ZONES = (-12, 0, 14)  # hours ahead of UTC, which span the offsets that a text may have
_LEAST_WRITTEN_DATE = 10**7  # as a number; a smaller one is more likely a row's than a year
_CLOCK = r"\b\d{1,2}:\d\S*"  # a time of day


def _read(texts: pd.Index, first: str) -> pd.Index:
    """The dates, if the "day", the "month" or the "year" comes `first`; NaT where it does not."""
    import pandas as pd

    order = {"dayfirst": first == "day", "yearfirst": first == "year"}
    # pandas would complete a text that starts with a time of day from today's date.
    worded = texts.str.replace(f"^(?={_CLOCK})", "at ", regex=True)
    dates = pd.to_datetime(worded, format="mixed", errors="coerce", utc=True, **order)
    # pandas takes that order as a mere preference, and gives the year 1 to a text that has none.
    days = texts.str.replace(_CLOCK, "", regex=True)
    first_number = days.str.extract(r"(\d{1,4})", expand=False).astype(float)
    in_some_zone = (dates + pd.Timedelta(hours=hours) for hours in _ZONES)
    is_as_told = np.any(
        [(getattr(d, first) - first_number) % 100 == 0 for d in in_some_zone], axis=0
    )
    is_number = pd.to_numeric(texts, errors="coerce") < _LEAST_WRITTEN_DATE
    return dates.where(is_as_told & (dates.year > 1) & ~is_number)


def _readings(texts: pd.Index) -> list[pd.Index]:
    """The dates under each order of their parts that suits the texts as well as any other does."""
    sample = texts[:: len(texts) // _SAMPLE + 1]
    possible = [
        first for first in ("year", "month", "day") if _read(sample, first).notna().mean() > 0.5
    ]
    readings = [_read(texts, first) for first in possible]
    shares = [dates.notna().mean() for dates in readings]
    return [dates for dates, share in zip(readings, shares) if share >= max(_MOSTLY_READ, *shares)]


def ranks_in_time(labels: pd.Index) -> list[np.ndarray]:
    """Each row's place among the dates, or -1, for each reading of them. Other labels have none."""
    import pandas as pd

    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    known = labels.dropna()
    if known.inferred_type in _KINDS_OF_DATE:
        return [pd.factorize(labels, sort=True)[0]]
    if not len(known) or known.inferred_type not in ("string", "integer"):
        return []
    if known.inferred_type == "integer" and known.max() < _LEAST_WRITTEN_DATE:
        return []
    codes, distinct = pd.factorize(labels)
    texts = distinct.astype(str).astype(object).str.strip()
    texts = texts.str.replace(r"(?<=\d{4})\W?Q", "-0", regex=True)  # a quarter sorts as a month
    readings = _readings(texts)
    return [np.append(pd.factorize(dates, sort=True)[0], -1)[codes] for dates in readings]
