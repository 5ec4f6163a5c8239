"""A formula's responses and design for a frame, and the same design for new rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.columns import Columns
from twint_jax.fitting.inputs.tables import Table
from twint_jax.fitting.regression.formulas import row_masks
from twint_jax.fitting.regression.formulas.arrangement import Arrangement
from twint_jax.fitting.regression.formulas.factors import is_categorical
from twint_jax.fitting.regression.formulas.parsing import parse
from twint_jax.fitting.regression.formulas.sides import Evaluated, Side
from twint_jax.fitting.regression.scopes import Scope


def _refuse_columns_from_scope(side: Side, length: int) -> None:
    """New rows could not replace such a column, so a prediction would use the old one."""
    for name, value in side.from_scope.items():
        is_array = isinstance(value, list | tuple) or getattr(value, "ndim", 0) != 0
        if is_array and not callable(value) and len(value) == length:  # type: ignore[arg-type]
            raise ValueError(
                f"The formula {side.text!r} takes {name!r} from outside the data, and it has a "
                "value for each row; make it a column of the data."
            )


# It is given a side, the data and their groups, and adds the order that the side needs.
Arranger: TypeAlias = Callable[[Side, Columns, Arrangement], Arrangement]


def _undefined_rows(
    side: Side, columns: dict[str, pd.Series], evaluated: Evaluated, index: pd.Index
) -> list[str]:
    """A sentence for each factor that has no value where its columns do, as log(-1) has none."""
    sentences = []
    for label, factor in side.factors.items():
        if not factor.is_arithmetic:
            continue
        is_undefined = row_masks.missing(evaluated.values[label])
        for name in factor.expression.columns.values():
            is_undefined &= columns[name].notna().to_numpy()
        if is_undefined.any():
            sentences.append(
                f"{factor.title} is undefined in row {index[np.argmax(is_undefined)]} "
                f"({is_undefined.sum():,} such in all), as the log of a negative number is. Those "
                "rows were left out; drop them from the data, or use another transform."
            )
    return sentences


def read_responses(
    text: str, data: Columns, scope: Scope, groups: Arrangement, arrange: Arranger
) -> tuple[Table, Side, list[str]]:
    """The left side, in which each response keeps its own gaps; and any complaints about it."""
    parsed = parse(text)
    if not parsed.responses:
        raise ValueError(f'The formula {text!r} has no response; write it as "y ~ x".')
    side = Side(text, parsed.responses, parsed, data.names, scope)
    for factor in side.factors.values():
        if factor.expression.declares_categories:
            raise TypeError(f"{factor.title} is categories, and a response must be numbers.")
        factor.categorical = False
    if not data.frame.length:
        raise ValueError("Too few rows: the data have none.")
    columns = data.read(side.column_names)
    evaluated = arrange(side, data, groups).evaluated(side, columns, data.index)
    every_row = np.ones(evaluated.length, bool)
    side.learn(evaluated, every_row, max_columns=math.inf)
    values = side.matrix(evaluated, ~evaluated.compares_gaps)
    names = pd.Index(side.spec.column_names)
    table = (
        Table(values[:, 0], data.frame.index)
        if len(names) == 1
        else Table(values, data.frame.index, names)
    )
    return table, side, _undefined_rows(side, columns, evaluated, data.index)


@dataclass(frozen=True)
class Training:
    """All that a formula's design is learnt from, and so what a result stores of it."""

    text: str
    dot_columns: list[str]  # what `.` stands for
    columns: dict[str, pd.Series]  # those that it uses, whole
    index: pd.Index
    from_scope: dict[str, object]
    rows: np.ndarray  # the mask of those that counted in the fit
    arrangement: Arrangement


class Term(NamedTuple):
    name: str
    columns: list[int]  # of the design
    containing: list[int]  # the columns of the terms that have all its factors, and more


class Predictors:
    """The right side of a formula, evaluated on the data, before the rows of the fit are known."""

    def __init__(
        self,
        text: str,
        data: Columns,
        dot_columns: Sequence[str],
        scope: Scope,
        groups: Arrangement,
        arrange: Arranger,
    ):
        parsed = parse(text, dot_columns)
        self.text = text
        self.dot_columns = list(dot_columns) if parsed.has_dot else []
        self.side = Side(text, parsed.predictors, parsed, data.names, scope)
        _refuse_columns_from_scope(self.side, len(data.index))
        self.index = data.index
        self.columns = data.read(self.side.column_names)
        self.arrangement = arrange(self.side, data, groups)
        self.evaluated = self.arrangement.evaluated(self.side, self.columns, data.index)

    @property
    def complaints(self) -> list[str]:
        return _undefined_rows(self.side, self.columns, self.evaluated, self.index)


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
            arrangement=predictors.arrangement,
        )

    @property
    def complaints(self) -> list[str]:
        """A sentence for each factor whose categories are spelt in two ways."""
        levels = self._side.levels.items()
        return [
            spelling.near_duplicates(self._side.factors[label].title, categories)
            for label, categories in levels
        ]

    def reads_other_rows(self) -> bool:
        """Whether the fitted rows would get other values if they were reversed and repeated."""
        if not self._side.mixes_rows:
            return False
        training = self.training
        rows = np.arange(len(training.index))[::-1].repeat(2)[1:]
        other = self._side.evaluate(
            training.columns, training.index, training.arrangement.codes, rows
        )
        return bool(other.differing_from(self._at_training_rows().taken(rows)))

    def about_most_categories(self) -> str:
        return self._side.about_widest(
            {label: len(each) for label, each in self._side.levels.items()}
        )

    @property
    def terms_of_categories(self) -> list[list[int]]:
        """The design's columns, for each term that has a categorical factor."""
        return [
            list(columns)
            for term, columns in self._side.spec.term_indices.items()
            if any(factor.expr in self._side.levels for factor in term.factors)
        ]

    @property
    def terms(self) -> list[Term]:
        """Every term but the intercept."""
        indices = self._side.spec.term_indices
        factors = {
            term: {factor.expr for factor in term.factors if factor.expr in self._side.factors}
            for term in indices
        }
        return [
            Term(
                name=str(term),
                columns=list(columns),
                containing=[
                    k for other in indices if factors[term] < factors[other] for k in indices[other]
                ],
            )
            for term, columns in indices.items()
            if factors[term]
        ]

    def _at_training_rows(self) -> Evaluated:
        training = self.training
        return training.arrangement.evaluated(self._side, training.columns, training.index)

    def factors(self) -> dict[str, pd.Series]:
        """Each factor in each row of the frame: its category, or else 0 if it has a value."""

        def column(values: FactorValues) -> pd.Series:
            if is_categorical(values):
                return values.__wrapped__
            return pd.Series(np.where(row_masks.missing(values), np.nan, 0))

        return {label: column(values) for label, values in self._at_training_rows().values.items()}

    def at_fitted_rows(self, predictors: Predictors, rows: np.ndarray) -> np.ndarray:
        """The design in the mask `rows`. One with no weight may have a category of its own."""
        known = self._side.has_known_levels(predictors.evaluated)
        return self._side.matrix(predictors.evaluated, rows & known)

    def checksums(self) -> np.ndarray:
        """For each column of the fitted design, its size, and a sum that depends on its order."""
        matrix = self._side.matrix(self._at_training_rows(), self.training.rows)
        matrix = np.where(np.isfinite(matrix), matrix, 0)
        return np.stack([np.abs(matrix).sum(axis=0), np.linspace(0, 1, len(matrix)) @ matrix])

    def _like_training(self, name: str, column: pd.Series) -> pd.Series:
        """A column is categories, or not, as it was in the fit, and is spelt as it was there."""
        dtype = self.training.columns[name].dtype
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        column = spelling.column_spelt_as(column, self.training.columns[name])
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
        data = Columns(what, new, merges_spellings=False)
        given = data.read(self._side.column_names)
        columns = {name: self._like_training(name, column) for name, column in given.items()}
        arrangement = self.training.arrangement.of_new_rows(self._side, data)
        evaluated = arrangement.evaluated(self._side, columns, data.index)
        return Table(
            self._side.matrix(evaluated, evaluated.complete()), data.frame.index, self.names
        )


def relearn(training: Training) -> FormulaDesign:
    """The design that was learnt from `training`."""
    columns = {name: column.array for name, column in training.columns.items()}
    # An earlier release may have fitted two spellings of a label as two categories.
    data = Columns("data", pd.DataFrame(columns, index=training.index), merges_spellings=False)
    predictors = Predictors(
        training.text,
        data,
        training.dot_columns,
        training.from_scope,
        training.arrangement,
        arrange=lambda side, data, as_it_was: as_it_was,
    )
    rows = training.rows & predictors.evaluated.has_values()
    return FormulaDesign(predictors, rows, max_columns=math.inf)
