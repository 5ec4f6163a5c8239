"""A fitted line or curve, and its outliers."""

from collections.abc import Hashable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from twint_jax.fitting.curve.result import CurveResult
from twint_jax.fitting.inference.intervals import critical_value
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.regression.result import RegressionResult
from twint_jax.plot._common import (
    GUIDE_COLOUR,
    check_has_noise,
    given_or_new,
    one_series,
    rows_to_draw,
    style_of,
)
from twint_jax.plot._distributions import qq

_OUTLIER_COLOUR = "C3"
_MOST_NAMED = 12  # outliers
_CURVE_POINTS = 500
_DECADES_FOR_LOG = 2.5  # of a positive x, beyond which points are spaced for a log axis too


def _panels(axes: Sequence[Axes] | np.ndarray | None) -> np.ndarray:
    if axes is None:
        _, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    panels = np.asarray(axes).ravel()
    if len(panels) not in (3, 4):
        raise ValueError(
            f"axes must hold four or three Axes, as plt.subplots(2, 2) gives, not {len(panels)}."
        )
    return panels


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray, is_outlier: np.ndarray) -> None:
    ax.scatter(x, y, s=14, c=np.where(is_outlier, _OUTLIER_COLOUR, "C0"))


def _name_outliers(
    ax: Axes, x: np.ndarray, y: np.ndarray, flags: np.ndarray, labels: AxisLabels
) -> None:
    """Write each outlier's label beside it, unless they are so many that none could be read."""
    places = np.flatnonzero(flags)
    for place in places if len(places) <= _MOST_NAMED else ():
        label = place if labels is None else labels[place]
        name = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        where = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(name, (x[place], y[place]), fontsize=7, parse_math=False, **where)  # type: ignore[arg-type]


def diagnostics(
    result: RegressionResult | CurveResult,
    axes: Sequence[Axes] | np.ndarray | None = None,
    *,
    series: Hashable = None,
) -> np.ndarray:
    """Residuals against the line, their QQ plot, the weights, and residuals against leverage.

    The rows that `result.outliers` flags are red, and the last panel names them.

    Args:
        result: That of `regress` or `curve_fit`.
        axes: Four Axes to draw on; or three, to leave out the last panel.
        series: Which response of a batch, by its label or position.

    Returns:
        An array of the Axes, with one for each panel.

    Examples:
        >>> from twint_jax import plot, regress
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> plot.diagnostics(regress("y ~ x", data=data))[0].get_ylabel()
        'residual'
    """
    if not isinstance(result, RegressionResult | CurveResult):
        raise TypeError("diagnostics takes the result of regress or curve_fit; for a fit use qq.")
    result = one_series(result, series)
    check_has_noise(result)
    rows = rows_to_draw(result).rows
    panels = _panels(axes)
    by_line, quantiles, by_row, *rest = panels
    residuals = np.asarray(result.residuals)
    flags = np.asarray(result.outliers)
    is_outlier = flags[rows]

    by_line.axhline(0, color=GUIDE_COLOUR, linewidth=1)
    _scatter(by_line, np.asarray(result.predict())[rows], residuals[rows], is_outlier)
    by_line.set(xlabel="fitted line", ylabel="residual")
    qq(result, quantiles)
    _scatter(by_row, np.flatnonzero(rows), np.asarray(result.robustness_weights)[rows], is_outlier)
    by_row.set(xlabel="row", ylabel="robustness weight (red: outlier)", ylim=(-0.04, 1.04))
    for by_leverage in rest:
        leverage = np.asarray(result.leverage)
        by_leverage.axhline(0, color=GUIDE_COLOUR, linewidth=1)
        _scatter(by_leverage, leverage[rows], residuals[rows], is_outlier)
        _name_outliers(by_leverage, leverage, residuals, flags, result._task.labels.rows)
        by_leverage.set(xlabel="leverage", ylabel="residual")
    return panels


def _grid(x: np.ndarray) -> np.ndarray:
    """Points across the range of x, which include its own."""
    parts = [x, np.linspace(x.min(), x.max(), _CURVE_POINTS)]
    positive = x[x > 0]
    if positive.size and np.ptp(np.log10(positive)) > _DECADES_FOR_LOG:
        parts.append(np.geomspace(positive.min(), positive.max(), _CURVE_POINTS))
    return np.unique(np.concatenate(parts))


def curve(
    result: CurveResult,
    ax: Axes | None = None,
    *,
    band: str | None = "confidence",
    level: float = 0.95,
    series: Hashable = None,
) -> Axes:
    """The data, the fitted curve and its band, with the outliers as red crosses.

    Args:
        result: That of `curve_fit`, with one predictor.
        ax: Where to draw.
        band: "confidence", for the curve; "prediction", for a new point; or None.
        level: The coverage of the band.
        series: Which curve of a batch, by its label or position.

    Returns:
        The Axes.

    Examples:
        >>> import jax.numpy as jnp
        >>> from twint_jax import curve_fit, plot
        >>> def decay(x, height, rate):
        ...     return height * jnp.exp(-rate * x)
        >>> y = [10.1, 6.0, 3.7, 9.0, 1.3, 0.9, 0.4, 0.3]
        >>> result = curve_fit(decay, range(8), y, p0=[5, 1])
        >>> plot.curve(result).get_xlabel()
        'x'
    """
    if not isinstance(result, CurveResult):
        raise TypeError("curve takes the result of curve_fit; for a regression use diagnostics.")
    if band not in ("confidence", "prediction", None):
        raise ValueError(f'band must be "confidence", "prediction" or None, not {band!r}.')
    critical_value(level)
    result = one_series(result, series)
    model = result._curve
    if model.width > 1:
        raise ValueError(f"This curve has {model.width} predictors; use plot.diagnostics.")
    rows, y, _ = rows_to_draw(result)
    data = result._task.data
    x = data.covariates["design"][rows, 0].astype(float)
    is_outlier = np.asarray(result.outliers)[rows]

    # Between the points, an f that mixes them is not defined, and nor is sigma.
    needs_sigma = band == "prediction" and data.measurement.sigma is not None
    at_own_points = model.rows is not None or needs_sigma or model.predictors is not None
    new = None if at_own_points else _grid(x)
    drawn = np.flatnonzero(rows)[np.argsort(x)] if new is None else slice(None)
    grid = np.sort(x) if new is None else new

    ax = given_or_new(ax)
    style = style_of(result.family, ax)
    ax.plot(grid, np.asarray(result.predict(new))[drawn], label=f"{result.family} fit", **style)
    if band is not None:
        ends = result.confidence_band if band == "confidence" else result.prediction_band
        low, high = (np.asarray(end)[drawn] for end in ends(new, level))
        label = f"{level:.0%} {band} band"
        ax.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0, label=label)
    ax.scatter(x[~is_outlier], y[~is_outlier], s=14, color="0.2", label="data", zorder=3)
    if is_outlier.any():
        ax.scatter(
            x[is_outlier], y[is_outlier], s=28, c=_OUTLIER_COLOUR, marker="x", label="outlier"
        )
    ax.set(xlabel="x", ylabel="y")
    ax.legend(frameon=False)
    return ax
