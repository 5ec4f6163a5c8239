"""The one warning that a call gives, with a sentence for each thing that needs attention."""

import inspect
import warnings

from twint_jax.fitting.inputs.public import public


@public
class FitWarning(UserWarning):
    """Something in a result needs attention.

    Some series have no estimate or lack a category, remote rows were set aside or disagree with the
    rest, errors are withheld, the data look transposed, labels differ only in case, a group is too
    short for a window, most rows of a multivariate fit are incomplete, parameters cannot be told
    apart, returns look like prices, or float32 cannot hold a fit. Its one argument is the message,
    which says what to do.

    Examples:
        >>> import warnings
        >>> import twint_jax
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", twint_jax.FitWarning)
        ...     twint_jax.fit([1.0] * 10).status
        'degenerate'
    """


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
