"""What a call says when something in its result needs the user's attention."""

import inspect
import warnings
from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results import causes, report
from twint_jax.fitting.results.labelling import series_index
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import DEGENERATE, LAST_WITH_ESTIMATE, TOO_FEW

WEIGHTS_ARE_COUNTS = (
    "weights count observations, so their sum must exceed the number of free parameters; "
    "if they are shares, multiply them by the sample size."
)

_NAMES_SHOWN = 5
_SERIES_EXAMINED = 5
_SHORT_SERIES = 12  # many series this short are more likely a few long ones, transposed
_UNFITTABLE_SERIES = 3


class FitWarning(UserWarning):
    """Something in a result needs attention.

    Some series have no estimate or lack a category, the data look transposed, dates are out of
    order, labels are spelt in two ways, a group is too short for a window, most rows of a
    multivariate fit are incomplete, parameters cannot be told apart, returns look like prices, or
    float32 cannot hold a fit. Its one argument is the message, which says what to do.

    Examples:
        >>> import warnings
        >>> import twint_jax
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", twint_jax.FitWarning)
        ...     twint_jax.fit([1.0] * 10).status
        'degenerate'
    """


def _usual_cures(task: Task, position: int) -> Iterator[str]:
    """For a degenerate series whose data show no plainer cause."""
    measurement = task.data.measurement
    if task.model.is_guided:  # whose cures turn on the user's function
        return
    if measurement.has_intervals:
        yield (
            "A likelihood has no maximum if a series is all censored on one side, falls in one or "
            "two steps, or shows too little shape within its truncated range; hold a parameter."
        )
    elif task.model.event_rank or task.data.covariates:
        yield (
            "The scale collapses where many rows lie exactly on one line or plane, as a few always "
            "do in a small sample; add rows, or hold df at 3 or so."
        )
    may_be_rounded = task.model.reads_measurement and measurement.resolution is None
    if may_be_rounded and causes.has_ties(task, position):
        yield "If values are tied because they were rounded, pass their step as resolution=."


def _cures(task: Task, status: np.ndarray, factors: causes.Factors) -> Iterator[str]:
    """For the first few series of each status, and for no cause twice."""
    too_few = np.flatnonzero(status == TOO_FEW)[:_SERIES_EXAMINED].tolist()
    degenerate = np.flatnonzero(status == DEGENERATE)[:_SERIES_EXAMINED].tolist()
    found = {position: causes.of_too_few(task, position, factors) for position in too_few}
    if task.data.weights is not None and not all(found.values()):
        yield WEIGHTS_ARE_COUNTS
    found |= {position: causes.of_degeneracy(task, position, factors) for position in degenerate}

    first_with = {cause: position for position, cause in reversed(found.items()) if cause}
    for cause, position in reversed(first_with.items()):
        yield f"Series {series_index(task)[position]}: {cause}" if task.batch else cause
    unexplained = (position for position in degenerate if not found[position])
    yield from dict.fromkeys(c for position in unexplained for c in _usual_cures(task, position))


def failures(task: Task, solution: Solution[np.ndarray], factors: causes.Factors = dict) -> str:
    """A sentence that counts the series with no estimate, if there are any."""
    failed = np.flatnonzero(solution.status > LAST_WITH_ESTIMATE)
    if not failed.size:
        return ""
    which = ""
    if task.labels.series is not None:
        names = [str(name) for name in series_index(task)[failed[:_NAMES_SHOWN]]]
        which = ": " + ", ".join([*names, "..."] if failed.size > _NAMES_SHOWN else names)
    sentence = (
        f"{failed.size} of {task.count} series have no {task.model.family} estimate "
        f"({report.tally(solution.status[failed])}){which}. "
        "Their parameters are NaN; see the result's status."
    )
    return " ".join([sentence, *_cures(task, solution.status, factors)])


def rows_lost(task: Task) -> str:
    """A sentence that names the columns to blame, if a multivariate fit lost most of its rows."""
    if not task.model.event_rank or not task.count:
        return ""
    missing = np.isnan(task.data.y)
    is_incomplete = missing.any(axis=-1) & ~missing.all(axis=-1)  # a blank row only pads a series
    lost = is_incomplete.sum(axis=-1).ravel()
    seen = (~missing.all(axis=-1)).sum(axis=-1).ravel()
    worst = np.argmax(lost / np.maximum(seen, 1))
    if 2 * lost[worst] <= seen[worst]:
        return ""
    where = np.unravel_index(worst, is_incomplete.shape[:-1])
    gaps = missing[where][is_incomplete[where]].sum(axis=0)
    columns = [k for k in np.argsort(-gaps, kind="stable")[:_NAMES_SHOWN] if gaps[k]]
    names = range(len(gaps)) if task.labels.coordinates is None else task.labels.coordinates
    listed = ", ".join(f"{names[k]} ({gaps[k]})" for k in columns)
    series = f" of series {worst}" if len(lost) > 1 else ""
    return (
        f"{lost[worst]} of the {seen[worst]} rows{series} are incomplete, and were dropped. The "
        f"columns that miss the most are {listed}; leave those out, or fit a shorter period."
    )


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


def warn(*sentences: str) -> None:
    """One warning, pointed at the caller of the public function."""
    if not any(sentences):
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("twint_jax."):
        frame = frame.f_back
        level += 1
    warnings.warn(" ".join(filter(None, sentences)), FitWarning, stacklevel=level)
