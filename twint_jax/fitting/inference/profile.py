"""Profile likelihood: each point is a refit with one more parameter held, run as a batch."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.estimators.robust import form_of
from twint_jax.fitting.execution import blocks, sampling, solving
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.profile_axes import Axis, axes_of, first_distances
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.interface.solution import Solution

_MAX_ROUNDS = 40
_GROWTH = 4  # of the distance from the estimate, in one round, until an end is bracketed
_NARROWEST_BRACKET = 1e-4  # as a share of that distance
_JUST_INSIDE = 1 - 1e-9  # of the way to a user's bound, on which the function may fail
_AS_GOOD_AS_INFINITE = 1e8  # times the distance of the first trial


def at_maximum(task: Task, solution: Solution[np.ndarray]) -> tuple[Task, Solution[np.ndarray]]:
    """The fit that a profile is taken about. A default that was robust is fitted again for it."""
    if not estimator_of(task).is_robust(solution).any():
        return task, solution
    if task.estimator == "pooled":
        raise ValueError(
            'A pooled fit has no profile; its default, method="wald", allows for the prior.'
        )
    if task.estimator == "robust":
        raise ValueError(
            'A profile needs a likelihood\'s maximum, which estimator="robust" is not; use '
            'method="wald" or "bootstrap", or fit with estimator="ml".'
        )
    warn(
        "A profile is that of maximum likelihood, which is not how these estimates were found, and "
        'it can be too narrow with few rows. Fit with estimator="ml" for the estimates that go '
        'with it, or use method="wald".'
    )
    task = dataclasses.replace(task, model=form_of(task.model, is_robust=False), estimator="ml")
    maximum = estimator_of(task).fit(task)
    maximum.values[np.isnan(solution.values) & ~task.free()] = np.nan  # of an absent category
    return task, maximum


def profile(task: Task, positions: np.ndarray, element: int, values: np.ndarray) -> np.ndarray:
    """The highest log-likelihood of each of these series with one element held at its value."""
    layout = task.model.layout
    name = layout.owners()[element].name
    if task.settings.cov_type in ("cluster", "hac"):
        raise ValueError(
            f'A profile takes the rows as independent, and cov_type="{task.settings.cov_type}" '
            'says that they are not; use method="wald" or "bootstrap".'
        )
    task = dataclasses.replace(task.without_errors(), estimator="ml")
    loglik = np.empty(len(positions))
    for part in blocks.cut(task, positions, refits=1):
        refit = task.subset(positions[part])
        fixed = np.array(np.broadcast_to(refit.series.fixed, (refit.count, layout.size)))
        fixed[:, element] = values[part]
        series = refit.without_start().series._replace(fixed=fixed)
        loglik[part] = estimator_of(task).fit(refit.with_series(series, held=[name])).loglik
    return loglik


def design_effects(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """The factor by which sampling weights overstate the fall of each estimate's profile.

    It is the sandwich's variance over the curvature's (Rao and Scott, 1984); or for an estimate
    that has neither, the rows over the effective rows.
    """
    if not task.settings.is_sampled:
        return np.ones(solution.values.shape)
    by_sandwich = dataclasses.replace(task, estimator="ml")
    errors = [
        solving.with_covariance(each, estimator_of(each).fit(each)).stderr
        for each in (by_sandwich, by_sandwich.without_errors())
    ]
    with np.errstate(all="ignore"):
        effects = np.divide(*errors) ** 2
        typical = solution.nobs / sampling.sample_sizes(task, solution)
    return np.where(effects > 0, effects, typical[:, None])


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


def _element_interval(
    task: Task,
    solution: Solution[np.ndarray],
    series: np.ndarray,
    element: int,
    axis: Axis,
    critical: float,
    effects: np.ndarray,
) -> np.ndarray:
    """Find where the root of the deviance reaches `critical`, on both sides at once."""
    positions = np.tile(series, 2)
    direction = np.repeat([-1, 1], len(series))
    furthest = np.repeat(np.array(axis.searched, float), len(series))
    # An end that is not found within the searched range is reported as that of the domain.
    unbounded = np.repeat([ends[element] for ends in task.model.layout.ends()], len(series))
    centre = axis.coordinate(np.clip(solution.values[positions, element], *axis.searched))
    room = np.abs(axis.coordinate(furthest) - centre)
    tolerance = 1e-4 if task.dtype == np.float64 else 1e-2

    def value_at(live: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return axis.value(centre[live] + direction[live] * distance)

    distances = first_distances(task, solution, positions, element, axis, critical)
    if axis.has_open_ends:
        room = np.minimum(room * _JUST_INSIDE, _AS_GOOD_AS_INFINITE * distances)
        furthest = axis.value(centre + direction * room)
    bracket = _Bracket.starting_at(np.minimum(distances, room))
    ends = np.where(room > 0, np.nan, unbounded)
    live = np.flatnonzero(room > 0)
    for _ in range(_MAX_ROUNDS):
        if not live.size:
            break
        at_furthest = bracket.trial[live] >= room[live]
        values = np.clip(value_at(live, bracket.trial[live]), *axis.searched)
        values = np.where(at_furthest, furthest[live], values)
        fall = solution.loglik[positions[live]] - profile(task, positions[live], element, values)
        root = np.sqrt(np.maximum(2 * fall / effects[positions[live], element], 0))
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
    is_exact = np.isposinf(solution.loglik)[:, None]  # a curve through its points has no profile
    ends[:, wanted & is_exact & np.isnan(solution.stderr)] = np.nan
    effects = design_effects(task, solution)
    for element, parameter in enumerate(task.model.layout.owners()):
        if parameter.name not in names:
            continue
        series = np.flatnonzero((wanted & ~is_exact)[:, element])
        for axis, members in axes_of(task.model.layout, element, solution.values[series, element]):
            with np.errstate(all="ignore"):
                ends[:, series[members], element] = _element_interval(
                    task, solution, series[members], element, axis, critical, effects
                )
    return ends
