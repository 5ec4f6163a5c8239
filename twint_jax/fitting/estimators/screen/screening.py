"""Sets aside the remote rows that are wrong, and fits their series again.

The noise's tails discount any other outlier. These they cannot, since a few of them can hold the
line so firmly that the good rows look like the outliers.

A series' solution gains three details, each of which is empty for most:

- "set_aside", the rows that its fit leaves out;
- "disputed", the rows of a group that disagrees with the rest but is too large to set aside;
- "without_disputed", the coefficients that leaving those out would give.
"""

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen.odds import log_odds
from twint_jax.fitting.estimators.screen.suspects import LEAST_DF_LEFT, Suspects, suspects_in
from twint_jax.fitting.estimators.screen.tables import Table
from twint_jax.fitting.execution import blocks, solving
from twint_jax.fitting.execution.task import Task, no_rows, row_mask
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE, TOO_FEW
from twint_jax.mle.models.common.solution import Solution

DETAILS = ("set_aside", "disputed", "without_disputed")

_ONE_IN = 5  # rows, at most, are set aside unless the user asks for more
_SEPARATION_OF_A_LARGE_GROUP = 0.8  # cutting a uniform covariate in two gives 0.75
_MOST_PASSES = 4  # each may show a fault that the last one hid


class _Case(NamedTuple):
    """The suspects of one series."""

    position: int
    rows: tuple[int, ...]
    separation: float


def _without(subset: Task, rows: np.ndarray) -> Task:
    """A task with one batch axis, in which each series' tuple of rows is missing."""
    y = np.where(row_mask(rows, subset.length), np.nan, subset.data.y)
    return subset.with_series(subset.series._replace(data=subset.data._replace(y=y)))


def _table(task: Task, positions: np.ndarray, set_aside: np.ndarray) -> Table:
    table = Table.of(task, positions)
    is_aside = row_mask(set_aside[positions], table.counts.shape[1])
    return table._replace(counts=table.counts * ~is_aside)


def _cases(task: Task, positions: np.ndarray, set_aside: np.ndarray) -> list[_Case]:
    cases: list[_Case] = []

    def examine(block: np.ndarray) -> None:
        table = _table(task, block, set_aside)
        for found in suspects_in(table, task.model.holds_function):
            for series, rows, separation in zip(*found):
                rows = tuple(np.flatnonzero(rows).tolist())
                cases.append(_Case(int(block[series]), rows, float(separation)))

    blocks.for_each(task, examine, positions=positions)
    return sorted(cases)


class _Verdicts(NamedTuple):
    """One for each of some cases."""

    refit: Solution[np.ndarray]  # without the suspects
    log_odds: np.ndarray
    is_large: np.ndarray


def _tried(task: Task, solution: Solution[np.ndarray], cases: list[_Case]) -> _Verdicts:
    positions = np.array([case.position for case in cases])
    set_aside = solution.details["set_aside"]
    rows = no_rows(len(cases))
    for k, case in enumerate(cases):
        rows[k] = case.rows
    refit = solving.run(_without(task.subset(positions), set_aside[positions] + rows))

    table = _table(task, positions, set_aside)
    suspects = Suspects(
        series=positions,
        rows=row_mask(rows, table.counts.shape[1]),
        separation=np.array([case.separation for case in cases]),
    )
    has_estimate = solution.status[positions] <= LAST_WITH_ESTIMATE
    score_with = np.where(has_estimate, solution.details["score"][positions, 0], -np.inf)
    layout = task.model.layout
    scale = layout.unflatten(refit.values)["scale"]
    with np.errstate(all="ignore"):
        gain = refit.details["score"][:, 0] - score_with
        odds = log_odds(table, suspects, gain, scale, task.model.holds_function)

    coefficients = task.free()[positions, layout.place("coef")].sum(axis=1)
    is_usable = (refit.status <= LAST_WITH_ESTIMATE) & (refit.nobs >= coefficients + LEAST_DF_LEFT)
    whole = Table.of(task, positions).counts.sum(axis=1)
    is_large = _ONE_IN * (whole - refit.nobs) > whole * (1 + 1e-12)
    return _Verdicts(refit, np.where(is_usable, odds, np.nan), is_large)


def _one_pass(task: Task, solution: Solution[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Acts on the likeliest fault in each of these series. It returns those that lost rows."""
    details = solution.details
    before = details["set_aside"].copy()
    as_it_was = solution._replace(
        status=solution.status.copy(),
        details={"set_aside": before, "score": details["score"].copy()},
    )
    of_fit = solution._replace(details={k: v for k, v in details.items() if k not in DETAILS})
    best_odds: dict[int, float] = {}

    cases = _cases(task, positions, before)
    for places in solving.batches_to_copy(task, np.array([case.position for case in cases], int)):
        batch = [cases[k] for k in places]
        refit, odds, is_large = _tried(task, as_it_was, batch)
        for k in np.flatnonzero(~np.isnan(odds)).tolist():
            position, rows, separation = batch[k]
            is_disputed = is_large[k] and separation > _SEPARATION_OF_A_LARGE_GROUP
            is_unwanted = is_disputed and task.remote == "drop"
            is_wrong = is_unwanted or (odds[k] > 0 and not is_large[k])
            if is_wrong and odds[k] > best_odds.get(position, -np.inf):
                best_odds[position] = odds[k]
                solving.overwrite(of_fit, np.array(position), solving.picked(refit, k))
                details["set_aside"][position] = tuple(sorted(before[position] + rows))
            elif is_disputed:
                coef = task.model.layout.unflatten(refit.values[k])["coef"]
                details["disputed"][position] = rows
                details["without_disputed"][position] = tuple(coef.tolist())

    changed = np.array(sorted(best_odds), int)
    for detail in ("disputed", "without_disputed"):  # which the next pass will judge afresh
        details[detail][changed] = no_rows(len(changed))
    return changed


def screened(task: Task, solution: Solution[np.ndarray]) -> Solution[np.ndarray]:
    """`solution` is that of all the rows, and is overwritten."""
    details = solution.details | {name: no_rows(task.count) for name in DETAILS}
    solution = solution._replace(details=details)
    if task.remote == "keep":
        return solution
    # A line cannot mend a value that is not finite, but a curve may overflow at a mistyped x.
    may_be_mended = (solution.status != TOO_FEW) & (
        task.model.holds_function | (solution.status <= LAST_WITH_ESTIMATE)
    )
    positions = np.flatnonzero(may_be_mended)
    for _ in range(_MOST_PASSES):
        positions = _one_pass(task, solution, positions)
    return solution
