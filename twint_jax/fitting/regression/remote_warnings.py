"""What a call says of the rows that the screen set aside, or that it could not decide on."""

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.results.causes import FailedSeries
from twint_jax.fitting.results.labelling import element_names, series_name
from twint_jax.mle.models.interface.solution import Solution

_ROWS_NAMED = 20  # so that each can be looked up


def _rows_named(task: Task, position: int, rows: tuple[int, ...]) -> str:
    series = FailedSeries.at(task, position)
    names = first_few(map(series.row_name, rows), most=_ROWS_NAMED)
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    where = f" of series {series_name(task, position)}" if task.batch else ""
    return f"{'row' if len(rows) == 1 else 'rows'} {names}{more}{where}"


def _set_aside(task: Task, set_aside: np.ndarray) -> str:
    positions = np.flatnonzero(set_aside).tolist()
    if not positions:
        return ""
    named = first_few((_rows_named(task, k, set_aside[k]) for k in positions), "; ")
    count = f" That is so in {len(positions):,} series." if len(positions) > 1 else ""
    return (
        f"Set aside as remote in the covariates and off the line of the rest: {named}.{count} "
        'Such rows have a robustness weight of 0. Check them, or pass remote="keep" to fit them.'
    )


def _disputed(task: Task, solution: Solution[np.ndarray]) -> str:
    disputed = solution.details["disputed"]
    positions = np.flatnonzero(disputed).tolist()
    if not positions:
        return ""
    first = positions[0]
    without = solution.details["without_disputed"][first]

    def listed(coef: np.ndarray | tuple[float, ...]) -> str:
        pairs = zip(element_names(task), coef[: len(without)])
        return first_few(f"{name} = {value:.4g}" for name, value in pairs)

    others = f" So it is in {len(positions) - 1:,} more series." if len(positions) > 1 else ""
    return (
        f"A group of {len(disputed[first]):,} rows is remote in the covariates and disagrees with "
        f"the rest, but is too large to be taken for a fault, and was kept: "
        f"{_rows_named(task, first, disputed[first])}. With it, {listed(solution.values[first])}; "
        f'without it, {listed(without)}.{others} Pass remote="drop" to set such a group aside, '
        'or remote="keep" to fit every row with no warning.'
    )


def about_remote_rows(task: Task, solution: Solution[np.ndarray]) -> list[str]:
    if "disputed" not in solution.details:
        return []
    return [_set_aside(task, solution.details["set_aside"]), _disputed(task, solution)]
