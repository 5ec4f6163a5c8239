"""The user's own functions and constants, which a formula may name."""

import collections
import sys
from collections.abc import Mapping

Scope = Mapping[str, object]


def callers_scope() -> Scope:
    """The names that are visible where the function that calls this was itself called."""
    frame = sys._getframe(2)
    return collections.ChainMap(dict(frame.f_locals), frame.f_globals)
