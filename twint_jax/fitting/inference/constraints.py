"""Linear constraints on the estimates, read from text or from a matrix and its values."""

import ast
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.tables import read, read_labelled_rows

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PART_OF_A_NAME = r"[\w.:\[(]"


class Constraints(NamedTuple):
    """`matrix @ flat estimates = values`."""

    matrix: np.ndarray
    values: np.ndarray


class Names(NamedTuple):
    """How a user may refer to the flat estimates, of which the coefficients come first."""

    places: Mapping[Hashable, int]
    size: int
    coefficients: int
    terms: Mapping[str, Sequence[int]]  # the places of each of a formula's terms

    def place_of(self, name: Hashable) -> int:
        known = spelling.among_formula_names(name, self.places)
        if known not in self.places:
            raise ValueError(
                f"The constraints name {name!r}, and the parameters are {list(self.places)}."
                + spelling.suggestion(str(name), self.places)
            )
        return self.places[known]


def _with_plain_words(text: str, names: Names) -> str:
    """The text with each name as p0, p1, ..., since one such as x:z or g[T.b] is not Python.

    Each of a formula's terms becomes t0, t1, ...
    """
    known = [
        name for name in (*names.places, *names.terms) if isinstance(name, str) and name.strip()
    ]
    known = [name for name in known if not re.fullmatch(_NUMBER, name)]
    choices = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    words = re.compile(
        rf"`(?P<quoted>[^`]*)`|(?P<name>{choices})(?!{_PART_OF_A_NAME})"
        rf"|(?P<number>{_NUMBER})|(?P<unknown>[^-+*/=,()\s][^-+*/=,\s]*)"
    )
    if any(word.lastgroup == "unknown" for word in words.finditer(text)):
        text = spelling.as_a_formula_writes(text)

    def plain(word: re.Match[str]) -> str:
        if word.lastgroup == "number":
            return f" {float(word[0])!r} "
        name = word[word.lastgroup or 0]
        if name in names.terms and name not in names.places:
            return f" t{list(names.terms).index(name)} "
        return f" p{names.place_of(name)} "

    return words.sub(plain, text)


def _linear(node: ast.expr, size: int) -> np.ndarray:
    """An expression's factor on each estimate, and last its constant. It must be linear."""
    match node:
        case ast.Constant(value=float(number)):
            return np.append(np.zeros(size), number)
        case ast.Name(id=word) if word.startswith("p"):
            return (np.arange(size + 1) == int(word[1:])).astype(float)
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _linear(operand, size)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _linear(first, size), _linear(second, size)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if right[-1] and not right[:-1].any():
                    return left / right[-1]
    raise ValueError("It is not linear.")


def _from_text(text: str, names: Names) -> Constraints:
    rows = []
    for equation in dict.fromkeys(_with_plain_words(text, names).split(",")):
        if term := re.fullmatch(r"\s*t(\d+)\s*(==?\s*0\.0\s*)?", equation):
            places = list(names.terms.values())[int(term[1])]
            rows += [*np.eye(names.size + 1)[places]] or [np.zeros(names.size + 1)]
            continue
        sides = re.split("==?", equation) if "=" in equation else [equation, "0.0"]
        try:
            forms = [
                _linear(ast.parse(" ".join(side.split()), mode="eval").body, names.size)
                for side in sides
            ]
        except (SyntaxError, ValueError, RecursionError):
            raise ValueError(
                f"The constraints {text!r:.200} cannot be read; write linear equations between "
                'commas, as in "x = 0, 2 * a = b + 1".'
            ) from None
        rows += [left - right for left, right in itertools.pairwise(forms)]
    return Constraints(np.array(rows)[:, :-1], -np.array(rows)[:, -1])


def _from_matrix(matrix: object, values: object, names: Names) -> Constraints:
    """Labelled columns are matched to the parameters, and labelled values to the rows."""
    table = read_labelled_rows("The matrix of constraints", matrix, absent=0.0)
    given = np.atleast_2d(table.values).astype(float)
    labels = table.labels_on(table.values.ndim - 1) if table.values.ndim else None
    is_by_name = labels is not None and list(labels) != list(range(len(labels)))
    if given.ndim > 2 or not (is_by_name or given.shape[1] in (names.coefficients, names.size)):
        raise ValueError(
            f"The matrix of constraints has shape {table.values.shape}; give a row for each "
            f"constraint, and a column for each of the {names.coefficients} coefficients."
        )
    places = list(map(names.place_of, labels)) if is_by_name else range(given.shape[1])  # type: ignore[arg-type]

    targets = read("values", 0.0 if values is None else values)
    right = targets.values.astype(float)
    if isinstance(values, Mapping):  # which is read as one row of a frame
        right, labels_of_right = right.ravel(), targets.columns
    else:
        labels_of_right = targets.labels_on(0)
    if right.ndim == 1 and table.values.ndim == 2:
        right = aligned("values", right, labels_of_right, table.labels_on(0))
    if right.shape not in ((), (len(given),)):
        raise ValueError(f"values has shape {right.shape}; give one for each of {len(given)} rows.")
    return Constraints(given @ np.eye(names.size)[places], np.broadcast_to(right, len(given)))


def _is_text(constraints: object) -> bool:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return bool(listed) and all(isinstance(item, str) for item in listed)


def read_constraints(constraints: object, values: object, names: Names) -> Constraints:
    """The forms are text, a list of texts, a dict of texts and values, or a matrix and values."""
    if _is_text(constraints) or isinstance(constraints, Mapping):
        if values is not None:
            raise ValueError('values= goes with a matrix; in text, write them as in "x = 1".')
        if isinstance(constraints, Mapping):
            constraints = [f"{side} = {value}" for side, value in constraints.items()]
        texts: Sequence[str] = [constraints] if isinstance(constraints, str) else constraints  # type: ignore[assignment]
        found = _from_text(",".join(texts), names)
    else:
        # As in formulaic and statsmodels, a tuple may hold the matrix and then the values.
        is_pair = isinstance(constraints, tuple) and len(constraints) == 2 and values is None
        if is_pair and np.ndim(constraints[0]) > np.ndim(constraints[1]):  # type: ignore[index]
            constraints, values = constraints  # type: ignore[misc]
        found = _from_matrix(constraints, values, names)
    if not all(np.isfinite(part).all() for part in found):
        raise ValueError("The constraints hold NaN or an infinity; give finite numbers.")
    return found
