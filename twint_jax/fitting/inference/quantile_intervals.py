"""Confidence intervals for fitted quantiles, by the delta method."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import delta, intervals
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inference.intervals import Ends
from twint_jax.mle.models.interface.solution import Solution

# From every series' flat estimates, and probabilities, to the quantiles that were asked for.
Quantiles: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NUDGES = (1e-4, 0.1)  # standard errors: the usual one, and the most


def _nudge(solution: Solution[np.ndarray]) -> float:
    """Small beside the curvature, and large beside the rounding of an estimate far from 0."""
    with np.errstate(all="ignore"):
        given_earlier = solution.stderr * np.abs(np.diagonal(solution.root, axis1=1, axis2=2))
        ratios = np.abs(solution.values) / given_earlier
    rounding = np.finfo(float).eps * ratios[np.isfinite(ratios)].max(initial=0)
    return float(np.clip(np.cbrt(rounding), *_NUDGES))


def wald(
    task: Task, solution: Solution[np.ndarray], quantiles: Quantiles, p: np.ndarray, level: float
) -> Ends:
    """The delta method, in the asinh of the distance from the median, and leaning outwards.

    A far quantile's error grows about as the square of that distance, since a larger estimate comes
    with a heavier tail. The asinh allows for one power, and the lean for the other.
    """
    critical = intervals.critical_value(level)
    # One factor for all, since the errors of correlated estimates must still cancel.
    fewest_df = Degrees(task, solution).of_estimates.min(axis=1, keepdims=True)
    widening = intervals.widening(fewest_df, level)
    widened = solution._replace(stderr=solution.stderr * widening)
    values = solution.values
    lower, median, upper = (
        quantiles(values, np.full_like(p, share)) for share in (0.25, 0.5, 0.75)
    )
    unit = (upper - lower) / 2

    def after(move: np.ndarray) -> np.ndarray:
        return quantiles(intervals.moved(task.model.layout, values, move), p)

    estimate = quantiles(values, p)
    nudge = _nudge(solution)
    with np.errstate(all="ignore"):
        variance = sum(
            ((after(nudge * move) - after(-nudge * move)) / (2 * nudge) / unit) ** 2
            for move in delta.independent_errors(task, widened)
        )
        distance = (estimate - median) / unit
        reach = critical * np.sqrt(variance) / np.hypot(1, distance)
        lean = (1 + reach * np.abs(distance) / np.hypot(1, distance) / 2) ** np.sign(distance)
        moves = (-reach / lean, reach * lean)
        ends = [median + unit * np.sinh(np.arcsinh(distance) + move) for move in moves]
    is_certain = np.isinf(estimate) | (unit == 0)
    return Ends(*(np.where(is_certain, estimate, end) for end in ends))
