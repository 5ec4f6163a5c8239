"""The delta method: the standard error of anything whose slopes in the estimates are known."""

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.interface.solution import Solution

_TRUSTED = 1e4  # roundings; a standard error that has cancelled to fewer is not known
_TRUSTED_VARIANCE = 100  # the same for a variance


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


def least_trusted(solution: Solution[np.ndarray]) -> float:
    """The share of its terms' size, under which a standard error has been lost in their sum.

    An earlier release stored the correlations themselves, whose root has half of their digits.
    """
    rounding = float(np.finfo(float).eps)
    is_rough = "root_is_rough" in solution.details
    return np.sqrt(_TRUSTED_VARIANCE * rounding) if is_rough else _TRUSTED * rounding


def independent_errors(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Moves of the estimates, on a leading axis, whose outer products sum to their covariance.

    A shape on its boundary counts as known, so that there is an answer at the normal limit.
    """
    stderr = stderr_or_zero(task, solution)
    return np.moveaxis(stderr[:, :, None] * np.nan_to_num(solution.root), -1, 0)


def propagated(
    slopes: np.ndarray, stderr: np.ndarray, solution: Solution[np.ndarray]
) -> np.ndarray:
    """The standard error of each of some values. `slopes` has the shape (series, estimate, value).

    It and `stderr` may stop short of the later estimates, if the values do not depend on them. The
    answer is NaN for a value that moves with an estimate which has no standard error.
    """
    root = np.nan_to_num(solution.root[:, : slopes.shape[1]])
    stderr = stderr[..., None]
    with np.errstate(all="ignore"):
        moves = np.where((slopes == 0) | (stderr == 0), 0, slopes * stderr)
        size = np.abs(moves).max(axis=1, initial=0)
        moves /= np.where(size > 0, size, 1)[:, None]  # so that no square overflows
        independent = root.mT @ moves
        share = np.sqrt(np.einsum("...kn,...kn->...n", independent, independent))
        is_lost = (share < least_trusted(solution)) & (size > 0)
        return np.where(is_lost, np.nan, size * share)
