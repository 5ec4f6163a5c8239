"""The arguments that say something of each row: reading them, and checking their values."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np

from twint_jax.fitting.inputs import keys, spelling
from twint_jax.fitting.inputs.frames import is_instance
from twint_jax.fitting.inputs.labels import AxisLabels, level_named
from twint_jax.fitting.inputs.named_axes import is_named
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.mle.models.interface.rows import Measurement

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.columns import Columns

# (low, high). Each is None, a column's name, or values laid out as weights are.
Truncation: TypeAlias = Sequence[str | Tabular | None]


class RowArguments(NamedTuple):
    """The arguments as the user gave them, except that `truncation` is `low` and `high`."""

    weights: object = None
    sigma: object = None
    censored: object = None
    resolution: object = None
    low: object = None
    high: object = None
    clusters: object = None
    by: object = None
    window: object = None
    step: object = 1

    def with_truncation(self, truncation: object) -> Self:
        if truncation is None:
            return self
        if isinstance(truncation, np.ndarray) and truncation.shape == (2,):
            truncation = list(truncation)
        if not isinstance(truncation, tuple | list) or len(truncation) != 2:
            raise TypeError(
                f"truncation must be (low, high), None being an open end, not {truncation!r:.60}."
            )
        return self._replace(low=truncation[0], high=truncation[1])

    def given(self) -> dict[str, object]:
        """The arguments that have a value for each row."""
        named = self._asdict().items()
        return {k: value for k, value in named if value is not None and k not in ("window", "step")}

    def column_names(self) -> dict[str, list[str]]:
        """For each argument that names columns, their names."""
        names = {k: [value] for k, value in self.given().items() if isinstance(value, str)}
        several = self.by if isinstance(self.by, list) else []
        if several and all(isinstance(item, str) for item in several):
            names["by"] = several
        return names

    def with_columns(
        self,
        column: Callable[[str], object | None],
        lengths: Sequence[int],
        known: Iterable[Hashable] = (),
    ) -> Self:
        """The arguments with each name replaced by its `column`, which is None if unknown.

        `lengths` are those that the rows may have, since a list of text may also be their labels.
        `known` are the names to suggest.
        """
        replaced = {}
        for argument, names in self.column_names().items():
            columns = [column(name) for name in names]
            absent = [name for name, found in zip(names, columns) if found is None]
            if absent and isinstance(getattr(self, argument), list) and len(names) in lengths:
                continue  # a label for each row
            if absent:
                raise ValueError(
                    f"{title_of(argument)} names {absent[0]!r}, which is not a column of the data."
                    + spelling.about_columns(absent[0], known)
                )
            replaced[argument] = columns if argument == "by" else columns[0]
        return self._replace(**replaced)

    def columns_taken_by(self, replaced: RowArguments) -> set[str]:
        """The names among these arguments for which `with_columns` found columns."""
        left = replaced.column_names()
        return {name for k, names in self.column_names().items() if k not in left for name in names}

    def with_columns_of(self, columns: Columns) -> Self:
        """`with_columns`, for a frame."""
        levels = [name for name in columns.index.names if name is not None]
        known = [*levels, *columns.names]
        return self.with_columns(columns.as_argument, [columns.frame.length], known)

    def with_labels_of(self, data: object, lengths: Sequence[int]) -> Self:
        """`with_columns`, where a name is a DataArray's coordinate or a level of pandas' index."""
        if is_named(data):
            return self.with_columns(data.coords.get, lengths, data.coords)
        is_pandas = any(is_instance(data, "pandas", kind) for kind in ("Series", "DataFrame"))
        index = data.index if is_pandas else None  # type: ignore[attr-defined]
        levels = [] if index is None else [name for name in index.names if name is not None]
        return self.with_columns(functools.partial(level_named, index), lengths, levels)

    def ungrouping(self, data: object) -> tuple[object, Self]:
        """The data, and these arguments, with a GroupBy taken apart."""
        if not keys.is_groupby(data):
            return data, self
        if self.by is not None:
            raise ValueError("The data are a GroupBy already; leave out by=.")
        values, by = keys.split_groupby(data)
        return values, self._replace(by=by)


def title_of(argument: str) -> str:
    return {"low": "truncation[0]", "high": "truncation[1]"}.get(argument, argument)


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Ignoring NaN, and with no copy of a mapped file."""
    least = np.fmin.reduce(values, axis=None, dtype=float, initial=np.inf)
    return least, np.fmax.reduce(values, axis=None, dtype=float, initial=-np.inf)


def check_values(argument: str, values: np.ndarray) -> None:
    if argument not in ("weights", "sigma", "resolution", "censored"):
        return
    least, most = _extremes(values)
    if argument == "weights" and (least < 0 or most == np.inf):
        raise ValueError("weights must be finite and not negative; use 0 to leave a row out.")
    if argument == "sigma" and (least <= 0 or most == np.inf):
        raise ValueError(
            f"sigma must be positive and finite, but holds {least if least <= 0 else most}; "
            "use NaN to leave a row out."
        )
    if argument == "resolution" and (least < 0 or most == np.inf):
        raise ValueError("resolution must be finite and not negative; use 0 for an exact value.")
    if argument == "censored":
        other = values[~(np.isin(values, (-1, 0, 1)) | np.isnan(values))]
        if other.size:
            raise ValueError(
                f"censored holds {other[0]}; use -1 for a value that is at most the one given, 1 "
                "for one above it, and 0 for one that was observed."
            )


def check_within_truncation(
    y: np.ndarray, measurement: Measurement[np.ndarray], rows: AxisLabels, series: AxisLabels
) -> None:
    if not measurement.is_truncated:
        return
    low = np.asarray(-np.inf) if measurement.low is None else measurement.low
    high = np.asarray(np.inf) if measurement.high is None else measurement.high
    side = np.asarray(0) if measurement.censored is None else measurement.censored
    faults = {
        "has its low end at or above its high one": (low >= high) & ~np.isnan(y),
        "leaves out a value": (y < low) | (y > high),
        "leaves no room beyond a censored value": ((side < 0) & (y == low))
        | ((side > 0) & (y == high)),
    }
    for fault, is_wrong in faults.items():
        if not is_wrong.any():
            continue
        place = np.unravel_index(np.argmax(is_wrong), is_wrong.shape)
        *batch, row = map(int, place)
        where = f"row {row if rows is None else rows[row]}"
        if batch:
            which = ", ".join(map(str, batch)) if series is None else series[batch[0]]
            where += f" of series {which}"
        value, *ends = (np.broadcast_to(array, is_wrong.shape)[place] for array in (y, low, high))
        raise ValueError(
            f"truncation {fault}: {where} is {value}, and its range is {ends[0]} to {ends[1]} "
            f"({np.count_nonzero(is_wrong)} such in all). Widen the range, or drop those rows."
        )
