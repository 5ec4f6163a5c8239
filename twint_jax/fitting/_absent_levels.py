"""Regressions on series that lack some category of the whole table, as a group often does."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.designs import COEFFICIENTS
from twint_jax.fitting.results import aliasing
from twint_jax.fitting.results.labelling import element_names, series_index
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import DEGENERATE, LAST_WITH_ESTIMATE, TOO_FEW

if TYPE_CHECKING:
    from twint_jax.fitting.inputs.formulas.designs import FormulaDesign


class Refitted(NamedTuple):
    task: Task
    solution: Solution[np.ndarray]
    complaint: str = ""  # for the call's warning


def _columns_of_categories(design: np.ndarray, formula: "FormulaDesign | None") -> list[int]:
    """In the order in which they are kept.

    A term's first column goes last, so that a series which lacks the baseline category takes its
    own first one for that, as it would if it were fitted alone.
    """
    terms = [] if formula is None else formula.terms_of_categories
    in_terms = {k for term in terms for k in term}

    def is_indicator(values: np.ndarray) -> bool:
        return bool(
            np.any(values == 0) and np.all((values == 0) | (values == 1) | np.isnan(values))
        )

    others = (k for k in range(design.shape[-1]) if k not in in_terms)
    indicators = [k for k in others if is_indicator(design[..., k])]
    return [k for term in [indicators, *terms] for k in reversed(term)]


def _aliased(
    task: Task, position: int, free: np.ndarray, spare: dict[str, list[int]]
) -> np.ndarray:
    """Which flat elements one series must do without; none, if that would not mend its design."""
    data, counts = aliasing.counted_rows(task, position)
    is_aliased = np.zeros_like(free)
    for key, columns in spare.items():
        place = task.model.layout.place(COEFFICIENTS[key])
        design = data.covariates[key][counts].astype(float)
        order = [k for k in range(design.shape[1]) if k not in columns] + columns
        dependent = aliasing.dependent_columns(design, [k for k in order if free[place][k]])
        if not set(dependent) <= set(columns):
            return np.zeros_like(free)
        is_aliased[place][dependent] = True
    return is_aliased


def _complaint(task: Task, is_aliased: np.ndarray) -> str:
    positions = np.flatnonzero(is_aliased.any(axis=1))
    if not positions.size:
        return ""
    first = positions[0]
    names = [repr(name) for name, lacks in zip(element_names(task), is_aliased[first]) if lacks]
    return (
        f"{positions.size} of {task.count} series lack some category, and were fitted without it: "
        f"series {series_index(task)[first]} has NaN for {', '.join(names)}. One that lacks the "
        "baseline measures its other coefficients from its own first category."
    )


def refitted(
    task: Task, solution: Solution[np.ndarray], formulas: Mapping[str, "FormulaDesign"]
) -> Refitted:
    """The series that failed for want of a category, fitted again without its columns."""
    failed = np.flatnonzero(np.isin(solution.status, (DEGENERATE, TOO_FEW)))
    if not failed.size:
        return Refitted(task, solution)
    designs = task.data.covariates.items()
    spare = {key: _columns_of_categories(design, formulas.get(key)) for key, design in designs}
    if not any(spare.values()):
        return Refitted(task, solution)

    free = task.free()
    is_aliased = np.zeros_like(free)
    for position in failed.tolist():
        is_aliased[position] = _aliased(task, position, free[position], spare)

    def holding(is_held: np.ndarray) -> Task:
        fixed = np.where(is_held.reshape(*task.batch, -1), 0, task.series.fixed)
        return dataclasses.replace(task, series=task.series._replace(fixed=fixed))

    mendable = np.flatnonzero(is_aliased.any(axis=1))
    for positions, subset in chunks.subsets(holding(is_aliased), mendable):
        for field, replacement in zip(solution, chunks.run(subset)):
            field[positions] = replacement
    is_aliased &= (solution.status <= LAST_WITH_ESTIMATE)[:, None]
    solution.values[is_aliased] = np.nan
    solution.stderr[is_aliased] = np.nan
    mended = holding(is_aliased) if is_aliased.any() else task
    return Refitted(mended, solution, _complaint(task, is_aliased))
