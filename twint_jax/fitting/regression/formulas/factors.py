"""One factor of a formula, evaluated on whole columns, as numbers or as categories."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.utils.cast import as_columns

from twint_jax.fitting.inputs.labels import positions
from twint_jax.fitting.inputs.reals import (
    REAL_KINDS,
    looks_numeric,
    not_real,
    real_column,
    worst_text,
)
from twint_jax.fitting.regression.formulas import groups
from twint_jax.fitting.regression.formulas.expressions import Expression, TooWide
from twint_jax.fitting.regression.formulas.row_masks import unwrapped

_ABOUT_GAPS = re.compile(r"\b((is)?nan|isfinite|(is|not|fill)na|(is|not)null)\b")
_SAMPLE = 1000  # values read to tell whether a column of text was meant as numbers


def _by_label(codes: np.ndarray | None, index: pd.Index) -> pd.Series | None:
    return None if codes is None else pd.Series(codes, index)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def _refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    if not _is_text(column):
        return
    sample = column.dropna().iloc[:_SAMPLE]
    numerals = [value for value in sample if looks_numeric(value)]
    if 2 * len(numerals) > len(sample):
        error = not_real(f"Column {name!r}", worst_text(column.dropna().unique()))
        raise TypeError(f"{error} If they are categories, write C({name}).")


def _as_floats_if_numeric(column: pd.Series) -> pd.Series:
    """Integers overflow unannounced, and booleans add up as `or`, so arithmetic is in floats."""
    if column.dtype.kind not in REAL_KINDS and column.dtype != object:
        return column
    try:
        return pd.Series(real_column("", column), column.index, name=column.name)
    except TypeError:
        return column


def is_categorical(values: FactorValues) -> bool:
    """Whether a value from `Factor.evaluate` is categories, rather than columns of floats."""
    return isinstance(unwrapped(values), pd.Series)


@dataclass
class Factor:
    """A factor, and what its transforms and its kind were on the rows that it first saw."""

    label: str
    expression: Expression
    transform_state: dict[str, Any] = field(default_factory=dict)
    categorical: bool | None = None

    @property
    def title(self) -> str:
        """How an error names it."""
        names = list(dict.fromkeys(self.expression.columns.values()))
        if self.expression.code in self.expression.columns:
            return f"Column {names[0]!r}"
        return f"{self.label!r}, from the columns {names},"

    @property
    def _minds_gaps(self) -> bool:
        """Whether its code says for itself what a missing value means."""
        return bool(_ABOUT_GAPS.search(self.label))

    def compares_gaps(
        self, columns: Mapping[str, pd.Series], index: pd.Index, codes: np.ndarray | None
    ) -> np.ndarray:
        """The rows in which it compares a missing value, which pandas takes to be false."""
        rows = np.zeros(len(index), bool)
        for side in [] if self._minds_gaps else self.expression.compared():
            with contextlib.suppress(ValueError, TypeError):  # it may be one number, as a mean is
                values = Factor(self.label, side)._run(columns, _by_label(codes, index))
                rows |= self._one_column(values, index).isna().to_numpy()
        return rows

    @property
    def is_arithmetic(self) -> bool:
        """Whether it is computed from its own row, by code that does not ask for a gap."""
        code = self.expression.code
        is_column = code in self.expression.columns
        return not (is_column or self._minds_gaps or groups.may_read_other_rows(self.expression))

    def _check_text_inputs(self, columns: Mapping[str, pd.Series]) -> None:
        if not self.expression.declares_categories:
            for name in self.expression.columns.values():
                _refuse_numbers_as_text(name, columns[name])

    def _run(self, columns: Mapping[str, pd.Series], codes: pd.Series | None) -> object:
        used = {name: columns[name] for name in self.expression.columns.values()}
        # Categories keep their own type, and so do the operands of code that floats do not suit,
        # such as `a & b`.
        attempts = [used]
        if not self.expression.declares_categories:
            attempts.insert(0, {name: _as_floats_if_numeric(c) for name, c in used.items()})
        errors = []
        for given in attempts:
            try:
                if codes is None:
                    return self.expression.evaluate(given, self.transform_state)
                return groups.evaluate(self.expression, given, self.transform_state, codes)
            except TooWide as error:
                raise ValueError(f"{self.title} {error}") from None
            except Exception as error:  # the user's own code may raise anything
                errors.append(error)
        self._check_text_inputs(columns)
        raise ValueError(
            f"{self.title} cannot be evaluated ({type(errors[0]).__name__}: {errors[0]}); check "
            "its code, and the types of those columns."
        ) from errors[0]

    def _one_column(self, values: object, index: pd.Index) -> pd.Series:
        """`values` in the order of the data's rows, with default labels."""
        values = unwrapped(values)
        if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
            values = np.asarray(values)
        if values.shape != (len(index),):
            raise ValueError(
                f"{self.title} has shape {values.shape}; it must give a value for each of the "
                f"{len(index)} rows, with NaN where there is none."
            )
        if not isinstance(values, pd.Series):
            return pd.Series(values)
        places = positions(repr(self.label), values.index, index)
        return (values if places is None else values.iloc[places]).reset_index(drop=True)

    def evaluate(
        self, columns: Mapping[str, pd.Series], index: pd.Index, codes: np.ndarray | None
    ) -> FactorValues:
        """A series of categories, an array of floats, or a dict of such arrays, for every row.

        `codes` are those of the rows' groups, if the fit has any.
        """
        result = FactorValues(self._run(columns, _by_label(codes, index)))
        metadata = result.__formulaic_metadata__
        if np.ndim(result.__wrapped__) == 2:
            is_frame = isinstance(result.__wrapped__, pd.DataFrame)
            matrix = result.__wrapped__ if is_frame else np.asarray(result.__wrapped__)
            result = as_columns(FactorValues(matrix, metadata=metadata))
        if isinstance(result.__wrapped__, dict):
            self.categorical = False
            parts = {
                name: real_column(self.title, self._one_column(part, index))
                for name, part in result.items()
                if not str(name).startswith("__")  # formulaic's mark of a field that is no column
            }
            return FactorValues(parts, metadata=metadata)

        column = self._one_column(result, index)
        if self.categorical is None:
            declared = metadata.kind is ParsedFactor.Kind.CATEGORICAL
            if not declared and _is_text(column):
                self._check_text_inputs(columns)
            has_levels = isinstance(column.dtype, pd.CategoricalDtype) or _is_text(column)
            self.categorical = declared or has_levels
        values = column if self.categorical else real_column(self.title, column)
        return FactorValues(values, metadata=metadata)
