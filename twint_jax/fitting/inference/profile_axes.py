"""The coordinates along which a profile is searched, and how far out to look first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.parameters import Bounded, Layout, Parameter
from twint_jax.mle.models.interface.solution import Solution

_WHOLE_HALF_LINE = (1e-308, 1e308)
_BLIND_GUESS = 0.1  # a first distance, in the best unit to hand, where there is no standard error


class Axis(NamedTuple):
    """A coordinate in which a profile is roughly a parabola."""

    coordinate: Callable[[np.ndarray], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    searched: tuple[float, float]
    has_open_ends: bool = False  # the likelihood cannot be evaluated at them


def _built_in_axis(parameter: Parameter) -> Axis:
    domain = parameter.domain
    if not (domain.is_positive or parameter.is_tail_index):
        return Axis(np.asarray, np.asarray, parameter.searched or (domain.low, domain.high))
    if not parameter.is_tail_index:
        return Axis(np.log, np.exp, parameter.searched or _WHOLE_HALF_LINE)
    # The log for heavy tails, and minus the inverse for light ones, so that inf is at 0.
    return Axis(
        coordinate=lambda value: -np.log1p(1 / value),
        value=lambda coordinate: 1 / np.abs(np.expm1(-coordinate)),
        searched=parameter.searched or _WHOLE_HALF_LINE,
    )


def axes_of(
    layout: Layout, element: int, estimates: np.ndarray
) -> Iterator[tuple[Axis, np.ndarray]]:
    """Each axis that these estimates of one element need, and which of them it serves."""
    parameter = layout.owners()[element]
    if not isinstance(parameter, Bounded):
        yield _built_in_axis(parameter), np.ones(len(estimates), bool)
        return
    low, high = (ends[element] for ends in layout.ends())
    yield Axis(np.asarray, np.asarray, (low, high), has_open_ends=True), np.isfinite(estimates)
    bound = low if np.isfinite(low) else high  # an estimate can be infinite only if it has one
    inverse = Axis(
        coordinate=lambda value: 1 / (bound - value),
        value=lambda coordinate: bound - 1 / coordinate,
        searched=(low, high),
        has_open_ends=True,
    )
    yield inverse, np.isinf(estimates)


def _from_the_start(
    task: Task, estimate: np.ndarray, positions: np.ndarray, element: int, axis: Axis
) -> np.ndarray:
    """A user's parameter has no unit but what its start and its estimate suggest."""
    assert task.series.start is not None
    starts = np.broadcast_to(task.series.start[..., element], task.batch).ravel()[positions]
    centre = axis.coordinate(estimate)
    size = np.maximum(np.abs(axis.coordinate(starts) - centre), np.abs(centre))
    return _BLIND_GUESS * np.where((size > 0) & np.isfinite(size), size, 1)


def first_distances(
    task: Task,
    solution: Solution[np.ndarray],
    positions: np.ndarray,
    element: int,
    axis: Axis,
    critical: float,
) -> np.ndarray:
    """How far off the Wald interval's ends are, or a fair guess if there is no standard error."""
    layout = task.model.layout
    parameter = layout.owners()[element]
    stderr = solution.stderr[positions, element]
    estimate = np.clip(solution.values[positions, element], *axis.searched)
    if isinstance(parameter, Bounded):
        guess = _from_the_start(task, estimate, positions, element, axis)
        return np.where(stderr > 0, stderr * critical, guess)
    if not (parameter.domain.is_positive or parameter.domain.is_bounded or parameter.is_tail_index):
        has_scale = "scale" in layout.names
        scale = solution.values[positions, layout.place("scale").start] if has_scale else 1
        return np.where(stderr > 0, stderr * critical, scale / np.sqrt(solution.nobs[positions]))
    nudge = 1e-3  # standard errors, for the slope of the coordinate
    change = np.abs(axis.coordinate(estimate + nudge * stderr) - axis.coordinate(estimate))
    distance = change / nudge * critical
    return np.where(distance > 0, np.minimum(distance, 1), _BLIND_GUESS)
