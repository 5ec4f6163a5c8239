"""The robust estimator: a fit that judges each row by the spread near it, and then a screen.

Its mathematics is in `mle/models/common/robust/`. With normal noise it is least squares.
"""

import dataclasses

import numpy as np

from twint_jax.fitting.estimators.base import Estimator, Request, residual_df
from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.model import MODELS, Model
from twint_jax.mle.models.interface.solution import Solution

ROBUST_FAMILIES = ("twint", "t", "normal")  # those for which its intervals have been shown to hold


def form_of(model: Model, is_robust: bool) -> Model:
    """The same model, for the robust estimator or for maximum likelihood."""
    kind = "robust_" * is_robust + model.kind.removeprefix("robust_")
    names = MODELS[kind].__dataclass_fields__.keys() & {f.name for f in dataclasses.fields(model)}
    return MODELS[kind](**{name: getattr(model, name) for name in names})


def has_screen(task: Task) -> bool:
    is_least_squares = FAMILIES[task.model.family].parametrisation.is_least_squares
    return "design" in task.data.covariates and not is_least_squares


class Robust(Estimator):
    def obstacle(self, request: Request) -> str:
        if request.family not in ROBUST_FAMILIES:
            return f"family={request.family!r}"
        given = (f"{name}=" for name, value in request.options.items() if value is not None)
        return next(given, "")

    def fit(self, task: Task) -> Solution[np.ndarray]:
        if not has_screen(task):
            return solving.run(task)
        from twint_jax.fitting.estimators.screen import screening  # which a plain fit never loads

        return screening.screened(task)

    def is_robust(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return np.ones(len(solution.status), bool)

    def degrees_of_freedom(self, task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
        layout = task.model.layout
        if "df" not in solution.details:  # in the results that 0.3.0 stored
            return np.repeat(residual_df(task, solution)[:, None], layout.size, axis=1)
        of_noise, of_line = np.split(solution.details["df"], [1], axis=1)
        df = np.repeat(of_noise, layout.size, axis=1)
        place = layout.place("coef" if "coef" in layout.names else "loc")
        df[:, place] = np.where(np.isnan(of_line), of_noise, of_line)  # a held one has none
        return df

    def remarks(self, task: Task, solution: Solution[np.ndarray]) -> list[str]:
        if not has_screen(task):
            return []
        set_aside = solution.details["set_aside"]
        count = sum(map(len, set_aside))
        where = f", in {np.count_nonzero(set_aside)} series" if task.count > 1 and count else ""
        return [f"{count} remote {'row' if count == 1 else 'rows'} set aside{where}"]
