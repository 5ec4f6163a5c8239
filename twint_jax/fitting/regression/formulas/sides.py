"""One side of a formula: its factors, the categories and model spec that it learns, its matrix."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term

from twint_jax.fitting.execution.limits import MOST_COLUMNS
from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.dates import ranks_in_time
from twint_jax.fitting.regression.formulas import expressions, groups, row_masks
from twint_jax.fitting.regression.formulas.factors import Factor, is_categorical
from twint_jax.fitting.regression.formulas.parsing import ParsedFormula
from twint_jax.fitting.regression.scopes import Scope

_Method = ParsedFactor.EvalMethod


class Evaluated(NamedTuple):
    """The value of each factor of a side, by its label, for all rows."""

    values: dict[str, FactorValues]
    compares_gaps: np.ndarray  # for each row

    @property
    def length(self) -> int:
        return len(self.compares_gaps)

    def complete(self) -> np.ndarray:
        """The rows in which no factor is missing, or rests on a value that is."""
        return self.has_values() & ~self.compares_gaps

    def has_values(self) -> np.ndarray:
        rows = np.ones(self.length, bool)
        for values in self.values.values():
            rows &= ~row_masks.missing(values)
        return rows

    def taken(self, rows: np.ndarray) -> "Evaluated":
        """The values at these positions."""
        return Evaluated(
            {label: row_masks.take(v, rows) for label, v in self.values.items()},
            self.compares_gaps[rows],
        )

    def differing_from(self, other: "Evaluated") -> list[str]:
        """The labels of the factors whose values differ by more than rounding."""
        pairs = self.values.items()
        return [label for label, own in pairs if not row_masks.are_alike(own, other.values[label])]


def _by_lookup(factor: ParsedFactor) -> ParsedFactor:
    """The factor as a name for formulaic to look up, since we have already evaluated it."""
    is_literal = factor.eval_method is _Method.LITERAL
    return factor if is_literal else ParsedFactor(factor.expr, eval_method=_Method.LOOKUP)


class Side:
    """The terms on one side of a formula. `evaluate` comes first, then `learn`, then `matrix`."""

    def __init__(
        self,
        text: str,
        terms: formulaic.SimpleFormula,
        parsed: ParsedFormula,
        column_names: Collection[str],
        scope: Scope,
    ):
        self.text = text
        self.factors: dict[str, Factor] = {}
        self.levels: dict[str, pd.Index] = {}
        self.spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula([Term(map(_by_lookup, t.factors)) for t in terms]),
            na_action="ignore",
            output="numpy",
        )
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            try:
                if factor.eval_method is _Method.LOOKUP:
                    code = expressions.column_itself(parsed.column_of[factor.expr], column_names)
                elif factor.eval_method is _Method.PYTHON:
                    code = expressions.bind(factor.expr, column_names, scope)
                else:
                    continue
            except SyntaxError:
                raise ValueError(
                    f"The formula {text!r} cannot be read at {factor.expr!r}; in place of the "
                    'backticks there, write Q("the name").'
                ) from None
            except NameError as error:
                raise ValueError(
                    f"The formula {text!r} uses {error.args[0]!r}, which is not a column of the "
                    "data, nor a function or constant where it is called."
                    + spelling.about_columns(error.args[0], column_names)
                ) from None
            self.factors[factor.expr] = Factor(factor.expr, code)

    @property
    def column_names(self) -> list[str]:
        """The columns that it uses."""
        used = (name for f in self.factors.values() for name in f.expression.columns.values())
        return list(dict.fromkeys(used))

    @property
    def from_scope(self) -> dict[str, object]:
        """The user's functions and constants that it uses."""
        return {n: v for f in self.factors.values() for n, v in f.expression.from_scope.items()}

    def evaluate(
        self,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        codes: np.ndarray | None,
        rows: np.ndarray | None = None,
    ) -> Evaluated:
        """The factors on a table, or on its `rows` alone and in that order.

        `codes` are those of the rows' groups. Either every call has them, or none does.
        """
        if rows is not None:
            columns = {name: column.iloc[rows] for name, column in columns.items()}
            index = index[rows]
            codes = None if codes is None else codes[rows]
        evaluated = Evaluated({}, np.zeros(len(index), bool))
        for label, factor in self.factors.items():
            evaluated.values[label] = factor.evaluate(columns, index, codes)
            evaluated.compares_gaps[factor.compares_gaps(columns, index, codes)] = True
            self._refuse_wide_bases(evaluated)
        return evaluated

    @property
    def mixes_rows(self) -> bool:
        """Whether some factor's value in one row may depend on other rows."""
        return any(groups.may_read_other_rows(f.expression) for f in self.factors.values())

    @property
    def learns(self) -> bool:
        """Whether some factor has a transform, such as `center`, that learns from the data."""
        return any(groups.learns_from_the_data(f.expression) for f in self.factors.values())

    def learn(self, evaluated: Evaluated, rows: np.ndarray, max_columns: float) -> None:
        """Take the categories from these rows, and fix the matrix's columns."""
        for label, values in evaluated.values.items():
            if is_categorical(values):
                seen = values.__wrapped__[rows].astype("category")
                self.levels[label] = seen.cat.remove_unused_categories().cat.categories
        self._refuse_wide_terms(evaluated, max_columns)
        # The categories travel with the values, so formulaic needs no row to lay the matrix out.
        self.spec = self._materialise(evaluated, np.zeros(evaluated.length, bool)).model_spec
        for label, levels in self.levels.items():  # a list in C(..., levels=) may lack some
            self._as_categories(label, FactorValues(pd.Series(levels)))
        names = pd.Index(self.spec.column_names)
        if len(names) > max_columns:
            raise self._too_wide(len(names), self._widths(evaluated), max_columns)
        if not names.is_unique:
            raise ValueError(
                f"The formula {self.text!r} gives two columns the name "
                f"{names[names.duplicated()][0]!r}; rename the data's column."
            )

    def _widths(self, evaluated: Evaluated) -> dict[str, int]:
        """The columns that each factor takes alone, with no intercept."""
        widths = {label: len(levels) for label, levels in self.levels.items()}
        for label, values in evaluated.values.items():
            widths.setdefault(label, len(values) if isinstance(values.__wrapped__, dict) else 1)
        return widths

    def _refuse_wide_bases(self, evaluated: Evaluated) -> None:
        """Polynomials and splines are evaluated whole, so they are counted as they come."""
        factors = evaluated.values.items()
        widths = {label: len(v) for label, v in factors if isinstance(v.__wrapped__, dict)}
        if sum(widths.values()) > MOST_COLUMNS and len(widths) > 1:
            raise self._too_wide(sum(widths.values()), widths, MOST_COLUMNS)

    def _refuse_wide_terms(self, evaluated: Evaluated, max_columns: float) -> None:
        """A design spans every cell of each of its terms, so it is at least that wide."""
        widths = self._widths(evaluated)
        for term in self.spec.formula:
            term_widths = {
                factor.expr: widths[factor.expr] for factor in term.factors if factor in widths
            }
            if math.prod(term_widths.values()) > max_columns:
                raise self._too_wide(math.prod(term_widths.values()), term_widths, max_columns)

    def about_widest(self, widths: dict[str, int]) -> str:
        """A sentence, with a space before it, on the factor that takes the most columns."""
        widest = max(widths, key=widths.__getitem__, default="")
        if widths.get(widest, 0) <= 1:
            return ""
        title = self.factors[widest].title
        if widest not in self.levels:
            return f" {title} has {widths[widest]:,} columns."
        levels = self.levels[widest]
        sentence = f" {title} has {len(levels):,} categories, such as {str(levels[0])!r}."
        if levels.inferred_type != "string" or not ranks_in_time(levels):
            return sentence
        return (
            f"{sentence} Those are dates as text; for a trend, convert them with "
            "pandas.to_datetime, and then to numbers, as (dates - dates.min()).dt.days does."
        )

    def _too_wide(self, count: int, widths: dict[str, int], max_columns: float) -> ValueError:
        return ValueError(
            f"The formula {self.text!r} needs at least {count:,} columns, and the limit is "
            f"{max_columns}; leave some out, or merge categories.{self.about_widest(widths)}"
        )

    def _known_levels(self, label: str) -> pd.Index:
        """The categories seen in the fit, or those that `C(..., levels=)` lists."""
        _, state = self.spec.encoder_state.get(label, (None, {}))
        seen = self.levels[label]
        listed = state.get("categories", seen)
        return seen if set(listed) == set(seen) else pd.Index(listed)

    def _codes(self, label: str, values: pd.Series) -> np.ndarray:
        """Each value's place among the known categories, or -1. As in Python, 1 equals 1.0."""
        place_of = {level: place for place, level in enumerate(self._known_levels(label))}
        codes, distinct = pd.factorize(values)
        return np.array([*(place_of.get(value, -1) for value in distinct), -1])[codes]

    def has_known_levels(self, evaluated: Evaluated) -> np.ndarray:
        """The rows whose categories all have a coefficient."""
        rows = np.ones(evaluated.length, bool)
        for label in self.levels:
            rows &= self._codes(label, evaluated.values[label].__wrapped__) >= 0
        return rows

    def _as_categories(self, label: str, values: FactorValues) -> FactorValues:
        levels = self._known_levels(label)
        given = values.__wrapped__
        codes = self._codes(label, given)
        if np.any(codes < 0):
            raise ValueError(
                f"{self.factors[label].title} has categories that the fit did not see, "
                f"{given[codes < 0].unique()[:5].tolist()}; it saw {levels[:10].tolist()}."
            )
        column = pd.Series(pd.Categorical.from_codes(codes, levels))
        return FactorValues(column, metadata=values.__formulaic_metadata__)

    def _materialise(self, evaluated: Evaluated, rows: np.ndarray) -> formulaic.ModelMatrix:
        context = {label: row_masks.take(v, rows) for label, v in evaluated.values.items()}
        # Until formulaic has read a list of levels, pandas would warn of any that it leaves out.
        unread = [] if self.spec.encoder_state else [f for f in self.levels if "levels=" in f]
        for label in self.levels:
            values = self._as_categories(label, context[label])
            if label in unread:
                values = FactorValues(
                    values.__wrapped__.astype(object), metadata=values.__formulaic_metadata__
                )
            context[label] = values
        no_columns = pd.DataFrame(index=range(np.count_nonzero(rows)))
        try:
            with np.errstate(all="ignore"):
                return self.spec.get_model_matrix(no_columns, context=context)
        except (FormulaicError, ValueError) as error:
            raise ValueError(
                f"The formula {self.text!r} does not suit the data; check its contrasts and "
                f"categories. {error}"
            ) from None

    def matrix(self, evaluated: Evaluated, rows: np.ndarray) -> np.ndarray:
        """The matrix for all the rows, with NaN outside the mask `rows`."""
        values = np.full((evaluated.length, len(self.spec.column_names)), np.nan)
        if rows.any() and values.size:
            values[rows] = np.asarray(self._materialise(evaluated, rows))
        return values
