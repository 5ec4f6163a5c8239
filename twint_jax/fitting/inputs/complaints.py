"""The one warning that a call gives, with a sentence for each thing that needs attention."""

import inspect
import itertools
import warnings
from collections.abc import Iterable

from twint_jax.fitting.inputs.public import public

_NAMES_SHOWN = 8


@public
class FitWarning(UserWarning):
    """Something in a result needs attention.

    A call gives at most one. Its message has a sentence for each thing, such as a series with no
    estimate, rows that were set aside or errors that are withheld, and says what to do about it.

    Examples:
        >>> import warnings
        >>> import twint_jax
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", twint_jax.FitWarning)
        ...     twint_jax.fit([1.0] * 10).status
        'degenerate'
    """


def first_few(names: Iterable[object], separator: str = ", ", most: int = _NAMES_SHOWN) -> str:
    """A list for a message, which ends with dots if there are more."""
    shown = [str(name) for name in itertools.islice(names, most + 1)]
    return separator.join(shown[:most] + ["..."] * (len(shown) > most))


def warn(*sentences: str) -> None:
    """One warning, pointed at the caller of the public function."""
    if not any(sentences):
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("twint_jax."):
        frame = frame.f_back
        level += 1
    warnings.warn(" ".join(filter(None, sentences)), FitWarning, stacklevel=level)
