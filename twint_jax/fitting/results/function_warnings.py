"""What a fit of a user's function says, beyond what any fit does."""

from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results.labelling import element_names
from twint_jax.fitting.results.report import unidentified
from twint_jax.fitting.results.row_laws import incomplete_rows
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import DEGENERATE, MAX_STEPS, NON_FINITE
from twint_jax.mle.models.custom import CustomModel

_NAMES_SHOWN = 8
_LONGEST_LAG = 24  # a gap that spoils more terms than this is taken to have entered a recursion
_ROWS_AT_ONCE = 2**22

_CURVE_CURES = {
    NON_FINITE: "Where the data are finite, f is not finite at p0; start elsewhere.",
    MAX_STEPS: "The search found no maximum; start nearer, or give bounds.",
    DEGENERATE: (
        "The scale collapses where most points lie on a curve and the rest do not, as on a quiet "
        'baseline; pass sigma=, or use family="normal".'
    ),
}
_DENSITY_CURES = {
    NON_FINITE: "Some term of log_density is not finite at the start; start elsewhere.",
    MAX_STEPS: (
        "The search found no maximum; start nearer, give bounds, and see that log_density has "
        "finite derivatives and no jump. Hold a parameter that sets the end of the support."
    ),
    DEGENERATE: "The likelihood rises without limit towards a bound; move that bound in.",
}


def _entangled(task: Task, solution: Solution[np.ndarray]) -> str:
    lacking = unidentified(task, solution)
    if not lacking.any():
        return ""
    names = [name for name, column in zip(element_names(task), lacking.T) if column.any()]
    listed = ", ".join(names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN))
    where = f" in {lacking.any(axis=1).sum()} of {task.count} series" if task.batch else ""
    return (
        f"The data cannot separate {listed}{where}, so those have NaN for errors; hold one with "
        "fixed=, simplify the function, or start elsewhere."
    )


def _spoilt_by_gaps(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence for series in which a missing value has spoilt far more terms than its own."""
    suspects = np.flatnonzero(solution.status != NON_FINITE)
    if task.data.weights is None:
        suspects = suspects[solution.nobs[suspects] < task.length - _LONGEST_LAG]
    count = 0
    for places in task.in_batches(suspects, _ROWS_AT_ONCE):
        data = task.take(suspects[places]).data
        missing = incomplete_rows(data)
        gaps = missing[:, 0] + np.sum(missing[:, 1:] & ~missing[:, :-1], axis=1)
        weights = np.where(missing, 0, 1 if data.weights is None else data.weights)
        lost = weights.sum(axis=1) - solution.nobs[suspects[places]]
        allowed = _LONGEST_LAG * gaps * weights.max(axis=1, initial=0)
        count += int(np.sum((gaps > 0) & (lost > allowed)))
    if not count:
        return ""
    return (
        f"In {count} of {task.count} series a missing value spoils many other terms, which were "
        "left out; see nobs. If log_density has a recursion or a mean, make it skip NaN, as with "
        "jnp.where or jnp.nanmean."
    )


def about(task: Task, solution: Solution[np.ndarray]) -> Iterator[str]:
    is_density = isinstance(task.model, CustomModel)
    cures = _DENSITY_CURES if is_density else _CURVE_CURES
    yield from (cure for status, cure in cures.items() if np.any(solution.status == status))
    yield _entangled(task, solution)
    if is_density:
        yield _spoilt_by_gaps(task, solution)
    elif task.model.exact_length and np.any(solution.status == NON_FINITE):
        yield "f seems to mix its points, so a NaN in x, or a short curve's padding, may spoil all."
