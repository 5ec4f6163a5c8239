"""Maxima at infinity, as a logistic regression has when a covariate separates the classes.

The search ends where the likelihood is level to within its rounding, which looks like a peak. But
from a peak the likelihood falls both ways, and from such a point it falls only on the way back.
"""

from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.probes import Probe
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results.function_review import names_of_flagged
from twint_jax.mle.core.status import BOUNDARY, LAST_WITH_ESTIMATE
from twint_jax.mle.models.interface.rows import row_weights
from twint_jax.mle.models.interface.solution import Solution

_LEAST_STEPS = 12  # Newton's method gains about one digit in two steps on the way to infinity
_LEVEL = 1e-4  # the most that the log-likelihood may fall further on
_FALLS = 1e-2  # and the least that it must fall on the way back
_TAKES_PART = 1e-3  # a parameter's share of such a move, against how far it has come


def _onward_moves(way: np.ndarray, errors: np.ndarray) -> Iterator[np.ndarray]:
    """As far again as the search has come: along the vaguest direction, one axis, or all of them.

    `errors @ errors.T` is the covariance.
    """
    axes = np.flatnonzero(way)
    if axes.size:
        vaguest = axes[np.argmax(np.linalg.norm(errors[axes], axis=1) / np.abs(way[axes]))]
        with_it = errors @ errors[vaguest]
        yield np.nan_to_num(with_it * way[vaguest] / with_it[vaguest]) * (way != 0)
        yield way
        yield from np.diag(way)[axes]


def _directions_to_infinity(
    task: Task, solution: Solution[np.ndarray], position: int
) -> np.ndarray:
    """For each parameter of one series: -1 or 1 if it runs off that way, and otherwise 0."""
    probe = Probe.of(task, position)
    estimates = solution.values[position]
    lower, upper = task.model.layout.ends()
    way = estimates - probe.start
    way = np.where(np.isinf(np.where(way > 0, upper, lower)) & np.isfinite(way), way, 0)

    terms = probe.at(estimates)
    weights = row_weights(task.one_series(position).data)[-len(terms) :]
    counts = np.isfinite(terms) & (weights > 0)

    def fall(move: np.ndarray) -> float:
        return float(np.sum(weights * (terms - probe.at(estimates + move)), where=counts))

    directions = np.zeros_like(way)
    errors = np.nan_to_num(solution.stderr[position, :, None] * solution.root[position])
    for move in _onward_moves(way, errors):
        takes_part = (move * way > _TAKES_PART * way**2) & (directions == 0)
        if takes_part.any() and fall(move) < _LEVEL and not fall(-move) < _FALLS:
            directions = np.where(takes_part, np.sign(move), directions)
    return directions


def moved_to_infinity(task: Task, solution: Solution[np.ndarray]) -> str:
    """Puts each such estimate on its infinite bound. It returns a sentence for the warning."""
    suspects = (solution.status <= LAST_WITH_ESTIMATE) & (solution.steps >= _LEAST_STEPS)
    if task.settings.cov_type == "observed":  # whose errors are then vast, unlike a sandwich's
        suspects &= ~np.all(solution.stderr <= np.abs(solution.values) * 10, axis=1)
    directions = np.zeros(solution.values.shape)
    with own_settings(task.dtype), np.errstate(all="ignore"):
        for position in np.flatnonzero(suspects).tolist():
            directions[position] = _directions_to_infinity(task, solution, position)
    is_infinite = directions != 0
    if not is_infinite.any():
        return ""
    solution.values[is_infinite] = np.inf * directions[is_infinite]
    solution.stderr[is_infinite] = np.nan
    solution.status[is_infinite.any(axis=1)] = BOUNDARY
    where = f" in {is_infinite.any(axis=1).sum()} of {task.count} series" if task.batch else ""
    return (
        f"The likelihood rises for ever with {names_of_flagged(task, is_infinite)}{where}, as it "
        "does when a covariate separates two classes, so the estimate is infinite. For a finite "
        "one, give bounds, or add a prior's log density."
    )
