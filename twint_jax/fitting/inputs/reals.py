"""Values as real numbers, NaN where missing, or an error that says what they are instead."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.special._arrays import is_narrow_float

if TYPE_CHECKING:
    import pandas as pd

# A number as a spreadsheet may have written it: "1,5", "$ 1 200.50", "(3)", "12%".
_NUMERAL = re.compile(r"\s*[-+(]?[$€£]?\s*\d[\d\s.,']*([eE][-+]?\d+)?\s*[%)]?\s*$")

_ABOUT_NUMERALS = "take out any signs such as $ or %, and convert them with pandas.to_numeric"
_ABOUT_COMMAS = (
    'read them with read_csv(..., thousands=",") if 1,657 is over a thousand, or with decimal="," '
    'if it is under two, and with both for 1.657,5: thousands=".", decimal=",". Only you know '
    "which is meant, and the wrong one gives wrong numbers"
)
_BUFFER_SIZE = 2**16  # so that a mapped file is never copied whole

REAL_KINDS = "biuf"  # NumPy's codes for booleans, integers and floats


def looks_numeric(text: object) -> bool:
    return bool(_NUMERAL.match(str(text)))


def worst_text(values: Iterable[object]) -> object:
    """The text to blame. One "#DIV/0!" makes text of a whole column of innocent numerals."""

    def innocence(text: str) -> tuple[bool, bool]:
        try:
            float(text)
        except ValueError:
            return False, looks_numeric(text)
        return True, True

    return min((value for value in values if isinstance(value, str)), key=innocence)


def _is_date_or_time(value: object) -> bool:
    in_numpy = isinstance(value, np.datetime64 | np.timedelta64)
    return in_numpy or hasattr(value, "strftime") or hasattr(value, "days")


def not_real(what: str, example: object) -> TypeError:
    """The error for a value that is not a real number."""
    is_text = isinstance(example, str | bytes)
    if is_text and looks_numeric(example):
        kind = "numbers as text"
        cure = _ABOUT_COMMAS if "," in str(example) else _ABOUT_NUMERALS
    elif is_text and (separator := re.search(r"[;\t]", str(example))):
        kind = "several values in one cell"
        cure = f"read the file again, as with read_csv(..., sep={separator[0]!r})"
    elif _is_date_or_time(example):
        kind = "dates or times"
        cure = "drop the column, make it the index, or convert it to numbers"
    elif isinstance(example, numbers.Complex):
        kind = "complex numbers"
        cure = "pass the real part"
    elif isinstance(example, np.ndarray | list | tuple):
        kind = "arrays among its numbers"
        cure = "give one number in each place, or lists that all have one length"
    elif not is_text:
        kind = f"{type(example).__name__} objects"
        cure = "pass the numbers themselves"
    else:
        kind = "text"
        cure = (
            "drop the column or make it the index; or if that stands for a missing value, make it "
            'NaN, as pandas.to_numeric(..., errors="coerce") does'
        )
    shown = repr(str(example)) if isinstance(example, str) else str(example)
    return TypeError(f"{what} holds {kind}, such as {shown[:60]}; {cure}.")


def _is_missing(value: object) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def real_array(what: str, array: np.ndarray) -> np.ndarray:
    """An array of real numbers, which is the same one if it held those already."""
    if array.dtype.kind in REAL_KINDS:
        return array
    if array.size == 0:
        return array.astype(float)
    if is_narrow_float(array.dtype):
        return array.astype(np.float32)
    for value in array.flat:
        is_real = isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
        if isinstance(value, np.timedelta64) or not (is_real or _is_missing(value)):
            raise not_real(what, worst_text(array.flat) if isinstance(value, str) else value)
    flat = [np.nan if _is_missing(value) else float(value) for value in array.flat]
    return np.array(flat).reshape(array.shape)


def real_column(what: str, column: pd.Series) -> np.ndarray:
    """A pandas column as floats."""
    if column.dtype.kind in REAL_KINDS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    return real_array(what, column.astype(object).where(column.notna(), None).to_numpy())


def are_whole(values: np.ndarray) -> bool:
    """Whether all that are not missing are whole numbers."""
    if values.dtype.kind != "f":
        return True
    flags = ["external_loop", "buffered", "zerosize_ok"]
    pieces = np.nditer(values, flags, buffersize=_BUFFER_SIZE)  # type: ignore[arg-type]
    return all(
        np.all(np.isnan(part) | (np.isfinite(part) & (part == np.round(part)))) for part in pieces
    )
