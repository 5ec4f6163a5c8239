"""The robust estimator: a screen for remote rows, a penalised fit, and t statistics."""

import dataclasses

import numpy as np

from twint_jax.fitting.estimators.base import Estimator, Request, residual_df
from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import DEGENERATE
from twint_jax.mle.families import FAMILIES

ROBUST_FAMILIES = ("twint", "t", "normal")  # those for which its intervals have been shown to hold

# With more lost, fits to histograms and Poisson peaks fall well behind least squares.
MOST_INFORMATION_LOST = 0.15
_RISING_FLOORS = (3.0, 8.0, 30.0)  # under df


def _keep_information(task: Task, solution: Solution[np.ndarray]) -> None:
    """Where the quiet rows of a curve have set the scale, raise df until the others count again.

    `information_lost` is left as it first was, or 1 for a scale that collapsed, for the warning.
    """
    layout = task.model.layout
    if "df" not in layout.names:
        return

    def is_lossy(found: Solution[np.ndarray]) -> np.ndarray:
        return (found.details["information_lost"][:, 0] > MOST_INFORMATION_LOST) | (
            found.status == DEGENERATE
        )

    first_losses = np.where(
        solution.status == DEGENERATE, 1, solution.details["information_lost"][:, 0]
    )
    lossy = np.flatnonzero(is_lossy(solution) & task.free()[:, layout.place("df").start])
    for floor in _RISING_FLOORS:
        lower, _ = layout.ends()
        lower[layout.place("df")] = floor
        for positions, subset in solving.subsets(task, lossy):
            floored = subset.series._replace(lower=lower[None])
            solving.overwrite(
                solution, positions, solving.run(dataclasses.replace(subset, series=floored))
            )
        lossy = lossy[is_lossy(solution)[lossy]]
    solution.details["information_lost"][:, 0] = first_losses


def _has_screen(task: Task) -> bool:
    is_least_squares = FAMILIES[task.model.family].parametrisation.is_least_squares
    return not (task.model.holds_function or is_least_squares)


class Robust(Estimator):
    name = "robust"
    maximises_likelihood = False

    def obstacle(self, request: Request) -> str:
        if request.family not in ROBUST_FAMILIES:
            return f"family={request.family!r}"
        if request.cov_type != "observed":
            return f"cov_type={request.cov_type!r}"
        given = (f"{name}=" for name, value in request.options.items() if value is not None)
        return next(given, "")

    def fit(self, task: Task) -> Solution[np.ndarray]:
        if _has_screen(task):
            from twint_jax.fitting.estimators.screen import screening  # which loads SciPy

            set_aside = screening.bad_remote_rows(task)
            solution = solving.run(dataclasses.replace(task, set_aside=set_aside))
            return solution._replace(details=solution.details | {"set_aside": set_aside})
        solution = solving.run(task)
        if task.model.holds_function:
            _keep_information(task, solution)
        return solution

    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        return residual_df(task, solution)

    def remarks(self, task: Task, solution: Solution[np.ndarray]) -> list[str]:
        if not _has_screen(task):
            return []
        set_aside = solution.details["set_aside"]
        count = sum(map(len, set_aside))
        where = f", in {np.count_nonzero(set_aside)} series" if task.count > 1 and count else ""
        return [f"{count} remote {'row' if count == 1 else 'rows'} set aside{where}"]
