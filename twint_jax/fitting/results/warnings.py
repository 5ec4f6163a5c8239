"""What a call says when something in its result needs the user's attention."""

from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.results import report
from twint_jax.fitting.results.causes import Causes, FailedSeries
from twint_jax.fitting.results.labelling import series_index, series_name
from twint_jax.mle.core.status import DEGENERATE, LAST_WITH_ESTIMATE, NON_FINITE, TOO_FEW
from twint_jax.mle.models.interface.solution import Solution

WEIGHTS_ARE_COUNTS = (
    "weights count observations, so their sum must exceed the number of free parameters; "
    'if they only say how much each row matters, pass weight_type="sampling".'
)

_SERIES_EXAMINED = 5
_SHORT_SERIES = 12  # many series this short are more likely a few long ones, transposed
_UNFITTABLE_SERIES = 3


def _cures(task: Task, status: np.ndarray, causes: Causes) -> Iterator[str]:
    """Cures for the first few series of each status, and for no cause twice."""

    def examined(code: int) -> list[FailedSeries]:
        positions = np.flatnonzero(status == code)[:_SERIES_EXAMINED].tolist()
        return [FailedSeries.at(task, position) for position in positions]

    degenerate = examined(DEGENERATE)
    found = {series.position: next(causes.of_too_few(series), "") for series in examined(TOO_FEW)}
    are_counts = task.data.weights is not None and not task.settings.is_sampled
    if are_counts and not all(found.values()):
        yield WEIGHTS_ARE_COUNTS
    found |= {each.position: next(causes.of_non_finite(each), "") for each in examined(NON_FINITE)}
    found |= {series.position: next(causes.of_degeneracy(series), "") for series in degenerate}

    first_with = {cause: position for position, cause in reversed(found.items()) if cause}
    for cause, position in reversed(first_with.items()):
        yield f"Series {series_name(task, position)}: {cause}" if task.batch else cause
    unexplained = (series for series in degenerate if not found[series.position])
    yield from dict.fromkeys(cure for series in unexplained for cure in causes.usual_cures(series))


def failures(task: Task, solution: Solution[np.ndarray], causes: Causes) -> str:
    """A sentence that counts the series with no estimate, if there are any."""
    failed = np.flatnonzero(solution.status > LAST_WITH_ESTIMATE)
    if not failed.size:
        return ""
    which = ""
    if task.labels.series is not None:
        which = f": {first_few(series_index(task)[failed])}"
    sentence = (
        f"{failed.size} of {task.count} series have no {task.model.family} estimate "
        f"({report.tally(solution.status[failed])}){which}. "
        "Their parameters are NaN; see the result's status."
    )
    return " ".join([sentence, *_cures(task, solution.status, causes)])


def transposition_hint(task: Task, axis: object) -> str:
    if axis != -1 or task.labels.series is not None or not task.batch or task.parts:
        return ""
    many_short = task.length <= _SHORT_SERIES and task.batch[-1] >= 5 * task.length
    too_short = task.length <= _UNFITTABLE_SERIES < task.batch[-1]
    if not (many_short or too_short):
        return ""
    return (
        f"The data were read as {task.count} series of {task.length} points. If each column is a "
        f"series, pass axis=0; if this is meant, pass axis={len(task.batch)} to say so."
    )
