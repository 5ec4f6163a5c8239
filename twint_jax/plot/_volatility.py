"""A GARCH model's volatility over time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from twint_jax.fitting.garch.result import GarchResult
from twint_jax.plot._common import given_or_new, picked, style_of


def _times(labels: pd.Index | None, count: int) -> np.ndarray:
    """The rows' labels if an axis can show them as times or numbers, and otherwise their places."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels is not None and labels.inferred_type == "date":
        labels = pd.DatetimeIndex(labels)
    is_usable = labels is not None and labels.dtype.kind in "Mfiu"
    return np.asarray(labels) if is_usable else np.arange(count)


def volatility(result: GarchResult, ax: Axes | None = None, *, series: Hashable = None) -> Axes:
    """The fitted volatility, over the size of each return.

    Args:
        result: That of `garch`.
        ax: Where to draw.
        series: Which series of a batch, by its label or position.

    Returns:
        The Axes.

    Examples:
        >>> import numpy as np
        >>> from twint_jax import garch, plot
        >>> calm_then_wild = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> plot.volatility(garch(calm_then_wild)).get_ylabel()
        'volatility'
    """
    if not isinstance(result, GarchResult):
        raise TypeError(f"volatility takes the result of garch, not a {type(result).__name__}.")
    result = picked(result, series)
    (oldest_first,) = result._task.places(np.zeros(1, int))
    y = result._task.data.y[oldest_first]
    labels = result._task.labels.rows
    times = _times(None if labels is None else labels[oldest_first], len(y))
    is_present = ~np.isnan(y)

    ax = given_or_new(ax)
    if not ax.lines:  # another fit of the same returns may be drawn over this one
        sizes = np.abs(y - result.params["mu"])[is_present]
        ax.vlines(times[is_present], 0, sizes, color="0.8", linewidth=0.6, label="|return - mu|")
    line = np.asarray(result.volatility)[oldest_first]
    ax.plot(times, line, linewidth=1.2, label=result.family, **style_of(result.family, ax))
    ax.set(ylabel="volatility", ylim=(0, None))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left")
    return ax
