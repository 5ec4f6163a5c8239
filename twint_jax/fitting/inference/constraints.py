"""Linear constraints on the estimates, read from text or from a matrix and its values."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.tables import read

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

    def place_of(self, name: Hashable) -> int:
        if name not in self.places:
            raise ValueError(
                f"The constraints name {name!r}, and the parameters are {list(self.places)}."
                + spelling.suggestion(str(name), self.places)
            )
        return self.places[name]


def _with_plain_words(text: str, names: Names) -> str:
    """The text with each name as p0, p1, ..., and each number in full.

    formulaic's parser would read a name such as x:z, or a number such as 1e-3, as arithmetic.
    """
    known = [name for name in names.places if isinstance(name, str) and name.strip()]
    known = [name for name in known if not re.fullmatch(_NUMBER, name)]
    choices = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    words = re.compile(
        rf"`(?P<quoted>[^`]*)`|(?P<name>{choices})(?!{_PART_OF_A_NAME})"
        rf"|(?P<number>{_NUMBER})|(?P<unknown>[^-+*/=,()\s][^-+*/=,\s]*)"
    )

    def plain(word: re.Match[str]) -> str:
        if word.lastgroup == "number":
            return f" {np.format_float_positional(float(word[0]), trim='0')} "
        return f" p{names.place_of(word[word.lastgroup or 0])} "

    return words.sub(plain, text)


def _from_text(text: str, names: Names) -> Constraints:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    # formulaic takes "a = b = c" for one equation, and cannot read "a = -1".
    differences: list[tuple[str, str]] = []
    for equation in _with_plain_words(text, names).split(","):
        sides = equation.split("=") if "=" in equation else [equation, "0"]
        differences += itertools.pairwise(sides)
    unreadable = ValueError(
        f"The constraints {text!r} cannot be read; write linear equations between commas, as in "
        '"x = 0, 2 * a = b + 1".'
    )
    for side in itertools.chain(*differences):
        if not side.strip() or side.count("(") != side.count(")"):
            raise unreadable
    plain = ",".join(f"({left}) - ({right})" for left, right in differences)
    try:
        parsed = LinearConstraints.from_spec(plain, [f"p{k}" for k in range(names.size)])
    except (FormulaicError, RuntimeError, ZeroDivisionError, KeyError) as error:
        raise unreadable from error
    return Constraints(parsed.constraint_matrix, parsed.constraint_values.astype(float))


def _from_matrix(matrix: object, values: object, names: Names) -> Constraints:
    """A frame's columns are matched by name, and so are the labels of a Series."""
    table = read("The matrix of constraints", matrix)
    given = np.atleast_2d(table.values).astype(float)
    labels = table.labels_on(table.values.ndim - 1) if table.values.ndim else None
    is_by_name = labels is not None and list(labels) != list(range(len(labels)))
    if given.ndim > 2 or not (is_by_name or given.shape[1] in (names.coefficients, names.size)):
        raise ValueError(
            f"The matrix of constraints has shape {table.values.shape}; give a row for each "
            f"constraint, and a column for each of the {names.coefficients} coefficients."
        )
    places = list(map(names.place_of, labels)) if is_by_name else range(given.shape[1])  # type: ignore[arg-type]
    right = read("values", 0.0 if values is None else values).values.astype(float)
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
