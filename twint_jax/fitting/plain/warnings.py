"""What a multivariate fit says, beyond what any fit does."""

from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.aliasing import collinear
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.results.causes import (
    COLLAPSE_ONTO_A_PLANE,
    Causes,
    FailedSeries,
    empty_columns,
    listed,
)

_LEAST_TIES = 3  # rows; the scale can also collapse onto one or two, if they are most of the data


def _of_coordinates(series: FailedSeries) -> Iterator[str]:
    """Causes of degeneracy that lie in the columns, or in copies of one row."""
    y = series.data.y[series.counts].astype(float)
    names = series.task.labels.coordinates
    if not len(y):
        return
    constant = np.flatnonzero(np.all(y == y[0], axis=0))
    if constant.size:
        yield f"Column {listed(constant, names)} is constant; leave it out."
    # Copies of one row would make every column look stale, so the columns are judged without them.
    distinct, first_rows, copies = np.unique(y + 0.0, axis=0, return_index=True, return_counts=True)
    if len(distinct) > y.shape[1]:
        involved = collinear(distinct - distinct[0], np.ones(y.shape[1], bool))
        if involved.size:
            yield f"Columns {listed(involved, names)} are collinear; leave one out."
        is_stale = np.mean(distinct == np.median(distinct, axis=0), axis=0) > 1 / 2
        if is_stale.any():
            stale = listed(np.flatnonzero(is_stale), names)
            yield f"Column {stale} has one value in most rows, and collapses onto it; leave it out."

    commonest = np.argmax(copies)
    if copies[commonest] >= _LEAST_TIES:
        row = series.row_name(np.flatnonzero(series.counts)[first_rows[commonest]])
        kind = "identical" if distinct[commonest].any() else "identical, and all zero"
        yield (
            f"{copies[commonest]} of its {len(y)} rows are {kind}, such as row {row}, and the "
            "scale collapses onto them; drop any that only fill a gap, as on holidays."
        )


class _MultivariateCauses(Causes):
    likeliest_collapse = COLLAPSE_ONTO_A_PLANE

    def of_too_few(self, series: FailedSeries) -> Iterator[str]:
        yield from super().of_too_few(series)
        yield empty_columns("data", series.data.y, series.task.labels.coordinates)

    def of_degeneracy(self, series: FailedSeries) -> Iterator[str]:
        return _of_coordinates(series)


def causes_of(task: Task) -> Causes:
    return _MultivariateCauses() if task.model.event_rank else Causes()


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
    columns = [k for k in np.argsort(-gaps, kind="stable") if gaps[k]]
    names = range(len(gaps)) if task.labels.coordinates is None else task.labels.coordinates
    listed = first_few(f"{names[k]} ({gaps[k]})" for k in columns)
    series = f" of series {worst}" if len(lost) > 1 else ""
    return (
        f"{lost[worst]} of the {seen[worst]} rows{series} are incomplete, and were dropped. The "
        f"columns that miss the most are {listed}; leave those out, or fit a shorter period."
    )
