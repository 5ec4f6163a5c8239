"""Labels, columns and constants as NumPy and built-in types, and back.

A pickle of a pandas object names pandas' private classes, and so need not open under another
version of it. Here each becomes a dict with a "kind". An object of a class that is not known here,
such as a user's own used as a label, stays as it is.
"""

from __future__ import annotations

import contextlib
import datetime
import decimal
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_FROM_TEXT = {
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
}
_CONTAINERS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


def _plain_zone(zone: datetime.tzinfo) -> object:
    """A time zone's name, or else the seconds by which it is always ahead of UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = zone.utcoffset(None)
    return name or (zone if offset is None else offset.total_seconds())


def _plain_values(index: pd.Index) -> dict[str, object]:
    import pandas as pd

    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        levels = [to_plain(level) for level in index.levels]
        return {"kind": "levels", "levels": levels, "codes": [np.array(c) for c in index.codes]}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categories",
            "categories": to_plain(index.categories),
            "codes": np.array(index.codes),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": to_plain(index.left), "right": to_plain(index.right)}
        return {"kind": "intervals", "closed": index.closed} | ends
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "ordinals": np.array(index.asi8), "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        return {
            "kind": "times",
            "values": np.array(index if zone is None else index.tz_convert(None)),
            "zone": zone and _plain_zone(zone),
            "frequency": index.freqstr,
        }
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"kind": "numbers", "values": np.array(index)}
    return {"kind": "items", "items": [to_plain(item) for item in index], "dtype": str(index.dtype)}


def _times(plain: dict[str, Any]) -> pd.Index:
    import pandas as pd

    index = pd.Index(plain["values"])
    zone = plain["zone"]
    if isinstance(zone, float):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(zone)
    with contextlib.suppress(ValueError):  # a custom calendar, which its name does not describe
        index = type(index)(index, freq=plain["frequency"])
    return index


def _items(plain: dict[str, Any]) -> pd.Index:
    import pandas as pd

    items = [from_plain(item) for item in plain["items"]]
    if plain["dtype"] == "str":  # pandas 3's type for text, which earlier versions hold as objects
        return pd.Index(items)
    index = pd.Index(items, dtype=object, tupleize_cols=False)
    with contextlib.suppress(ImportError, TypeError):  # an Arrow type, where there is no Arrow
        index = index.astype(plain["dtype"])
    return index


def _index(plain: dict[str, Any]) -> pd.Index:
    import pandas as pd

    match plain["kind"]:
        case "range":
            return pd.RangeIndex(*plain["range"])
        case "levels":
            return pd.MultiIndex([from_plain(level) for level in plain["levels"]], plain["codes"])
        case "categories":
            dtype = pd.CategoricalDtype(from_plain(plain["categories"]), plain["ordered"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(plain["codes"], dtype=dtype))
        case "intervals":
            left = from_plain(plain["left"])
            right = from_plain(plain["right"])
            return pd.IntervalIndex.from_arrays(left, right, plain["closed"])
        case "periods":
            return pd.PeriodIndex.from_ordinals(plain["ordinals"], freq=plain["frequency"])
        case "times":
            return _times(plain)
        case "numbers":
            return pd.Index(plain["values"])
    return _items(plain)


def _plain_pandas(value: object) -> object:
    import pandas as pd

    if isinstance(value, pd.Index):
        return {"kind": "index", "values": _plain_values(value), "names": to_plain([*value.names])}
    if isinstance(value, pd.Series):
        is_numbers = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
        if is_numbers:
            values = value.to_numpy()
        else:
            values = pd.Index(value.array, dtype=value.dtype, tupleize_cols=False)
        parts = {"data": values, "index": value.index, "name": value.name}
        return {"kind": "series", "parts": to_plain(parts)}
    if value is pd.NA or value is pd.NaT:
        return {"kind": "missing", "name": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period | pd.Interval):
        return {"kind": "element", "index": to_plain(pd.Index([value]))}
    return value


def to_plain(value: object) -> object:
    """`value` in a form that `from_plain` turns back."""
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        return value
    if isinstance(value, np.ndarray):
        is_objects = value.dtype == object
        return {"kind": "objects", "items": to_plain(value.tolist())} if is_objects else value
    if isinstance(value, dict):
        return {"kind": "dict", "items": [(to_plain(k), to_plain(v)) for k, v in value.items()]}
    for kind, container in _CONTAINERS.items():
        if isinstance(value, container):
            return {"kind": kind, "items": [to_plain(item) for item in value]}  # type: ignore[attr-defined]
    if type(value) in (datetime.date, datetime.time, decimal.Decimal):
        return {"kind": type(value).__name__.lower(), "text": str(value)}
    return _plain_pandas(value) if "pandas" in sys.modules else value


def is_plain(plain: object) -> bool:
    """Whether what `to_plain` gave holds no object that it had to leave as it was."""
    if isinstance(plain, dict | list | tuple):
        return all(map(is_plain, plain.values() if isinstance(plain, dict) else plain))
    built_in = type(plain) in (type(None), bool, int, float, complex, str, bytes, range)
    return built_in or isinstance(plain, np.ndarray | np.generic)


def from_plain(plain: Any) -> Any:
    """The value that `to_plain` was given."""
    if not isinstance(plain, dict):
        return plain
    kind = plain["kind"]
    if kind == "dict":
        return {from_plain(key): from_plain(value) for key, value in plain["items"]}
    if kind == "objects":
        return np.array(from_plain(plain["items"]), object)
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(from_plain, plain["items"]))
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind](plain["text"])

    import pandas as pd

    if kind == "index":
        return _index(plain["values"]).set_names(from_plain(plain["names"]))
    if kind == "series":
        parts = from_plain(plain["parts"])
        return pd.Series(**parts, dtype=parts["data"].dtype)
    return getattr(pd, plain["name"]) if kind == "missing" else from_plain(plain["index"])[0]
