"""Figures from results. Each function draws on the Axes given, or new ones, and returns them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypedDict, TypeVar

import numpy as np
from scipy import stats

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
except ImportError as error:
    raise ImportError('twint_jax.plot needs matplotlib; run pip install ".[plot]".') from error

from twint_jax.fitting import Comparison, FitResult, RegressionResult
from twint_jax.fitting.results import profile as _profile
from twint_jax.fitting.results import row_laws
from twint_jax.fitting.results.functions import STANDARD_NORMAL, evaluate
from twint_jax.fitting.results.intervals import critical_value
from twint_jax.mle.families import FAMILIES
from twint_jax.stats import _univariate

__all__ = ["density", "diagnostics", "profile", "qq"]

_Result = TypeVar("_Result", bound=FitResult)

_DASHES = ("-", "--", ":", "-.")
_GUIDE_COLOUR = "0.4"
_FENCE = 5  # interquartile ranges, beyond which a linear histogram leaves values out
_DISCOUNTED = 0.5  # a robustness weight below this is drawn in red
_PROFILE_POINTS = 61


def _one(result: _Result, series: Hashable, univariate: bool = True) -> _Result:
    """The result of the one series that is to be drawn."""
    if not isinstance(result, FitResult):
        raise TypeError(f"Pass the result of fit or regress, not a {type(result).__name__}.")
    if univariate and result._task.model.event_rank:
        raise ValueError("This plot is for univariate fits; fit one column at a time.")
    try:
        member = result._at(0) if series is None and result._task.count == 1 else result[series]
        if member._task.count > 1:
            raise LookupError
    except LookupError:
        raise ValueError(
            f"This result holds {result._task.count} series; pick one with series=, by its label "
            f"or its position, which {series!r} is not."
        ) from None
    member = member._at(0) if member._task.batch else member
    if not member.converged:
        raise ValueError(f"There is no estimate to plot, since the status is {member.status!r}.")
    return member


class _Sample(NamedTuple):
    rows: np.ndarray  # which rows were used
    y: np.ndarray
    weights: np.ndarray


def _sample(result: FitResult) -> _Sample:
    """The rows to draw, each of which must be a value from its whole distribution."""
    data = result._task.data
    if data.measurement.censored is not None or data.measurement.is_truncated:
        raise ValueError(
            "This plot cannot show censored or truncated data; use plot.profile, or weigh "
            "families with compare."
        )
    weights = np.ones(data.y.shape) if data.weights is None else data.weights
    rows = ~row_laws.incomplete_rows(data) & np.isfinite(data.y) & (weights > 0)
    return _Sample(rows=rows, y=data.y[rows].astype(float), weights=weights[rows])


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _colour(family: str) -> str:
    """A family keeps its place in matplotlib's cycle of colours, in every figure."""
    return f"C{list(FAMILIES).index(family)}"


class _Style(TypedDict):
    color: str
    linestyle: str


def _style(family: str, ax: Axes) -> _Style:
    """The family's colour, with other dashes if these Axes already have a curve of that family."""
    earlier = sum(line.get_color() == _colour(family) for line in ax.lines)
    return {"color": _colour(family), "linestyle": _DASHES[earlier % len(_DASHES)]}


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
    fits = [_one(result, series) for result in listed]
    if not fits or any(isinstance(result, RegressionResult) for result in fits):
        raise TypeError(
            "density takes results of fit or compare; for a regression use diagnostics."
        )
    if any(result._task.data.measurement.sigma is not None for result in fits):
        raise ValueError("With sigma each row has a density of its own; use plot.qq.")
    _, y, weights = _sample(fits[0])
    low, high = _histogram_range(y, whole=log)
    if bins is None:
        bins = int(np.clip(2 * len(y) ** 0.42, 8, 80))  # a few more than Rice's rule gives
    counts, edges = np.histogram(y, bins, (low, high), weights=weights)
    heights = counts / weights.sum() / np.diff(edges)
    hidden = np.count_nonzero((y < edges[0]) | (y > edges[-1]))

    ax = _axes(ax)
    label = f"data ({hidden} beyond the axis)" if hidden else "data"
    ax.stairs(heights, edges, fill=True, color="0.82", label=label)
    margin = (high - low) / 12
    grid = np.linspace(low - margin, high + margin, 801)
    for result in fits:
        curve = evaluate(_univariate.pdf, result.family, result._law(), grid)
        ax.plot(grid, curve, label=result.family, linewidth=1.6, **_style(result.family, ax))
    if log:
        _, top = ax.get_ylim()
        ax.set(yscale="log", ylim=(heights[heights > 0].min() / 30, 2 * top))
    ax.set(xlabel="value", ylabel="density", xlim=grid[[0, -1]])
    ax.legend(frameon=False)
    return ax


def _normal_scores(result: FitResult) -> np.ndarray:
    """Each observation's place in its own fitted law, as a standard normal quantile."""
    task = result._task
    law = row_laws.law_at(task, result._solution.values, row_laws.fitted_rows(task)[0])
    log_lower = evaluate(_univariate.logcdf, result.family, law, task.data.y)
    log_upper = evaluate(_univariate.logsf, result.family, law, task.data.y)
    return evaluate(_univariate.invert_log_tails, "normal", STANDARD_NORMAL, log_lower, log_upper)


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
    result = _one(result, series)
    rows, y, weights = _sample(result)
    family = result.family
    law = result._law()
    y_label = "data"
    if isinstance(result, RegressionResult) or result._task.data.measurement.sigma is not None:
        y = _normal_scores(result)[rows]
        family = "normal"
        law = STANDARD_NORMAL
        y_label = "residual, as a normal score"
    order = np.argsort(y)
    band = _order_statistic_band(weights[order], level)
    low, middle, high = evaluate(_univariate.ppf, family, law, band)

    ax = _axes(ax)
    ax.plot(middle, middle, color=_GUIDE_COLOUR, linewidth=1)
    ax.plot(middle, y[order], ".", markersize=5, color=_colour(result.family))
    limits = ax.get_ylim()  # the band is far wider than the data in a heavy tail
    ax.fill_between(middle, low, high, color="0.88", zorder=0, label=f"{level:.0%} pointwise band")
    ax.set(xlabel=f"{family} quantile", ylabel=y_label, ylim=limits)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _grid_around(estimate: float, low: float, high: float) -> np.ndarray:
    """Values of a positive shape that span its interval, whose ends may be 0, inf or NaN."""
    first = np.fmax(np.fmin(low, min(estimate, 100)), 0.02)
    last = high if np.isfinite(high) else 30 * first
    margin = (last / first) ** 0.25
    return np.geomspace(first / min(margin, 1.4), last * margin, _PROFILE_POINTS)


def profile(
    result: FitResult,
    ax: Axes | None = None,
    *,
    parameter: str = "df",
    level: float = 0.95,
    series: Hashable = None,
) -> Axes:
    """The profile log-likelihood of a shape parameter, less its maximum, with its interval.

    Args:
        result: That of `fit` or `regress`.
        ax: Where to draw.
        parameter: The name of a free shape.
        level: The coverage of the interval.
        series: Which series of a batch, by its label or position.

    Returns:
        The Axes.

    Examples:
        >>> from twint_jax import fit, plot
        >>> plot.profile(fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0])).get_xlabel()
        'df'
    """
    result = _one(result, series, univariate=False)
    task = result._task
    layout = task.model.layout
    (is_free,) = task.free()
    free = [s.name for s in task.model.shape_parameters() if is_free[layout.place(s.name)].all()]
    if parameter not in free:
        raise ValueError(
            f"parameter={parameter!r} is not a free shape of this fit; those are {free}."
        )
    low, high = map(float, result.confint(level, "profile", parameters=parameter)[parameter])
    estimate = float(result.params[parameter])
    domain = layout[parameter].domain
    if domain.is_bounded:
        grid = np.linspace(domain.low, domain.high, _PROFILE_POINTS)
    else:
        grid = _grid_around(estimate, low, high)
    same_series = np.zeros(len(grid), int)
    fall = _profile.profile(task, same_series, layout.place(parameter).start, grid) - result.loglik
    cut = -(critical_value(level) ** 2) / 2

    ax = _axes(ax)
    style = _style(result.family, ax)
    label = f"{result.family}: {estimate:.3g} ({low:.3g} to {high:.3g})"
    ax.plot(grid, fall, label=label, **style)
    inside = list(fall > cut)
    ax.fill_between(grid, fall, cut, inside, interpolate=True, color=style["color"], alpha=0.15)
    ax.axhline(cut, color=_GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    if domain.is_positive and (grid[-1] > 8 * grid[0] or ax.get_xscale() == "log"):
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.set(xlabel=parameter, ylabel="profile log-likelihood", ylim=(2.5 * cut, -0.6 * cut))
    ax.legend(frameon=False, loc="upper right")
    return ax


def diagnostics(
    result: RegressionResult,
    axes: Sequence[Axes] | np.ndarray | None = None,
    *,
    series: Hashable = None,
) -> np.ndarray:
    """A regression's residuals against its line, their QQ plot, and the robustness weights.

    Args:
        result: That of `regress`.
        axes: Three Axes to draw on.
        series: Which response of a batch, by its label or position.

    Returns:
        An array of the three Axes.

    Examples:
        >>> from twint_jax import plot, regress
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> plot.diagnostics(regress("y ~ x", data=data))[0].get_ylabel()
        'residual'
    """
    if not isinstance(result, RegressionResult):
        raise TypeError("diagnostics takes the result of regress; for a fit use density and qq.")
    result = _one(result, series)
    if axes is None:
        _, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    panels = np.asarray(axes).ravel()
    if len(panels) != 3:
        raise ValueError(
            f"axes must hold three Axes, as plt.subplots(1, 3) gives, not {len(panels)}."
        )
    left, middle, right = panels
    rows = _sample(result).rows
    line = np.asarray(result.predict())[rows]
    residuals = np.asarray(result.residuals)[rows]
    weights = np.asarray(result.robustness_weights)[rows]
    colours = np.where(weights < _DISCOUNTED, "C3", "C0")

    left.axhline(0, color=_GUIDE_COLOUR, linewidth=1)
    left.scatter(line, residuals, s=14, c=colours)
    left.set(xlabel="fitted line", ylabel="residual")
    qq(result, middle)
    right.scatter(np.flatnonzero(rows), weights, s=14, c=colours)
    label = f"robustness weight (red: under {_DISCOUNTED})"
    right.set(xlabel="row", ylabel=label, ylim=(-0.04, 1.04))
    return panels
