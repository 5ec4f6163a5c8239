"""Names and labels that are nearly the same, and so were probably meant to be.

Two that look alike on a screen are one label: they differ only in stray spaces, invisible marks or
Unicode form. Two that differ in case, or in a space within a word, may really differ.
"""

from __future__ import annotations

import ast
import collections
import contextlib
import difflib
import itertools
import re
import unicodedata
from collections.abc import Container, Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

from twint_jax.fitting.inputs.complaints import first_few

if TYPE_CHECKING:
    import pandas as pd

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))  # soft hyphen, and zero widths
_SEPARATORS = ";\t,| "


def tidied(label: Hashable) -> Hashable:
    """A label as it looks."""
    if isinstance(label, tuple):
        return tuple(map(tidied, label))
    if not isinstance(label, str):
        return label
    return " ".join(unicodedata.normalize("NFC", label.translate(_INVISIBLE)).split())


def _plain(text: str) -> str:
    """A label without its case or spaces, and with plain letters for signs such as a ligature."""
    return "".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())


def may_be_text(labels: pd.Index | pd.Series) -> bool:
    return labels.dtype.kind in "OU"


def _texts(labels: pd.Index | pd.Series) -> list[str]:
    try:
        distinct = labels.unique() if may_be_text(labels) else ()
    except TypeError:  # it holds lists or the like, and so no labels
        return []
    return [label for label in distinct if isinstance(label, str)]


def respellings(labels: pd.Index | pd.Series) -> dict[str, Hashable]:
    """The tidy form of each text that is also there in another. The rest keep their spelling."""
    texts = _texts(labels)
    tidy = list(map(tidied, texts))
    spellings = collections.Counter(tidy)
    return {text: form for text, form in zip(texts, tidy) if spellings[form] > 1 and text != form}


def _respelt(column: pd.Series, changes: dict[str, Hashable]) -> pd.Series:
    import pandas as pd

    if not changes:
        return column
    respelt = column.astype(object).map(lambda label: changes.get(label, label))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return respelt.astype(column.dtype)
    given = column.cat.categories  # a tidy spelling that is among them keeps its own place
    levels = dict.fromkeys(changes.get(k, k) for k in given if changes.get(k) not in given)
    return respelt.astype(pd.CategoricalDtype(list(levels), column.cat.ordered))


def column_in_one_spelling(column: pd.Series) -> pd.Series:
    return _respelt(column, respellings(column))


def column_spelt_as(column: pd.Series, known: pd.Series) -> pd.Series:
    """The column, with each text in the spelling that `known` has for it."""
    texts = _texts(column)
    known_texts = set(_texts(known)) if texts else set()
    by_look = {tidied(text): text for text in sorted(known_texts)}
    others = (text for text in texts if text not in known_texts)
    return _respelt(column, {t: by_look[tidied(t)] for t in others if tidied(t) in by_look})


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence, with a space before it, that offers the known name most like this one."""
    by_plain = {_plain(str(candidate)): candidate for candidate in known}
    close = difflib.get_close_matches(_plain(str(name)), by_plain, n=1, cutoff=0.75)
    return f" Did you mean {by_plain[close[0]]!r}?" if close else ""


def _calls(text: str) -> Iterator[str]:
    """Each outermost call in a text, such as I(x**2)."""
    end = 0
    for opening in re.finditer(r"[A-Za-z_][\w.]*\(", text):
        if opening.start() < end:
            continue
        depths = itertools.accumulate(
            (sign == "(") - (sign == ")") for sign in text[opening.end() - 1 :]
        )
        end = opening.end() + next((k for k, depth in enumerate(depths) if not depth), len(text))
        yield text[opening.start() : end]


def as_a_formula_writes(text: str) -> str:
    """The text, with the spaces and quotes that a formula gives to the calls in its names."""
    for call in set(_calls(text)):
        with contextlib.suppress(SyntaxError):
            text = text.replace(call, ast.unparse(ast.parse(call)))
    return text


def among_formula_names(name: Hashable, known: Container[Hashable]) -> Hashable:
    """The name as it is known, if a formula that had it would have written it so."""
    if not isinstance(name, str) or name in known:
        return name
    written = as_a_formula_writes(name)
    return written if written in known else name


def about_columns(name: object, columns: Iterable[object]) -> str:
    """Sentences, with a space before them, for a name that is not among a table's columns."""
    names = [str(column) for column in columns]
    if not names:
        return ""
    shown = first_few(f"{name!r:.60}" for name in names)
    listing = f" The {'only column is' if len(names) == 1 else 'columns are'} {shown}."
    for column, separator in itertools.product(names[:2], _SEPARATORS):
        parts = [part.strip(' "') for part in column.split(separator)]
        if len(names) <= 2 and len(parts) > 1 and str(name) in parts:
            return f"{listing} Read the file again, as with read_csv(..., sep={separator!r})."
    return listing + suggestion(name, names)


def near_duplicates(what: str, labels: pd.Index) -> str:
    """A sentence that names any text labels which differ only in case, or in spaces or signs."""
    pairs = []
    for level in range(labels.nlevels):
        if labels.get_level_values(level).dtype.kind != "O":
            continue
        first_spelling: dict[str, str] = {}
        for label in labels.unique(level):
            if isinstance(label, str) and first_spelling.setdefault(_plain(label), label) != label:
                pairs.append(f"{str(first_spelling[_plain(label)])!r} and {str(label)!r}")
    if not pairs:
        return ""
    listed = first_few(pairs, "; ")
    return (
        f"{what} has {listed}, which differ only in case, spaces or signs, and were kept "
        "apart; if they mean the same, spell them alike."
    )
