"""What every figure needs: one series, its rows, Axes, and its family's colour."""

from collections.abc import Hashable
from typing import NamedTuple, TypedDict, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.rows import row_weights

_Result = TypeVar("_Result", bound=FitResult)
_Estimates = TypeVar("_Estimates", bound=Estimates)

GUIDE_COLOUR = "0.4"
_DASHES = ("-", "--", ":", "-.")


def one_series(result: _Result, series: Hashable, univariate: bool = True) -> _Result:
    """The result of the one series that is to be drawn."""
    if not isinstance(result, FitResult):
        raise TypeError(f"Pass the result of fit or regress, not a {type(result).__name__}.")
    if univariate and result._task.model.event_rank:
        raise ValueError("This plot is for univariate fits; fit one column at a time.")
    return picked(result, series)


def picked(result: _Estimates, series: Hashable) -> _Estimates:
    """`one_series`, for a result of any kind."""
    try:
        member = result._at(0) if series is None and result._task.count == 1 else result[series]
        if member._task.count > 1:
            raise LookupError
    except LookupError:
        given = "" if series is None else f", which {series!r} is not"
        raise ValueError(
            f"This result holds {result._task.count} series; pick one with series=, by its label "
            f"or its position{given}."
        ) from None
    member = member._at(0) if member._task.batch else member
    if not member.converged:
        raise ValueError(f"There is no estimate to plot, since the status is {member.status!r}.")
    return member


def check_has_noise(result: FitResult) -> None:
    if np.isposinf(result.loglik):
        raise ValueError("The curve passes through its data, and leaves no errors; use plot.curve.")


class Drawn(NamedTuple):
    rows: np.ndarray  # which rows were used
    y: np.ndarray
    weights: np.ndarray


def rows_to_draw(result: FitResult) -> Drawn:
    """The rows to draw, each of which must be a value from its whole distribution."""
    data = result._task.data
    if data.measurement.censored is not None or data.measurement.is_truncated:
        raise ValueError(
            "This plot cannot show censored or truncated data; use plot.profile, or weigh "
            "families with compare."
        )
    weights = row_weights(data)
    rows = np.isfinite(data.y) & (weights > 0)
    return Drawn(rows=rows, y=data.y[rows].astype(float), weights=weights[rows])


def given_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def colour_of(family: str) -> str:
    """A family keeps its place in matplotlib's cycle of colours, in every figure."""
    return f"C{list(FAMILIES).index(family)}"


class _Style(TypedDict):
    color: str
    linestyle: str


def style_of(family: str, ax: Axes) -> _Style:
    """The family's colour, with other dashes if these Axes already have a curve of that family."""
    earlier = sum(line.get_color() == colour_of(family) for line in ax.lines)
    return {"color": colour_of(family), "linestyle": _DASHES[earlier % len(_DASHES)]}
