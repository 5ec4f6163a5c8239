"""A fitted distribution beside its data."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import special, stats

from twint_jax.fitting.inference.intervals import critical_value
from twint_jax.fitting.inference.laws import at_probabilities, at_values
from twint_jax.fitting.plain.comparison import Comparison
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.regression.with_predictions import WithPredictions
from twint_jax.plot._common import (
    GUIDE_COLOUR,
    check_has_noise,
    colour_of,
    given_or_new,
    one_series,
    rows_to_draw,
    style_of,
)
from twint_jax.stats import _univariate

_STANDARD_NORMAL = {"loc": np.zeros(()), "scale": np.ones(())}
_FENCE = 5  # interquartile ranges, beyond which a linear histogram leaves values out


def _histogram_range(y: np.ndarray, whole: bool) -> tuple[float, float]:
    low, lower, upper, high = np.quantile(y, (0, 0.25, 0.75, 1))
    if whole or not upper > lower:
        return low, high
    reach = _FENCE * (upper - lower)  # a far outlier would squeeze the body into one bar
    return max(low, lower - reach), min(high, upper + reach)


def density(
    results: FitResult | Comparison | Sequence[FitResult],
    ax: Axes | None = None,
    *,
    log: bool = False,
    bins: int | Sequence[float] | np.ndarray | None = None,
    series: Hashable = None,
) -> Axes:
    """Fitted densities over a histogram.

    Args:
        results: A result of `fit`, a list of them for the same data, or a comparison.
        ax: Where to draw.
        log: Whether to use a log scale, which shows the tails and the whole range of the data.
        bins: Their number, or their edges.
        series: Which series of a batch, by its label or position.

    Returns:
        The Axes.

    Examples:
        >>> from twint_jax import fit, plot
        >>> plot.density(fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0]), log=True).get_yscale()
        'log'
    """
    if isinstance(results, Comparison):
        results = list(results.fits.values())
    listed = results if isinstance(results, Sequence) else [results]
    fits = [one_series(result, series) for result in listed]
    if not fits or any(isinstance(result, WithPredictions) for result in fits):
        raise TypeError(
            "density takes results of fit or compare; for a regression use diagnostics."
        )
    if any(result._task.data.measurement.sigma is not None for result in fits):
        raise ValueError("With sigma each row has a density of its own; use plot.qq.")
    _, y, weights = rows_to_draw(fits[0])
    low, high = _histogram_range(y, whole=log)
    if bins is None:
        bins = int(np.clip(2 * len(y) ** 0.42, 8, 80))  # a few more than Rice's rule gives
    counts, edges = np.histogram(y, bins, (low, high), weights=weights)
    heights = counts / weights.sum() / np.diff(edges)
    hidden = np.count_nonzero((y < edges[0]) | (y > edges[-1]))

    ax = given_or_new(ax)
    label = f"data ({hidden} beyond the axis)" if hidden else "data"
    ax.stairs(heights, edges, fill=True, color="0.82", label=label)
    margin = (high - low) / 12
    grid = np.linspace(low - margin, high + margin, 801)
    for result in fits:
        law = result._law()
        curve = at_values(_univariate.pdf, result.family, law, grid) / law["scale"]
        ax.plot(grid, curve, label=result.family, linewidth=1.6, **style_of(result.family, ax))
    if log:
        _, top = ax.get_ylim()
        ax.set(yscale="log", ylim=(heights[heights > 0].min() / 30, 2 * top))
    ax.set(xlabel="value", ylabel="density", xlim=grid[[0, -1]])
    ax.legend(frameon=False)
    return ax


def _normal_scores(result: FitResult) -> np.ndarray:
    """Each observation's place in its own fitted law, as a standard normal quantile."""
    task = result._task
    law = result._law_of_fitted_rows(task, result._solution.values)
    log_lower = at_values(_univariate.logcdf, result.family, law, task.data.y)
    log_upper = at_values(_univariate.logsf, result.family, law, task.data.y)
    return np.where(
        log_lower < log_upper, special.ndtri_exp(log_lower), -special.ndtri_exp(log_upper)
    )


def _order_statistic_band(weights: np.ndarray, level: float) -> np.ndarray:
    """The low, median and high probability of each sorted row, from its beta distribution."""
    counts = weights / min(1, weights.mean())
    ranks = np.cumsum(counts) - (counts - 1) / 2
    levels = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    return stats.beta.ppf(levels[:, None], ranks, counts.sum() + 1 - ranks)


def qq(
    result: FitResult, ax: Axes | None = None, *, level: float = 0.95, series: Hashable = None
) -> Axes:
    """The data against the fitted quantiles, with a pointwise band that takes the fit as true.

    Args:
        result: That of `fit` or `regress`. In a regression, or with `sigma`, each row has its
            own law, so the plot is of normal scores.
        ax: Where to draw.
        level: The coverage of the band.
        series: Which series of a batch, by its label or position.

    Returns:
        The Axes.

    Examples:
        >>> from twint_jax import fit, plot
        >>> plot.qq(fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])).get_xlabel()
        'twint quantile'
    """
    critical_value(level)
    result = one_series(result, series)
    check_has_noise(result)
    rows, y, weights = rows_to_draw(result)
    family = result.family
    law = result._law()
    y_label = "data"
    if isinstance(result, WithPredictions) or result._task.data.measurement.sigma is not None:
        y = _normal_scores(result)[rows]
        family = "normal"
        law = _STANDARD_NORMAL
        y_label = "residual, as a normal score"
    order = np.argsort(y)
    band = _order_statistic_band(weights[order], level)
    low, middle, high = at_probabilities(_univariate.ppf, family, law, band)

    ax = given_or_new(ax)
    ax.plot(middle, middle, color=GUIDE_COLOUR, linewidth=1)
    ax.plot(middle, y[order], ".", markersize=5, color=colour_of(result.family))
    limits = ax.get_ylim()  # the band is far wider than the data in a heavy tail
    ax.fill_between(middle, low, high, color="0.88", zorder=0, label=f"{level:.0%} pointwise band")
    ax.set(xlabel=f"{family} quantile", ylabel=y_label, ylim=limits)
    ax.legend(frameon=False, loc="upper left")
    return ax
