"""A frame's columns by name, for formulas and for arguments that name a column."""

import collections
from collections.abc import Collection, Sequence

import pandas as pd

from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.frames import Frame, as_frame
from twint_jax.fitting.inputs.labels import level_named


class Columns:
    """A frame's columns by their names as text, which is how a formula has them."""

    def __init__(self, what: str, data: object, merges_spellings: bool = True):
        frame = as_frame(what, data)
        if frame is None:
            library = type(data).__module__.partition(".")[0]
            kind = f"{library}'s " * (library != "builtins") + type(data).__name__
            cure = "; convert it with .to_pandas()" * hasattr(data, "to_pandas")
            raise TypeError(
                f"A formula needs {what} to be a pandas or Polars DataFrame, or a dict of columns, "
                f"not {kind}{cure}."
            )
        self.what = what
        self._merges_spellings = merges_spellings
        self.frame: Frame = frame
        self.index = pd.RangeIndex(frame.length) if frame.index is None else frame.index
        self.places: dict[str, list[int]] = collections.defaultdict(list)
        for place, name in enumerate(frame.names):
            self.places[str(name)].append(place)

    @property
    def names(self) -> Collection[str]:
        return self.places.keys()

    def _check_once(self, names: Sequence[str]) -> None:
        absent = [name for name in names if name not in self.names]
        if absent:
            raise ValueError(
                f"{self.what} lacks the columns {absent}, which the formula uses."
                + spelling.about_columns(absent[0], self.names)
            )
        for name in names:
            if len(self.places[name]) > 1:
                raise ValueError(
                    f"{self.what} has {len(self.places[name])} columns called {name!r}; "
                    "rename or drop all but one."
                )

    def read(self, names: Sequence[str]) -> dict[str, pd.Series]:
        self._check_once(names)
        columns = {name: self.frame.column_at(self.places[name][0]) for name in names}
        if not self._merges_spellings:
            return columns
        return {name: spelling.column_in_one_spelling(column) for name, column in columns.items()}

    def without(self, names: Collection[str]) -> Frame:
        """The frame, less the columns that other arguments have taken."""
        kept = [k for k, name in enumerate(self.frame.names) if str(name) not in names]
        return self.frame.select(kept)

    def as_argument(self, name: str) -> pd.Series | pd.Index | None:
        """A column, with labels on its rows only if the frame's have any; None if there is none.

        A level of the index serves, where no column has its name.
        """
        if name not in self.names:
            return level_named(self.frame.index, name)
        self._check_once([name])
        column = self.frame.column_at(self.places[name][0])
        return pd.Index(column) if self.frame.index is None else column
