"""What a fit of a user's function says, beyond what any fit does."""

import functools
from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import time_order
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.results.labelling import element_names, series_index
from twint_jax.fitting.results.report import unidentified
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import DEGENERATE, MAX_STEPS, NON_FINITE, TOO_FEW
from twint_jax.mle.models.custom import CustomModel
from twint_jax.mle.models.rows import incomplete_rows
from twint_jax.mle.models.user_function import FunctionModel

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


def _listed(task: Task, flags: np.ndarray) -> str:
    """The names of the elements that are flagged in any series."""
    names = [name for name, column in zip(element_names(task), flags.T) if column.any()]
    return ", ".join(names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN))


def _entangled(task: Task, solution: Solution[np.ndarray]) -> str:
    lacking = unidentified(task, solution)
    if not lacking.any():
        return ""
    listed = _listed(task, lacking)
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


def without_stalled(task: Task, solution: Solution[np.ndarray]) -> tuple[Solution[np.ndarray], str]:
    """A search that saw no slope has shown no maximum, so it loses its estimate."""
    is_stalled = probes.stalled(task, solution)
    failed = is_stalled.any(axis=1)
    if not failed.any():
        return solution, ""
    for field in (solution.values, solution.stderr, solution.correlation, solution.loglik):
        field[failed] = np.nan
    solution.status[failed] = MAX_STEPS
    return solution, (
        f"The function has no slope in {_listed(task, is_stalled)} where the search ended, as when "
        "a peak lies outside the data or a step is sharp; start where they affect the fit, or hold "
        "them with fixed=."
    )


def _faulty_row(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence that names a row whose term kept a search from setting out, if there is one."""
    failed = np.flatnonzero(np.isin(solution.status, (NON_FINITE, MAX_STEPS)))
    if not failed.size:
        return ""
    position = int(failed[0])
    faults = probes.faults_at_start(task, position)
    data = task.take(failed[:1]).data
    (counts,) = ~incomplete_rows(data) & (data.weights is None or data.weights > 0)
    lacks_value = solution.status[position] == NON_FINITE
    is_faulty = faults.in_value if lacks_value else faults.in_derivatives
    first_term = len(counts) - len(is_faulty)
    rows = first_term + np.flatnonzero(is_faulty & counts[first_term:])
    if not rows.size:
        return ""
    row = rows[0] if task.labels.rows is None else task.labels.rows[rows[0]]
    series = f" of series {series_index(task)[position]}" if task.batch else ""
    fault = "is not finite" if lacks_value else "has a derivative that is not finite"
    return (
        f"At the start, the term of row {row}{series} {fault} ({len(rows)} such in all); check "
        "that row's values, or move the start."
    )


def _empty_input(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence that names an input with no value, in the first series that has too few rows."""
    model = task.model
    assert isinstance(model, FunctionModel)
    for position in np.flatnonzero(solution.status == TOO_FEW)[:1].tolist():
        data = task.one_series(position).data
        for name, values in [*zip(model.input_names, model.inputs(data).T), ("y", data.y)]:
            if values.size and np.isnan(values).all():
                series = f" of series {series_index(task)[position]}" if task.batch else ""
                return f"{name!r} has no value in any row{series}."
    return ""


def about(task: Task, solution: Solution[np.ndarray], seen: Observations) -> Iterator[str]:
    yield seen.complaint
    mixes_rows = task.model.exact_length is not None
    asked = functools.partial(probes.depends_on_order, task, solution) if mixes_rows else None
    yield time_order.complaint_if_it_matters(seen, task.settings.cov_type, asked)
    is_density = isinstance(task.model, CustomModel)
    cures = _DENSITY_CURES if is_density else _CURVE_CURES
    yield from (cure for status, cure in cures.items() if np.any(solution.status == status))
    yield _empty_input(task, solution)
    yield _entangled(task, solution)
    if is_density:
        yield _faulty_row(task, solution)
        yield _spoilt_by_gaps(task, solution)
    elif task.model.exact_length and np.any(solution.status == NON_FINITE):
        yield "f seems to mix its points, so a NaN in x, or a short curve's padding, may spoil all."
