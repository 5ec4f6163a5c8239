"""Sets aside the remote rows that are wrong, and fits their series again.

The noise's tails discount any other outlier. These they cannot, since a few of them can hold the
line so firmly that the good rows look like the outliers.

A series' solution gains three details, each of which is empty for most:

- "set_aside", the rows that its fit leaves out;
- "disputed", the rows of a group that disagrees with the rest but is too large to set aside;
- "without_disputed", the coefficients that leaving those out would give.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen import odds, suspects
from twint_jax.fitting.estimators.screen.tables import Table
from twint_jax.fitting.execution import blocks, solving
from twint_jax.fitting.execution.task import Task, no_rows, row_mask
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE, TOO_FEW
from twint_jax.mle.models.interface.abilities import HasDesigns
from twint_jax.mle.models.interface.solution import Solution

DETAILS = ("set_aside", "disputed", "without_disputed")

_LEAST_DISPUTED = 4  # rows beyond the coefficients; fewer often disagree with the rest by chance
_DISPUTED_FROM = -0.5  # the evidence for each row; a group that agrees with the rest has far less
_MANY_DESIGNS = 1000  # with fewer, the host is done before a device's triage would have compiled
_MOST_PASSES = 4  # each may show a fault that the last one hid


class _Case(NamedTuple):
    """The suspects of one series."""

    position: int
    rows: tuple[int, ...]
    distance: float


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
        covariates = table.covariates()
        findings = [suspects.lone_suspects(table, covariates)]
        if not table.is_curve:
            findings.append(suspects.suspect_group(table, covariates))
        for found in findings:
            for k in np.flatnonzero(found.rows.any(axis=1)):
                rows = tuple(np.flatnonzero(found.rows[k]).tolist())
                cases.append(_Case(int(block[found.series[k]]), rows, float(found.distance[k])))

    blocks.for_each(task, examine, positions=positions)
    # Both searches may find the same rows, and the greater distance then stands.
    return list({(case.position, case.rows): case for case in sorted(cases)}.values())


class _Verdicts(NamedTuple):
    """One for each of some cases."""

    refit: Solution[np.ndarray]  # without the suspects
    evidence: np.ndarray
    is_wrong: np.ndarray
    is_disputed: np.ndarray


def _tried(task: Task, solution: Solution[np.ndarray], cases: list[_Case]) -> _Verdicts:
    positions = np.array([case.position for case in cases])
    set_aside = solution.details["set_aside"]
    rows = no_rows(len(cases))
    for k, case in enumerate(cases):
        rows[k] = case.rows
    refit = solving.run(_without(task.subset(positions), set_aside[positions] + rows))

    table = _table(task, positions, set_aside)
    is_suspect = row_mask(rows, table.counts.shape[1])
    has_estimate = solution.status[positions] <= LAST_WITH_ESTIMATE
    score_with = np.where(has_estimate, solution.details["score"][positions, 0], -np.inf)
    layout = task.model.layout
    scale = layout.unflatten(refit.values)["scale"]
    with np.errstate(all="ignore"):
        gain = refit.details["score"][:, 0] - score_with
        evidence = odds.evidence(table, is_suspect, gain, scale)
        is_favoured = evidence + odds.prior(np.array([case.distance for case in cases])) > 0

    coefficients = task.free()[positions, layout.place("coef")].sum(axis=1)
    leaves_enough = refit.nobs >= coefficients + suspects.LEAST_DF_LEFT
    is_usable = (refit.status <= LAST_WITH_ESTIMATE) & leaves_enough
    whole = Table.of(task, positions).counts.sum(axis=1)
    is_large = suspects.is_large(whole - refit.nobs, among=whole)
    size = np.sum(table.counts * is_suspect, axis=1)
    disagrees = is_favoured | (
        (size >= _LEAST_DISPUTED + coefficients) & (evidence > _DISPUTED_FROM * size)
    )
    is_disputed = is_usable & is_large & disagrees
    is_wrong = (is_usable & ~is_large & is_favoured) | (is_disputed & (task.remote == "drop"))
    return _Verdicts(refit, evidence, is_wrong, is_disputed)


def _one_pass(task: Task, solution: Solution[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Acts on the likeliest fault in each of these series. It returns those that lost rows."""
    details = solution.details
    before = details["set_aside"].copy()
    as_it_was = solution._replace(
        status=solution.status.copy(),
        details={"set_aside": before, "score": details["score"].copy()},
    )
    of_fit = solution._replace(details={k: v for k, v in details.items() if k not in DETAILS})
    strongest: dict[int, float] = {}

    cases = _cases(task, positions, before)
    for places in blocks.cut(task, np.array([case.position for case in cases], int), refits=1):
        batch = [cases[k] for k in places]
        refit, evidence, is_wrong, is_disputed = _tried(task, as_it_was, batch)
        for k in np.flatnonzero(is_wrong | is_disputed).tolist():
            position, rows, _ = batch[k]
            if not is_wrong[k]:
                coef = task.model.layout.unflatten(refit.values[k])["coef"]
                details["disputed"][position] = rows
                details["without_disputed"][position] = tuple(coef.tolist())
            elif evidence[k] > strongest.get(position, -np.inf):
                strongest[position] = evidence[k]
                solving.overwrite(of_fit, np.array(position), solving.picked(refit, k))
                details["set_aside"][position] = tuple(sorted(before[position] + rows))

    changed = np.array(sorted(strongest), int)
    for detail in ("disputed", "without_disputed"):  # which the next pass will judge afresh
        details[detail][changed] = no_rows(len(changed))
    return changed


def _with_triage(task: Task) -> Task:
    """The task whose fit also says which series are worth screening, where that saves time."""
    designs = task.count if task.parts else math.prod(task.data.covariates["design"].shape[:-2])
    is_worth_it = designs >= _MANY_DESIGNS and task.remote != "keep"
    if not (is_worth_it and isinstance(task.model, HasDesigns)):
        return task
    return dataclasses.replace(task, model=task.model.with_triage())


def _with_counts_screened(task: Task) -> Solution[np.ndarray]:
    solution = solving.run(_with_triage(task))
    is_worth_screening = solution.details.pop("is_worth_screening", np.ones(1)).ravel() > 0
    details = solution.details | {name: no_rows(task.count) for name in DETAILS}
    solution = solution._replace(details=details)
    if task.remote == "keep":
        return solution
    # A line cannot mend a value that is not finite, but a curve may overflow at a mistyped x.
    may_be_mended = (solution.status != TOO_FEW) & (
        task.model.holds_function | (solution.status <= LAST_WITH_ESTIMATE)
    )
    positions = np.flatnonzero(may_be_mended & is_worth_screening)
    for _ in range(_MOST_PASSES):
        positions = _one_pass(task, solution, positions)
    return solution


def screened(task: Task) -> Solution[np.ndarray]:
    """The solution of every series, without the rows that are wrong."""
    if not task.settings.is_sampled or task.data.weights is None or task.remote == "keep":
        return _with_counts_screened(task)

    # Whether a row is wrong does not depend on how many others it stands for.
    found = _with_counts_screened(task.with_counts(np.sign(task.data.weights, dtype=float))).details
    solution = solving.run(task)
    set_aside = found["set_aside"]
    for positions, subset in solving.subsets(task, np.flatnonzero(set_aside)):
        solving.overwrite(solution, positions, solving.run(_without(subset, set_aside[positions])))
    for positions, subset in solving.subsets(task, np.flatnonzero(found["disputed"])):
        refit = solving.run(_without(subset, set_aside[positions] + found["disputed"][positions]))
        for position, coef in zip(positions, task.model.layout.unflatten(refit.values)["coef"]):
            found["without_disputed"][position] = tuple(coef.tolist())
    return solution._replace(details=solution.details | {name: found[name] for name in DETAILS})
