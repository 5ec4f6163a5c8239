"""Figures from results. Each function draws on the Axes given, or new ones, and returns them.

For a batch, `series` picks one series by its label or position.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy import stats

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
except ImportError as error:
    raise ImportError('twint_jax.plot needs matplotlib; run pip install ".[plot]".') from error

from twint_jax.fitting import Comparison, FitResult, RegressionResult, _profile
from twint_jax.fitting._functions import evaluate
from twint_jax.fitting._intervals import critical_value
from twint_jax.mle._charts import CHARTS
from twint_jax.stats import _univariate

__all__ = ["density", "diagnostics", "profile", "qq"]

_DASHES = ("-", "--", ":", "-.")


def _one(result: FitResult, series: Any, univariate: bool = True) -> Any:
    if not isinstance(result, FitResult):
        raise TypeError(f"Pass the result of fit or regress, not a {type(result).__name__}.")
    if univariate and result._task.model.multivariate:
        raise ValueError("This plot is for univariate fits; fit one column at a time.")
    try:
        member = result._at(0) if series is None and result._task.count == 1 else result[series]
    except LookupError:
        raise ValueError(
            f"This result holds {result._task.count} series; pick one with series=, by its label "
            f"or its position, which {series!r} is not."
        ) from None
    if not member.converged:
        raise ValueError(f"There is no estimate to plot, since the status is {member.status!r}.")
    return member


class _Sample(NamedTuple):
    rows: np.ndarray  # which rows were used
    y: np.ndarray
    weights: np.ndarray


def _sample(result: FitResult) -> _Sample:
    series = result._task.series
    weights = np.ones(series.y.shape) if series.weights is None else series.weights
    known = result.residuals if isinstance(result, RegressionResult) else series.y
    rows = np.isfinite(np.asarray(known, float)) & (weights > 0)
    return _Sample(rows, series.y[rows].astype(float), weights[rows])


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _colour(family: str) -> str:
    """A family keeps its place in matplotlib's cycle of colours, in every figure."""
    return f"C{list(CHARTS).index(family)}"


class _Style(TypedDict):
    color: str
    linestyle: str


def _style(family: str, ax: Axes) -> _Style:
    """The family's colour, with other dashes if these Axes already have a curve of that family."""
    earlier = sum(line.get_color() == _colour(family) for line in ax.lines)
    return {"color": _colour(family), "linestyle": _DASHES[earlier % len(_DASHES)]}


def density(
    results: FitResult | Comparison | Sequence[FitResult],
    ax: Axes | None = None,
    *,
    log: bool = False,
    bins: Any = None,
    series: Any = None,
) -> Axes:
    """Fitted densities over a histogram. `log` shows the tails, and the whole range of the data."""
    listed = list(results.fits.values()) if isinstance(results, Comparison) else results
    fits = [
        _one(result, series) for result in (listed if isinstance(listed, Sequence) else [listed])
    ]
    if not fits or any(isinstance(result, RegressionResult) for result in fits):
        raise TypeError(
            "density takes results of fit or compare; for a regression use diagnostics."
        )
    _, y, weights = _sample(fits[0])
    low, lower, upper, high = np.quantile(y, (0, 0.25, 0.75, 1))
    if not log and upper > lower:  # a far outlier would squeeze the body into one bar
        low, high = max(low, lower - 5 * (upper - lower)), min(high, upper + 5 * (upper - lower))
    count = int(np.clip(2 * len(y) ** 0.42, 8, 80))
    counts, edges = np.histogram(y, count if bins is None else bins, (low, high), weights=weights)
    heights, ax = counts / weights.sum() / np.diff(edges), _axes(ax)
    hidden = np.count_nonzero((y < edges[0]) | (y > edges[-1]))
    label = f"data ({hidden} beyond the axis)" if hidden else "data"
    ax.stairs(heights, edges, fill=True, color="0.82", label=label)
    grid = np.linspace(low - (high - low) / 12, high + (high - low) / 12, 801)
    for result in fits:
        curve = evaluate(_univariate.pdf, result.family, result._law(), grid)
        ax.plot(grid, curve, label=result.family, linewidth=1.6, **_style(result.family, ax))
    if log:
        top = ax.get_ylim()[1]
        ax.set(yscale="log", ylim=(heights[heights > 0].min() / 30, 2 * top))
    ax.set(xlabel="value", ylabel="density", xlim=grid[[0, -1]])
    ax.legend(frameon=False)
    return ax


def _normal_scores(result: FitResult) -> np.ndarray:
    """Each observation's place in its own fitted law, as a standard normal quantile."""
    law, y = result._law(), result._task.series.y
    lower, upper = (
        evaluate(f, result.family, law, y) for f in (_univariate.logcdf, _univariate.logsf)
    )
    return evaluate(_univariate.invert_log_tails, "normal", {"loc": 0, "scale": 1}, lower, upper)


def qq(
    result: FitResult, ax: Axes | None = None, *, level: float = 0.95, series: Any = None
) -> Axes:
    """The data against the fitted quantiles, with a pointwise band that takes the fit as true.

    In a regression each row has its own law, so the plot is of normal scores.
    """
    critical_value(level)
    result = _one(result, series)
    rows, y, weights = _sample(result)
    family, law, names = result.family, result._law(), (f"{result.family} quantile", "data")
    if isinstance(result, RegressionResult):
        y, family, law = _normal_scores(result)[rows], "normal", {"loc": 0, "scale": 1}
        names = ("normal quantile", "residual, as a normal score")
    order = np.argsort(y)
    weights = weights[order] / min(1, weights.mean())
    ranks = np.cumsum(weights) - (weights - 1) / 2
    levels = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])[:, None]
    places = stats.beta.ppf(levels, ranks, weights.sum() + 1 - ranks)
    low, middle, high = evaluate(_univariate.ppf, family, law, places)
    ax = _axes(ax)
    ax.plot(middle, middle, color="0.4", linewidth=1)
    ax.plot(middle, y[order], ".", markersize=5, color=_colour(result.family))
    limits = ax.get_ylim()  # the band is far wider than the data in a heavy tail
    ax.fill_between(middle, low, high, color="0.88", zorder=0, label=f"{level:.0%} pointwise band")
    ax.set(xlabel=names[0], ylabel=names[1], ylim=limits)
    ax.legend(frameon=False, loc="upper left")
    return ax


def profile(
    result: FitResult,
    ax: Axes | None = None,
    *,
    parameter: str = "df",
    level: float = 0.95,
    series: Any = None,
) -> Axes:
    """The profile log-likelihood of a shape parameter, less its maximum, with its interval."""
    result = _one(result, series, univariate=False)
    task = result._task
    free = [n for n in task.model.shape_names if np.isnan(task.series.fixed[task.model.slices[n]])]
    if parameter not in free:
        raise ValueError(
            f"parameter={parameter!r} is not a free shape of this fit; those are {free}."
        )
    low, high = result.confint(level, "profile", parameters=parameter)[parameter]
    estimate, grid = result.params[parameter], np.linspace(-1, 1, 61)
    if parameter != "phi":
        first = np.fmax(np.fmin(low, min(estimate, 100)), 0.02)
        last = high if np.isfinite(high) else 30 * first
        margin = (last / first) ** 0.25
        grid = np.geomspace(first / min(margin, 1.4), last * margin, 61)
    lanes, element = np.zeros(len(grid), int), task.model.slices[parameter].start
    fall = _profile.profile(task, lanes, element, grid) - result.loglik
    cut, ax = -(critical_value(level) ** 2) / 2, _axes(ax)
    style = _style(result.family, ax)
    (line,) = ax.plot(
        grid, fall, label=f"{result.family}: {estimate:.3g} ({low:.3g} to {high:.3g})", **style
    )
    ax.fill_between(
        grid,
        fall,
        cut,
        where=list(fall > cut),
        interpolate=True,
        color=line.get_color(),
        alpha=0.15,
    )
    ax.axhline(cut, color="0.4", linewidth=0.8, linestyle="--")
    if parameter != "phi" and (grid[-1] > 8 * grid[0] or ax.get_xscale() == "log"):
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.set(xlabel=parameter, ylabel="profile log-likelihood", ylim=(2.5 * cut, -0.6 * cut))
    ax.legend(frameon=False, loc="upper right")
    return ax


def diagnostics(result: RegressionResult, axes: Any = None, *, series: Any = None) -> np.ndarray:
    """On three Axes: residuals against the line, their QQ plot, and the robustness weights."""
    if not isinstance(result, RegressionResult):
        raise TypeError("diagnostics takes the result of regress; for a fit use density and qq.")
    result = _one(result, series)
    axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")[1] if axes is None else axes
    if np.size(axes) != 3:
        raise ValueError(
            f"axes must hold three Axes, as plt.subplots(1, 3) gives, not {np.size(axes)}."
        )
    (left, middle, right), rows = np.ravel(axes), _sample(result).rows
    line, residuals, weights = (
        np.asarray(v)[rows] for v in (result.predict(), result.residuals, result.robustness_weights)
    )
    colours = np.where(weights < 0.5, "C3", "C0")
    left.axhline(0, color="0.4", linewidth=1)
    left.scatter(line, residuals, 14, colours)
    left.set(xlabel="fitted line", ylabel="residual")
    qq(result, middle)
    right.scatter(np.flatnonzero(rows), weights, 14, colours)
    right.set(xlabel="row", ylabel="robustness weight (red: under 0.5)", ylim=(-0.04, 1.04))
    return np.ravel(axes)
