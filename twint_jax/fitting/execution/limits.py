"""Refusals of work whose answer would be far larger than its input, before any is allocated."""

import jax

from twint_jax.fitting.execution import solver
from twint_jax.fitting.execution.task import Task

MOST_NUMBERS = 2**28  # they take 2 GB
MOST_COLUMNS = 200  # in a regression's designs together


def check(what: str, numbers: int, cure: str, given: int = 0) -> None:
    """An answer may always have as many numbers as were `given`."""
    if numbers > max(MOST_NUMBERS, given):
        raise ValueError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB, and the limit is {MOST_NUMBERS:,} "
            f"numbers; {cure}."
        )


def _check(task: Task, numbers_a_series: int, what: str, cure: str) -> None:
    sizes = f"at {numbers_a_series:,} numbers for each of {task.count:,} series"
    given = sum(array.size for array in jax.tree.leaves(task.data))
    check(f"{what}, {sizes},", task.count * numbers_a_series, cure, given)


def check_estimates(task: Task) -> None:
    has_windows = task.parts is not None and task.parts.are_windows
    fewer = "take fewer windows, with a larger step=" if has_windows else "fit fewer series at once"
    what = "The estimates and their covariances"
    _check(task, solver.packed_size(task.model), what, f"{fewer}, or keep fewer columns")


def check_answer(task: Task, numbers_a_series: int) -> None:
    """For what is asked of a result, such as its predictions or quantiles."""
    _check(
        task,
        numbers_a_series,
        "The answer",
        "ask for a part at a time, or pick series with result[...]",
    )


def check_rows_of_windows(task: Task) -> None:
    """Each window gets a copy of its rows, for anything that has a value for each."""
    numbers_a_row = sum(design.shape[-1] for design in task.data.covariates.values())
    cure = "pick a window with result[...], or fit with a larger step="
    _check(task, task.length * (1 + numbers_a_row), "The windows' rows", cure)
