"""Names and labels that are nearly the same, and so were probably meant to be."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))  # soft hyphen, and zero widths
_PAIRS_SHOWN = 3


def _plain(text: str) -> str:
    """A label without its case, spaces or Unicode form."""
    return "".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence, with a space before it, that offers the known name most like this one."""
    by_plain = {_plain(str(candidate)): candidate for candidate in known}
    close = difflib.get_close_matches(_plain(str(name)), by_plain, n=1, cutoff=0.75)
    return f" Did you mean {by_plain[close[0]]!r}?" if close else ""


def _shown(one: str, other: str) -> str:
    """Two labels as text, with escapes if the two would look the same without."""
    look_alike = unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other)
    return f"{one!r} and {other!r}" + (f" (that is, {one!a} and {other!a})" if look_alike else "")


def near_duplicates(what: str, labels: pd.Index) -> str:
    """A sentence that names any text labels which differ only in case, spaces or Unicode form."""
    pairs = []
    for level in range(labels.nlevels):
        if labels.get_level_values(level).dtype.kind != "O":
            continue
        first_spelling: dict[str, str] = {}
        for label in labels.unique(level):
            if isinstance(label, str) and first_spelling.setdefault(_plain(label), label) != label:
                pairs.append(_shown(str(first_spelling[_plain(label)]), str(label)))
    if not pairs:
        return ""
    listed = "; ".join(pairs[:_PAIRS_SHOWN] + ["..."] * (len(pairs) > _PAIRS_SHOWN))
    return (
        f"{what} has {listed}, which differ only in case, spaces or Unicode form, and were kept "
        "apart; if they mean the same, spell them alike."
    )
