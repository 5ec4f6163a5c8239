"""Reads data as people have it into NumPy arrays, without copying an array that is already fine."""

import decimal
import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

_NUMERAL = re.compile(r"\s*[-+(]?[$€£]?\s*\d[\d\s.,']*([eE][-+]?\d+)?\s*[%)]?\s*$")


class Table(NamedTuple):
    """Numbers, NaN where missing, with the labels of their rows and columns if they had any."""

    values: np.ndarray
    index: Any = None
    columns: Any = None


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` that does not import the module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def as_pandas(data: Any) -> Any:
    """A Polars frame or series, or a dict of columns, in pandas; anything else as it is."""
    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    polars = is_instance(data, "polars", "DataFrame") or is_instance(data, "polars", "Series")
    if not (polars or isinstance(data, Mapping)):
        return data
    import pandas as pd

    def convert(column: Any) -> Any:
        if not is_instance(column, "polars", "Series"):
            return column if isinstance(column, pd.Series) else pd.Series(column)
        if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        return pd.Series(column.to_numpy(), name=column.name)

    if is_instance(data, "polars", "Series"):
        return convert(data)
    return pd.DataFrame({name: convert(data[name]) for name in (data.columns if polars else data)})


def looks_numeric(text: Any) -> bool:
    return bool(_NUMERAL.match(str(text)))


def refuse(what: str, example: Any) -> TypeError:
    """The error for a value that is not a real number."""
    if isinstance(example, str | bytes) and looks_numeric(example):
        kind = "numbers as text"
        cure = 'convert them first, as with pandas.to_numeric or read_csv(..., decimal=",")'
    elif (
        isinstance(example, np.datetime64 | np.timedelta64)
        or hasattr(example, "strftime")
        or hasattr(example, "days")
    ):
        kind, cure = (
            "dates or times",
            "drop the column, make it the index, or convert it to numbers",
        )
    elif isinstance(example, numbers.Complex):
        kind, cure = "complex numbers", "pass the real part"
    else:
        kind = "text" if isinstance(example, str | bytes) else f"{type(example).__name__} objects"
        cure = "drop the column or make it the index, and mark missing values with NaN"
    shown = repr(str(example)) if isinstance(example, str) else str(example)
    return TypeError(f"{what} holds {kind}, such as {shown[:60]}; {cure}.")


def _is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _real(what: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biuf" or array.size == 0:
        return array if array.dtype.kind in "biuf" else array.astype(float)
    if array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    for value in array.flat:
        real = isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
        if isinstance(value, np.timedelta64) or not (real or _is_missing(value)):
            raise refuse(what, value)
    flat = [np.nan if _is_missing(value) else float(value) for value in array.flat]
    return np.array(flat).reshape(array.shape)


def column_values(what: str, column: Any) -> np.ndarray:
    """A pandas column as floats."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return _real(what, column.astype(object).where(column.notna(), None).to_numpy())


def _scalar(item: Any) -> Any:
    boxed = isinstance(item, np.ndarray | jax.Array) and not item.ndim and item.dtype.kind in "biuf"
    return item.item() if boxed and not np.ma.is_masked(item) else item


def _nested(what: str, items: list[Any] | tuple[Any, ...], ragged: bool) -> np.ndarray:
    """A list of numbers, or of series; shorter series are padded with NaN."""
    if all(type(item) in (float, int) for item in items):
        return np.array(items, float)
    if not (isinstance(items[0], list | tuple) or np.ndim(items[0])):
        return _real(what, np.fromiter(map(_scalar, items), object))
    parts = [read(f"{what}[{k}]", item, ragged).values for k, item in enumerate(items)]
    shapes = {part.shape[1:] if ragged and part.ndim else part.shape for part in parts}
    if len(shapes) > 1 or not all(part.ndim for part in parts):
        raise ValueError(f"The items of {what} differ in shape; pad the shorter ones with NaN.")
    padded = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
    for row, part in zip(padded, parts):
        row[: len(part)] = part
    return padded


def read(what: str, data: Any, ragged: bool = False) -> Table:
    """`ragged` allows a list of series of different lengths."""
    if isinstance(data, jax.core.Tracer):
        raise TypeError(f"{what} is traced; under jit, vmap or grad use twint_jax.mle.estimate.")
    if isinstance(data, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(data)
        values = np.full(data.shape, np.nan)
        values[~hidden] = _real(what, np.asarray(data)[~hidden])
        return Table(values)
    if isinstance(data, np.ndarray):
        return Table(_real(what, np.asarray(data)))
    if isinstance(data, list | tuple):
        return Table(_nested(what, data, ragged))
    labelled, data = (
        is_instance(data, "pandas", "Series") or is_instance(data, "pandas", "DataFrame"),
        as_pandas(data),
    )
    if is_instance(data, "pandas", "Series"):
        title = what if data.name is None else f"Column {data.name!r} of {what}"
        return Table(column_values(title, data), data.index if labelled else None)
    if is_instance(data, "pandas", "DataFrame"):
        if all(dtype == np.float64 for dtype in data.dtypes):
            return Table(data.to_numpy(), data.index, data.columns)
        columns = [column_values(f"Column {n!r} of {what}", column) for n, column in data.items()]
        return Table(np.array(columns).T, data.index, data.columns)
    if data is None or isinstance(data, str | bytes | set) or hasattr(data, "__next__"):
        raise TypeError(
            f"{what} must be an array, a list or a DataFrame, not {type(data).__name__}."
        )
    return Table(_real(what, np.asarray(data)))


def aligned(what: str, values: np.ndarray, own: Any, wanted: Any, axis: int = 0) -> np.ndarray:
    """Reorder an axis labelled `own` to be `wanted`; failing that, default labels go by place."""
    if own is None or wanted is None or own.equals(wanted):
        return values
    if own.is_unique and wanted.isin(own).all():
        return np.take(values, own.get_indexer(wanted), axis=axis)
    if any(np.array_equal(labels, np.arange(len(labels))) for labels in (own, wanted)):
        return values
    raise ValueError(
        f"The labels of {what} do not match the data's; reindex it, or pass a plain array."
    )
