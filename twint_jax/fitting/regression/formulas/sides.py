"""One side of a formula: its factors, the categories and model spec that it learns, its matrix."""

import contextlib
import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term

from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.columns import Columns
from twint_jax.fitting.regression.formulas import expressions, groups, row_masks
from twint_jax.fitting.regression.formulas.factors import Factor, is_categorical
from twint_jax.fitting.regression.formulas.parsing import ParsedFormula
from twint_jax.fitting.regression.scopes import Scope

_Method = ParsedFactor.EvalMethod


class Evaluated(NamedTuple):
    """The value of each factor of a side, by its label, for all of `length` rows."""

    values: dict[str, FactorValues]
    length: int

    def complete(self) -> np.ndarray:
        """The rows in which no factor is missing."""
        rows = np.ones(self.length, bool)
        for values in self.values.values():
            rows &= ~row_masks.missing(values)
        return rows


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
                    "data, nor a function or constant where it is called; check its spelling."
                    + spelling.suggestion(error.args[0], column_names)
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
        self, columns: Mapping[str, pd.Series], index: pd.Index, codes: np.ndarray | None
    ) -> Evaluated:
        """`codes` are those of the rows' groups. Either every call has them, or none does."""
        factors = self.factors.items()
        values = {label: factor.evaluate(columns, index, codes) for label, factor in factors}
        return Evaluated(values, len(index))

    @property
    def mixing_rows(self) -> list[Factor]:
        """The factors whose value in one row may depend on other rows."""
        return [f for f in self.factors.values() if groups.may_read_other_rows(f.expression)]

    def _on_all_and_some(
        self, factor: Factor, data: Columns, codes: np.ndarray | None, rows: np.ndarray
    ) -> tuple[object, object]:
        """A factor's values at these positions: from the whole table, and from those rows alone."""
        columns = data.read(self.column_names)
        some = {name: column.iloc[rows] for name, column in columns.items()}
        alone = factor.evaluate(some, data.index[rows], None if codes is None else codes[rows])
        return row_masks.take(factor.evaluate(columns, data.index, codes), rows), alone

    def depends_on_order(self, data: Columns, codes: np.ndarray | None) -> bool:
        """Whether some factor would have other values if the rows were reversed, as a lag would."""
        backwards = np.arange(data.frame.length)[::-1]
        pairs = (self._on_all_and_some(f, data, codes, backwards) for f in self.mixing_rows)
        try:
            return not all(row_masks.are_alike(*pair) for pair in pairs)
        except ValueError:  # as from a rolling window that needs its dates in order
            return True

    def looking_ahead(self, data: Columns, codes: np.ndarray | None) -> Iterator[str]:
        """The factors whose earlier values change with later rows, other than leads."""
        keys = pd.Series(0 if codes is None else codes, range(data.frame.length))
        by_group = keys.groupby(keys)
        is_early = by_group.cumcount().to_numpy() < by_group.cumcount(ascending=False).to_numpy()
        for factor in self.mixing_rows:
            with contextlib.suppress(ValueError):  # the user's code may need more rows
                whole, alone = self._on_all_and_some(factor, data, codes, np.flatnonzero(is_early))
                known = ~row_masks.missing(alone)
                if not row_masks.are_alike(*(row_masks.take(v, known) for v in (whole, alone))):
                    yield factor.label

    def learn(self, evaluated: Evaluated, rows: np.ndarray, max_columns: float) -> None:
        """Take the categories from these rows, and fix the matrix's columns."""
        for label, values in evaluated.values.items():
            if is_categorical(values):
                seen = values.__wrapped__[rows].astype("category")
                self.levels[label] = seen.cat.remove_unused_categories().cat.categories
        self._refuse_wide_terms(evaluated, max_columns)
        # The categories travel with the values, so one row is enough for formulaic to lay it out.
        first_row = np.arange(evaluated.length) == np.argmax(rows)
        self.spec = self._materialise(evaluated, first_row).model_spec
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

    def _refuse_wide_terms(self, evaluated: Evaluated, max_columns: float) -> None:
        """A design spans every cell of each of its terms, so it is at least that wide."""
        widths = self._widths(evaluated)
        for term in self.spec.formula:
            term_widths = {
                factor.expr: widths[factor.expr] for factor in term.factors if factor in widths
            }
            if math.prod(term_widths.values()) > max_columns:
                raise self._too_wide(math.prod(term_widths.values()), term_widths, max_columns)

    def _too_wide(self, count: int, widths: dict[str, int], max_columns: float) -> ValueError:
        widest = max(widths, key=widths.__getitem__)
        unit = "categories" if widest in self.levels else "columns"
        cause = f" {self.factors[widest].title} has {widths[widest]:,} {unit}."
        return ValueError(
            f"The formula {self.text!r} needs at least {count:,} columns, and the limit is "
            f"{max_columns}.{cause if widths[widest] > 1 else ''} Leave some out, or merge "
            "categories."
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
        context |= {label: self._as_categories(label, context[label]) for label in self.levels}
        no_columns = pd.DataFrame(index=range(np.count_nonzero(rows)))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                # pandas warns of categories that a list of levels lacks, which `learn` refuses.
                warnings.filterwarnings("ignore", "Constructing a Categorical")
                return self.spec.get_model_matrix(no_columns, context=context)
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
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
