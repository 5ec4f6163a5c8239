"""The delta method: the standard error of anything whose slopes in the estimates are known."""

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.common.solution import Solution

_TRUSTED = 100  # roundings; a variance that has cancelled to fewer is not known


def are_known(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Which flat estimates count as known: those that are held, or that ended on a bound."""
    layout = task.model.layout
    lower, upper = layout.ends()
    # A shape's search may end inside its domain, as at the robust estimator's floor under df.
    is_shape = np.array([owner.is_shape for owner in layout.owners()])
    is_at_end = (solution.values == lower) | (solution.values == upper) | is_shape
    return ~task.free() | (is_at_end & np.isnan(solution.stderr))


def stderr_or_zero(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """The standard errors, with 0 for each estimate that counts as known."""
    return np.where(are_known(task, solution), 0, solution.stderr)


def propagated(slopes: np.ndarray, stderr: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The standard error of each of some values. `slopes` has the shape (series, estimate, value).

    It is NaN for a value that moves with an estimate which has no standard error.
    """
    stderr = stderr[..., None]
    with np.errstate(all="ignore"):
        moves = np.where((slopes == 0) | (stderr == 0), 0, slopes * stderr)
        size = np.abs(moves).max(axis=1, initial=0)
        moves /= np.where(size > 0, size, 1)[:, None]  # so that no square overflows
        variance = np.einsum("...kn,...kn->...n", moves, np.nan_to_num(correlation) @ moves)
        is_lost = (variance < _TRUSTED * np.finfo(float).eps) & (size > 0)
        return np.where(is_lost, np.nan, size * np.sqrt(variance))
