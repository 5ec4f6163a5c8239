"""Regressions on series that lack some category of the whole table, as a group often does.

Such a coefficient is held at 0 for the fit, and is NaN in the result; a held value that is NaN
there means nothing else. If the series lacks the baseline category, it measures the others from its
own first one. Those coefficients give its line, but are not what their names say. The detail
"misnamed" marks them, and a result shows them as NaN.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import aliasing
from twint_jax.fitting.regression.designs import COEFFICIENTS
from twint_jax.fitting.results.causes import FailedSeries
from twint_jax.fitting.results.labelling import element_names, series_name
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.core.status import DEGENERATE, LAST_WITH_ESTIMATE, TOO_FEW
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign


class Refitted(NamedTuple):
    task: Task
    solution: Solution[np.ndarray]
    complaint: str = ""  # for the call's warning


def _columns_of_categories(design: np.ndarray, formula: "FormulaDesign | None") -> list[int]:
    """The columns that stand for categories, in the order in which they are kept.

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
    _, _, data, counts = FailedSeries.at(task, position)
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
        f"series {series_name(task, first)} has NaN for {', '.join(names)}. One that lacks the "
        "baseline has no coefficient that is measured from it, though it has predictions."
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
    for positions, subset in solving.subsets(holding(is_aliased), mendable):
        solving.overwrite(solution, positions, estimator_of(subset).fit(subset))
    is_aliased &= (solution.status <= LAST_WITH_ESTIMATE)[:, None]
    solution.values[is_aliased] = np.nan
    solution.stderr[is_aliased] = np.nan
    mended = holding(is_aliased) if is_aliased.any() else task
    is_misnamed = np.zeros_like(is_aliased)
    for position, key, directions in _blind_directions(mended, solution.values):
        is_misnamed[position, task.model.layout.place(COEFFICIENTS[key])] = directions.any(axis=1)
    solution = solution._replace(details=solution.details | {"misnamed": is_misnamed})
    return Refitted(mended, solution, _complaint(task, is_misnamed))


def _absent(task: Task, values: np.ndarray) -> np.ndarray:
    """Which of the flat estimates are of such coefficients."""
    return np.isnan(values) & ~task.free() & ~np.isnan(values).all(axis=1, keepdims=True)


def _blind_directions(task: Task, values: np.ndarray) -> Iterator[tuple[int, str, np.ndarray]]:
    """For each series and design that has any: its position, its key, and its `null_vectors`."""
    is_absent = _absent(task, values)
    free = task.free()
    for position in np.flatnonzero(is_absent.any(axis=1)).tolist():
        _, _, data, counts = FailedSeries.at(task, position)
        for key, design in data.covariates.items():
            place = task.model.layout.place(COEFFICIENTS[key])
            dependent = np.flatnonzero(is_absent[position, place]).tolist()
            if dependent:
                directions = aliasing.null_vectors(design[counts], dependent, free[position, place])
                yield position, key, directions


def _are_moved(design: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Which rows of a design depend on such directions, and so have no estimate."""
    moves = np.abs(design @ directions)
    return np.any(moves > aliasing.INVOLVED * (np.abs(design) @ np.abs(directions)), axis=-1)


def as_zeros(task: Task, values: np.ndarray) -> np.ndarray:
    """The flat estimates, with 0 for the coefficient of each absent category."""
    return np.where(_absent(task, values), 0, values)


def with_unknown(task: Task, values: np.ndarray, rows: RowSet) -> RowSet:
    """The rows, with a mark on each whose category a series lacks."""
    if not _absent(task, values).any():
        return rows
    batch = task.batch if rows.groups is None else task.batch[:-1]
    shapes = [design.shape[:-1] for design in rows.designs.values()]
    shape: tuple[int, ...] = np.broadcast_shapes((*batch, 1), *shapes)
    is_unknown = np.zeros(shape, bool)
    for position, key, directions in _blind_directions(task, values):
        if key not in rows.designs:
            continue
        series = list(map(np.asarray, np.unravel_index(position, task.batch)))
        own_rows = np.arange(shape[-1])
        if rows.groups is not None and task.parts is not None:
            (own_rows,) = task.parts.select(np.array(series[-1:])).rows()
        cells = (*series[: len(batch)], own_rows)
        design = np.broadcast_to(rows.designs[key], (*shape, len(directions)))
        is_unknown[cells] |= _are_moved(design[cells], directions)
    return rows._replace(is_unknown=is_unknown)
