"""From a formula's text to its terms. A column's name is never put into text that is parsed."""

import math
import re
from collections.abc import Iterable, MutableMapping, Sequence
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

# formulaic multiplies terms out one product at a time, and takes some seconds over this many.
_MAX_PRODUCTS = 10**6

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_ABOUT_BARS = (
    "There are no random effects, so remove the |. For an effect of each group, write C(group); "
    "for a fit to each, pass by=; and for a logical or, write I(a | b)."
)


class ParsedFormula(NamedTuple):
    responses: formulaic.SimpleFormula | None  # None if it has no left side
    predictors: formulaic.SimpleFormula
    column_of: dict[str, str]  # the column behind each factor that is a name
    has_dot: bool


class _Parser(DefaultFormulaParser):
    """formulaic's parser, told what `.` stands for.

    formulaic takes two factors with the same text to be one. So a column whose name is also a
    piece of the formula's code, as "1" is the intercept's, is spelt with backticks around it.
    """

    def __init__(self, dot_columns: Sequence[str]):
        super().__init__()
        self.dot_columns = dot_columns
        self.column_of: dict[str, str] = {}
        self.has_dot = False

    def get_tokens_from_formula(
        self, formula: str, *, context: MutableMapping[str, object]
    ) -> Iterable[Token]:
        tokens = list(super().get_tokens_from_formula(formula, context=context))
        code = {t.token for t in tokens if t.kind in (Token.Kind.VALUE, Token.Kind.PYTHON)}
        self.has_dot = any(t.kind is Token.Kind.OPERATOR and t.token == "." for t in tokens)

        def spell(name: str) -> str:
            spelling = name
            while spelling in code or self.column_of.get(spelling, name) != name:
                spelling = f"`{spelling}`"
            self.column_of[spelling] = name
            return spelling

        context["__formulaic_variables_available__"] = [spell(name) for name in self.dot_columns]
        context["__formulaic_variables_used_lhs__"] = []
        return [
            t.copy_with_attrs(token=spell(t.token)) if t.kind is Token.Kind.NAME else t
            for t in tokens
        ]


def _most_terms(node: ASTNode | Token | None, dot_count: int) -> float:
    """A bound on the products that formulaic will form to expand this part of a formula."""
    if not isinstance(node, ASTNode):
        return 1
    symbol = node.operator.symbol
    counts = [_most_terms(argument, dot_count) for argument in node.args]
    if symbol == ".":
        return dot_count
    if symbol in ("**", "^"):
        power = str(node.args[1])
        return min(counts[0], _MAX_PRODUCTS + 1) ** min(int(power) if power.isdigit() else 1, 50)
    if symbol == "*":
        return math.prod(counts) + sum(counts)
    return math.prod(counts) if symbol == ":" else sum(counts)


def _explained(text: str, error: Exception) -> str:
    """formulaic's message, which marks the place with a terminal's colours as well as brackets."""
    plain = _COLOUR_CODE.sub("", str(error))
    return f"{plain}\n{_ABOUT_BARS}" if "|" in text else plain


def parse(text: str, dot_columns: Sequence[str] = ()) -> ParsedFormula:
    """The formula `text`, in which `.` stands for `dot_columns`."""
    parser = _Parser(dot_columns)
    try:
        if _most_terms(parser.get_ast(text), len(dot_columns)) > _MAX_PRODUCTS:
            raise ValueError(
                f"The formula {text!r} multiplies out to over {_MAX_PRODUCTS:,} terms; "
                "keep fewer columns or interactions."
            )
        formula = formulaic.Formula(text, _parser=parser)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read: {_explained(text, error)}"
        ) from None
    responses = getattr(formula, "lhs", None)
    predictors = getattr(formula, "rhs", formula)
    sides = [predictors] if responses is None else [responses, predictors]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ValueError(f"The formula {text!r} has several parts. {_ABOUT_BARS}")
    return ParsedFormula(responses, predictors, parser.column_of, parser.has_dot)
