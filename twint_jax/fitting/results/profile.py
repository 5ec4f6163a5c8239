"""Profile likelihood: each point is a refit with one more parameter held, run as a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._parameters import Parameter
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import LAST_WITH_ESTIMATE

_MAX_ROUNDS = 40
_NUMBERS_AT_ONCE = 2**23  # gathered for one batch of refits
_GROWTH = 4  # of the distance from the estimate, in one round, until an end is bracketed
_NARROWEST_BRACKET = 1e-4  # as a share of that distance
_WHOLE_HALF_LINE = (1e-308, 1e308)


def profile(task: Task, positions: np.ndarray, element: int, values: np.ndarray) -> np.ndarray:
    """The highest log-likelihood of each of these series with one element held at its value."""
    layout = task.model.layout
    name = layout.owners()[element].name
    if task.settings.cov_type in ("cluster", "hac"):
        raise ValueError(
            f'A profile takes the rows as independent, and cov_type="{task.settings.cov_type}" '
            'says that they are not; use method="wald" or "bootstrap".'
        )
    task = task.without_errors()
    loglik = np.empty(len(positions))
    for part in task.in_batches(positions, _NUMBERS_AT_ONCE // layout.size):
        refit = task.subset(positions[part])
        fixed = np.array(np.broadcast_to(refit.series.fixed, (refit.count, layout.size)))
        fixed[:, element] = values[part]
        series = refit.without_start().series._replace(fixed=fixed)
        loglik[part] = chunks.run(refit.with_series(series, held=[name])).loglik
    return loglik


class _Axis(NamedTuple):
    """A coordinate in which a profile is roughly a parabola."""

    coordinate: Callable[[np.ndarray], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    searched: tuple[float, float]


def _axis(parameter: Parameter) -> _Axis:
    domain = parameter.domain
    if not domain.is_positive:
        return _Axis(np.asarray, np.asarray, parameter.searched or (domain.low, domain.high))
    if not parameter.is_tail_index:
        return _Axis(np.log, np.exp, parameter.searched or _WHOLE_HALF_LINE)
    # The log for heavy tails, and minus the inverse for light ones, so that inf is at 0.
    return _Axis(
        coordinate=lambda value: -np.log1p(1 / value),
        value=lambda coordinate: 1 / np.abs(np.expm1(-coordinate)),
        searched=parameter.searched or _WHOLE_HALF_LINE,
    )


@dataclass
class _Bracket:
    """The search for many ends at once, in distances from their estimates along an axis."""

    trial: np.ndarray
    inside: np.ndarray  # the furthest known to be within the interval
    outside: np.ndarray  # the nearest known to be beyond it
    last: np.ndarray  # the trial before
    last_root: np.ndarray  # and the root of the deviance there

    @staticmethod
    def starting_at(trial: np.ndarray) -> "_Bracket":
        return _Bracket(
            trial=trial,
            inside=np.zeros_like(trial),
            outside=np.full_like(trial, np.inf),
            last=np.zeros_like(trial),
            last_root=np.zeros_like(trial),
        )

    def update(
        self, live: np.ndarray, root: np.ndarray, critical: float, room: np.ndarray
    ) -> np.ndarray:
        """Take in the roots at the `live` trials, and choose the next. Returns the best guesses."""
        trial = self.trial[live]
        is_inside = root < critical
        inside = np.where(is_inside, trial, self.inside[live])
        outside = np.where(is_inside, self.outside[live], trial)
        slope = (root - self.last_root[live]) / (trial - self.last[live])
        secant = trial + (critical - root) / slope
        trusted = (secant > inside) & (secant < np.minimum(outside, _GROWTH * trial))
        cautious = np.where(np.isinf(outside), _GROWTH * trial, (inside + outside) / 2)

        self.inside[live] = inside
        self.outside[live] = outside
        self.last[live] = trial
        self.last_root[live] = root
        self.trial[live] = np.minimum(np.where(trusted, secant, cautious), room)
        return np.where(trusted, self.trial[live], trial)

    def is_closed(self, live: np.ndarray) -> np.ndarray:
        return self.outside[live] - self.inside[live] < _NARROWEST_BRACKET * self.inside[live]


def _first_distances(
    task: Task, solution: Solution[np.ndarray], positions: np.ndarray, element: int, critical: float
) -> np.ndarray:
    """Those of the Wald interval, or a fair guess where there is no standard error."""
    layout = task.model.layout
    parameter = layout.owners()[element]
    stderr = solution.stderr[positions, element]
    if not (parameter.domain.is_positive or parameter.domain.is_bounded):
        has_scale = "scale" in layout.names
        scale = solution.values[positions, layout.place("scale").start] if has_scale else 1
        return np.where(stderr > 0, stderr * critical, scale / np.sqrt(solution.nobs[positions]))
    axis = _axis(parameter)
    estimate = np.clip(solution.values[positions, element], *axis.searched)
    nudge = 1e-3  # standard errors, for the slope of the coordinate
    change = np.abs(axis.coordinate(estimate + nudge * stderr) - axis.coordinate(estimate))
    distance = change / nudge * critical
    return np.where(distance > 0, np.minimum(distance, 1), 0.1)


def _element_interval(
    task: Task, solution: Solution[np.ndarray], series: np.ndarray, element: int, critical: float
) -> np.ndarray:
    """Find where the root of the deviance reaches `critical`, on both sides at once."""
    parameter = task.model.layout.owners()[element]
    axis = _axis(parameter)
    positions = np.tile(series, 2)
    direction = np.repeat([-1, 1], len(series))
    furthest = np.repeat(np.array(axis.searched, float), len(series))
    # An end that is not found within the searched range is reported as that of the domain.
    unbounded = np.repeat([parameter.domain.low, parameter.domain.high], len(series))
    centre = axis.coordinate(np.clip(solution.values[positions, element], *axis.searched))
    room = np.abs(axis.coordinate(furthest) - centre)
    tolerance = 1e-4 if task.dtype == np.float64 else 1e-2

    def value_at(live: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return axis.value(centre[live] + direction[live] * distance)

    first_distances = _first_distances(task, solution, positions, element, critical)
    bracket = _Bracket.starting_at(np.minimum(first_distances, room))
    ends = np.where(room > 0, np.nan, unbounded)
    live = np.flatnonzero(room > 0)
    for _ in range(_MAX_ROUNDS):
        if not live.size:
            break
        at_furthest = bracket.trial[live] >= room[live]
        values = np.clip(value_at(live, bracket.trial[live]), *axis.searched)
        values = np.where(at_furthest, furthest[live], values)
        fall = solution.loglik[positions[live]] - profile(task, positions[live], element, values)
        root = np.sqrt(np.maximum(2 * fall, 0))
        best_guess = bracket.update(live, root, critical, room[live])

        closed = bracket.is_closed(live)
        found = (np.abs(root - critical) < tolerance) | (closed & (root >= critical))
        ends[live] = np.where(found, value_at(live, best_guess), np.nan)
        ends[live] = np.where(at_furthest & (root < critical), unbounded[live], ends[live])
        live = live[np.isnan(ends[live]) & ~closed]
    return ends.reshape(2, -1)


def intervals(
    task: Task, solution: Solution[np.ndarray], critical: float, names: Sequence[str]
) -> np.ndarray:
    """The low and high ends, stacked.

    An end is NaN where the likelihood turns unbounded before it has fallen far enough.
    """
    ends = np.stack([solution.values] * 2)
    wanted = task.free() & (solution.status <= LAST_WITH_ESTIMATE)[:, None]
    for element, parameter in enumerate(task.model.layout.owners()):
        if parameter.name in names:
            series = np.flatnonzero(wanted[:, element])
            with np.errstate(all="ignore"):
                ends[:, series, element] = _element_interval(
                    task, solution, series, element, critical
                )
    return ends
