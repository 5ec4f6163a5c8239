"""Designs from formulas. Every table keeps all the data's rows, with NaN in incomplete ones."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from twint_jax.fitting._inputs import Table, as_pandas, column_values, looks_numeric, refuse


def as_frame(what: str, data: Any) -> pd.DataFrame:
    frame = as_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"A formula needs {what} to be a DataFrame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return frame


def _parse(text: str, frame: pd.DataFrame) -> Any:
    try:
        return formulaic.Formula(
            text, _context={"__formulaic_variables_available__": list(frame.columns)}
        )
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from None


def _columns_used(text: str, formula: Any, frame: pd.DataFrame) -> list[Any]:
    code = " ".join(factor.expr for term in formula for factor in term.factors)
    return [c for c in frame.columns if re.search(rf"(?<![\w.]){re.escape(str(c))}(?![\w(])", code)]


def _clean(text: str, frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Numbers as floats, and text as categories unless it was surely meant as numbers."""
    columns = {}
    for name in names:
        column, what = frame[name].reset_index(drop=True), f"Column {name!r}"
        present, wrapped = column.dropna(), re.search(rf"C\(\s*`?{re.escape(str(name))}\b", text)
        if isinstance(column.dtype, pd.CategoricalDtype) or wrapped or f"{name}.dt." in text:
            columns[name] = column
        elif (
            len(present)
            and all(isinstance(value, str) for value in present.iloc[:1000])
            and column.dtype.kind not in "biuf"
        ):
            if np.mean([looks_numeric(value) for value in present.iloc[:1000]]) > 0.5:
                example = next(filter(looks_numeric, present))
                raise TypeError(f"{refuse(what, example)} If they are categories, write C({name}).")
            columns[name] = column.astype(object)
        else:
            columns[name] = pd.Series(column_values(what, column))
    return pd.DataFrame(columns, index=range(len(frame)))


class Terms:
    """One side of a formula, and the rows from which it learns its categories and centres."""

    def __init__(self, text: str, side: str, training: pd.DataFrame):
        self.text, self.side, self.training = text, side, training
        parsed = _parse(text, training)
        self.formula = getattr(parsed, side, parsed)
        if not isinstance(self.formula, formulaic.SimpleFormula):
            raise ValueError(f"The formula {text!r} has several parts; remove the |.")
        self.names = _columns_used(text, self.formula, training)
        self._spec: Any = None

    def complete(self, frame: pd.DataFrame) -> np.ndarray:
        return frame[self.names].notna().all(axis=1).to_numpy()

    def learn_from(self, rows: np.ndarray) -> "Terms":
        return Terms(self.text, self.side, self.training.loc[rows, self.names])

    def _build(self, source: Any, frame: pd.DataFrame, **options: Any) -> Any:
        for name in frame.select_dtypes("category") if source is self.formula else ():
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return source.get_model_matrix(frame, context={}, **options)
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(
                f"The formula {self.text!r} does not suit the data; check its column names and "
                f"categories, and compute in a column what NumPy (np) cannot. {error}"
            ) from None

    def design(self, frame: pd.DataFrame, rows: np.ndarray | bool = True) -> Table:
        absent = [name for name in self.names if name not in frame.columns]
        if absent:
            raise ValueError(f"The data lack the columns {absent}, which {self.text!r} uses.")
        if self._spec is None:
            self._spec = self._build(
                self.formula, _clean(self.text, self.training, self.names)
            ).model_spec
        matrix = self._build(
            self._spec, _clean(self.text, frame, self.names)[self.complete(frame) & rows]
        )
        values = np.full((len(frame), matrix.shape[1]), np.nan)
        values[matrix.index.to_numpy(int)] = matrix.to_numpy(float)
        return Table(values, frame.index, pd.Index(list(matrix.columns)))

    def responses(self) -> Table:
        """The left side, in which each response keeps its own missing values."""
        columns = {n: column_values(f"Column {n!r}", self.training[n]) for n in self.names}
        matrix = self._build(self.formula, pd.DataFrame(columns), na_action="ignore")
        values, names = matrix.to_numpy(float), pd.Index(list(matrix.columns))
        if len(names) == 1:
            return Table(values[:, 0], self.training.index)
        return Table(values, self.training.index, names)


def response(text: str, frame: pd.DataFrame) -> Table:
    if not hasattr(_parse(text, frame), "lhs"):
        raise ValueError(f'The formula {text!r} has no response; write it as "y ~ x".')
    return Terms(text, "lhs", frame).responses()


def predictors(text: str, frame: pd.DataFrame, one_sided: bool) -> Terms:
    if one_sided and hasattr(_parse(text, frame), "lhs"):
        raise ValueError(f'dispersion={text!r} has a response; write it as "~ x".')
    if "." in re.split(r"[\s~+\-()*:]+", text):
        text = "~ 0 + " + " + ".join(
            ":".join(_quoted(f, frame) for f in term.factors) for term in _parse(text, frame).rhs
        )
    return Terms(text, "rhs", frame)


def _quoted(factor: Any, frame: pd.DataFrame) -> str:
    return f"`{factor.expr}`" if factor.expr in frame.columns else factor.expr
