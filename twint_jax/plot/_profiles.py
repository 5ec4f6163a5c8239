"""The profile likelihood of a shape."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from twint_jax.fitting.inference import profile as _profile
from twint_jax.fitting.inference.intervals import critical_value
from twint_jax.fitting.plain.result import FitResult
from twint_jax.plot._common import GUIDE_COLOUR, check_has_noise, given_or_new, one_series, style_of

_PROFILE_POINTS = 61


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
        >>> plot.profile(fit([1.0, 2.0, 4.0, 3.0, 2.5, 40.0], estimator="ml")).get_xlabel()
        'df'
    """
    result = one_series(result, series, univariate=False)
    check_has_noise(result)
    task = result._task_for_refits()
    layout = task.model.layout
    (is_free,) = task.free()
    free = [p.name for p in layout if p.is_shape and is_free[layout.place(p.name)].all()]
    if parameter not in free:
        raise ValueError(
            f"parameter={parameter!r} is not a free shape of this fit; those are {free}."
        )
    task, maximum = _profile.at_maximum(task, result._solution)
    element = layout.place(parameter).start
    ends = _profile.intervals(task, maximum, critical_value(level), [parameter])
    low, high = (float(end[0, element]) for end in ends)
    estimate = float(maximum.values[0, element])
    domain = layout[parameter].domain
    if domain.is_bounded:
        grid = np.linspace(domain.low, domain.high, _PROFILE_POINTS)
    else:
        grid = _grid_around(estimate, low, high)
    same_series = np.zeros(len(grid), int)
    fall = _profile.profile(task, same_series, element, grid) - maximum.loglik
    fall /= _profile.design_effects(task, maximum)[0, element]
    cut = -(critical_value(level) ** 2) / 2

    ax = given_or_new(ax)
    style = style_of(result.family, ax)
    label = f"{result.family}: {estimate:.3g} ({low:.3g} to {high:.3g})"
    ax.plot(grid, fall, label=label, **style)
    inside = list(fall > cut)
    ax.fill_between(grid, fall, cut, inside, interpolate=True, color=style["color"], alpha=0.15)
    ax.axhline(cut, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    if domain.is_positive and (grid[-1] > 8 * grid[0] or ax.get_xscale() == "log"):
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.set(xlabel=parameter, ylabel="profile log-likelihood", ylim=(2.5 * cut, -0.6 * cut))
    ax.legend(frameon=False, loc="upper right")
    return ax
