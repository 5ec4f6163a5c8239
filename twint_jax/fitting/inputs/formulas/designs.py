"""A formula's responses and design for a frame, and the same design for new rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twint_jax.fitting.inputs.columns import Columns
from twint_jax.fitting.inputs.formulas.parsing import parse
from twint_jax.fitting.inputs.formulas.sides import Side
from twint_jax.fitting.inputs.scopes import Scope
from twint_jax.fitting.inputs.tables import Table


def _refuse_columns_from_scope(side: Side, length: int) -> None:
    """New rows could not replace such a column, so a prediction would use the old one."""
    for name, value in side.from_scope.items():
        is_array = isinstance(value, list | tuple) or getattr(value, "ndim", 0) != 0
        if is_array and not callable(value) and len(value) == length:  # type: ignore[arg-type]
            raise ValueError(
                f"The formula {side.text!r} takes {name!r} from outside the data, and it has a "
                "value for each row; make it a column of the data."
            )


def read_responses(text: str, data: Columns, scope: Scope) -> tuple[Table, list[str]]:
    """The left side, in which each response keeps its own gaps; and the columns that it uses."""
    parsed = parse(text)
    if not parsed.responses:
        raise ValueError(f'The formula {text!r} has no response; write it as "y ~ x".')
    side = Side(text, parsed.responses, parsed, data.names, scope)
    for factor in side.factors.values():
        if factor.expression.declares_categories:
            raise TypeError(f"{factor.title} is categories, and a response must be numbers.")
        factor.categorical = False
    evaluated = side.evaluate(data.read(side.column_names), data.index)
    every_row = np.ones(evaluated.length, bool)
    if not every_row.size:
        raise ValueError("Too few rows: the data have none.")
    side.learn(evaluated, every_row, max_columns=math.inf)
    values = side.matrix(evaluated, every_row)
    names = pd.Index(side.spec.column_names)
    if len(names) == 1:
        return Table(values[:, 0], data.frame.index), side.column_names
    return Table(values, data.frame.index, names), side.column_names


@dataclass(frozen=True)
class Training:
    """All that a formula's design is learnt from, and so what a result stores of it."""

    text: str
    dot_columns: list[str]  # what `.` stands for
    columns: dict[str, pd.Series]  # those that it uses, whole
    index: pd.Index
    from_scope: dict[str, object]
    rows: np.ndarray  # the mask of those that counted in the fit


class Predictors:
    """The right side of a formula, evaluated on the data, before the rows of the fit are known."""

    def __init__(self, text: str, data: Columns, dot_columns: Sequence[str], scope: Scope):
        parsed = parse(text, dot_columns)
        self.text = text
        self.dot_columns = list(dot_columns) if parsed.has_dot else []
        self.side = Side(text, parsed.predictors, parsed, data.names, scope)
        _refuse_columns_from_scope(self.side, len(data.index))
        self.index = data.index
        self.columns = data.read(self.side.column_names)
        self.evaluated = self.side.evaluate(self.columns, data.index)


class FormulaDesign:
    """The right side of a formula, with the categories and centres that it learnt in a fit."""

    def __init__(self, predictors: Predictors, rows: np.ndarray, max_columns: float):
        self._side = predictors.side
        self._side.learn(predictors.evaluated, rows, max_columns)
        self.names = pd.Index(self._side.spec.column_names)
        self.training = Training(
            text=predictors.text,
            dot_columns=predictors.dot_columns,
            columns={name: column.copy() for name, column in predictors.columns.items()},
            index=predictors.index,
            from_scope=self._side.from_scope,
            rows=rows,
        )

    def at_fitted_rows(self, predictors: Predictors, rows: np.ndarray) -> np.ndarray:
        """The design in the mask `rows`. One with no weight may have a category of its own."""
        known = self._side.has_known_levels(predictors.evaluated)
        return self._side.matrix(predictors.evaluated, rows & known)

    def checksums(self) -> np.ndarray:
        """For each column of the fitted design, its size, and a sum that depends on its order."""
        evaluated = self._side.evaluate(self.training.columns, self.training.index)
        matrix = self._side.matrix(evaluated, self.training.rows)
        matrix = np.where(np.isfinite(matrix), matrix, 0)
        return np.stack([np.abs(matrix).sum(axis=0), np.linspace(0, 1, len(matrix)) @ matrix])

    def _like_training(self, name: str, column: pd.Series) -> pd.Series:
        """A column is categories, or not, as it was in the fit."""
        dtype = self.training.columns[name].dtype
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        if not isinstance(dtype, pd.CategoricalDtype):
            return column
        unknown = column[column.notna() & ~column.isin(dtype.categories)]
        if len(unknown):
            raise ValueError(
                f"Column {name!r} has categories that the fit did not see, "
                f"{unknown.unique()[:5].tolist()}; it saw {dtype.categories[:10].tolist()}."
            )
        return column.astype(dtype)

    def at_new_rows(self, what: str, new: object) -> Table:
        """The design for other data, with NaN in its incomplete rows."""
        data = Columns(what, new)
        given = data.read(self._side.column_names)
        columns = {name: self._like_training(name, column) for name, column in given.items()}
        evaluated = self._side.evaluate(columns, data.index)
        return Table(
            self._side.matrix(evaluated, evaluated.complete()), data.frame.index, self.names
        )


def relearn(training: Training) -> FormulaDesign:
    """The design that was learnt from `training`."""
    columns = {name: column.array for name, column in training.columns.items()}
    data = Columns("data", pd.DataFrame(columns, index=training.index))
    predictors = Predictors(training.text, data, training.dot_columns, training.from_scope)
    rows = training.rows & predictors.evaluated.complete()
    return FormulaDesign(predictors, rows, max_columns=math.inf)
