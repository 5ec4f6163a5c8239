"""Results as HTML tables. Every label goes through pandas' escaping, so that it stays text."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 20  # a longer table shows its ends
_MAX_COLUMNS = 24


def table(captions: Sequence[str], frame: pd.DataFrame, *, shorten: bool) -> str:
    """`frame` under some lines of text."""
    body = frame.to_html(
        escape=True,
        max_rows=_MAX_ROWS if shorten else None,
        max_cols=_MAX_COLUMNS if shorten else None,
        float_format="{:.5g}".format,
        border=0,
    )
    heading = "<br>".join(map(html.escape, captions))
    # These classes stop Jupyter from typesetting a label with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>\n{body}</div>'
