"""The review of a fit of a user's function: which estimates stand, and what the call says."""

from collections.abc import Iterator, Mapping

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.results.causes import Causes, FailedSeries
from twint_jax.fitting.results.labelling import element_names, series_name
from twint_jax.fitting.results.warnings import failures
from twint_jax.mle.core.status import MAX_STEPS, TOO_FEW
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.mle.models.interface.user_function import FunctionModel


def names_of_flagged(task: Task, flags: np.ndarray) -> str:
    """The names of the elements that are flagged in any series."""
    return first_few(name for name, column in zip(element_names(task), flags.T) if column.any())


def unidentified(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """Which of the user's parameters have no error, though they are on no bound and no cusp."""
    model = task.model
    assert isinstance(model, FunctionModel)
    lower, upper = model.layout.ends()
    is_users = np.arange(model.layout.size) < len(model.bounds)
    is_inside = (solution.values > lower) & (solution.values < upper)
    is_on_cusp = model.is_on_cusp(model.layout.unflatten(solution.values))
    is_withheld = estimator_of(task).withholds_errors(solution)[:, None]
    return np.isnan(solution.stderr) & ~is_withheld & is_inside & is_users & ~is_on_cusp[..., None]


def _entangled(task: Task, solution: Solution[np.ndarray]) -> str:
    lacking = unidentified(task, solution)
    if not lacking.any():
        return ""
    listed = names_of_flagged(task, lacking)
    where = f" in {lacking.any(axis=1).sum()} of {task.count} series" if task.batch else ""
    return (
        f"The data cannot separate {listed}{where}, so those have NaN for errors; hold one with "
        "fixed=, simplify the function, or start elsewhere."
    )


def _without_stalled(
    task: Task, solution: Solution[np.ndarray]
) -> tuple[Solution[np.ndarray], str]:
    """A search that saw no slope has shown no maximum, so it loses its estimate."""
    is_stalled = probes.stalled(task, solution)
    failed = is_stalled.any(axis=1)
    if not failed.any():
        return solution, ""
    for field in (solution.values, solution.stderr, solution.root, solution.loglik):
        field[failed] = np.nan
    solution.status[failed] = MAX_STEPS
    return solution, (
        f"The function has no slope in {names_of_flagged(task, is_stalled)} where the search "
        "ended, as when a peak lies outside the data or a step is sharp; start where they affect "
        "the fit, or hold them with fixed=."
    )


def _empty_input(task: Task, solution: Solution[np.ndarray]) -> str:
    """A sentence that names an input with no value, in the first series that has too few rows."""
    model = task.model
    assert isinstance(model, FunctionModel)
    for position in np.flatnonzero(solution.status == TOO_FEW)[:1].tolist():
        data = task.one_series(position).data
        for name, values in [*zip(model.input_names, model.inputs(data).T), ("y", data.y)]:
            if values.size and np.isnan(values).all():
                series = f" of series {series_name(task, position)}" if task.batch else ""
                return f"{name!r} has no value in any row{series}."
    return ""


class _NoCauses(Causes):
    """What a user's function makes of its inputs is not known, so the data show no cause."""

    def columns(self, series: FailedSeries) -> Iterator[tuple[str, np.ndarray]]:
        """A density may give infinite data a meaning, as the end of an open interval has."""
        model = series.task.model
        assert isinstance(model, FunctionModel)
        if model.needs_curvature:
            return
        yield from super().columns(series)
        yield from zip(map(repr, model.input_names), model.inputs(series.data).T)

    def of_too_few(self, series: FailedSeries) -> Iterator[str]:
        return iter(())

    def usual_cures(self, series: FailedSeries) -> Iterator[str]:
        return iter(())


def reviewed(
    task: Task, solution: Solution[np.ndarray], seen: Observations, cures: Mapping[int, str]
) -> tuple[Solution[np.ndarray], list[str]]:
    """The solution that stands, and its warning's sentences. `cures` go with statuses."""
    solution, stalled = _without_stalled(task, solution)
    return solution, [
        failures(task, solution, _NoCauses()),
        stalled,
        seen.complaint,
        *(cure for status, cure in cures.items() if np.any(solution.status == status)),
        _empty_input(task, solution),
        _entangled(task, solution),
    ]
