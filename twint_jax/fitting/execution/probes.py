"""Questions about a user's function that are settled by calling it, outside any search."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from twint_jax.fitting.execution import plans
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.programs import FunctionKernel, Signature
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.mle.models.interface.user_function import FunctionModel

_UNMOVED = 1e-9  # as a share of the start
_NUDGE = 1e-3  # as a share of a parameter's size
_NO_EFFECT = 1e-9  # of a nudge, as a share of a typical residual or term
_LADDER = np.outer([-1, 1], np.geomspace(1e-2, 1e12, 43)).ravel()  # three rungs a decade
_MOST_LENGTHS = 20  # of groups, where each length takes some seconds to compile


def _model_of(task: Task) -> FunctionModel:
    assert isinstance(task.model, FunctionModel)
    return task.model


@dataclass(frozen=True)
class _Call(FunctionKernel):
    """The user's function on one series, which needs no chunk."""

    model: FunctionModel

    def __call__(self, *arguments: Array) -> Array:
        columns, parameters = arguments
        return self.model.call(parameters, columns)


def call(model: FunctionModel, parameters: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The function's values, in the dtype of `columns`, under whose `own_settings` this is used."""
    shapes = [columns.shape, parameters.shape]
    signature = Signature.on_default_device(_Call(model), shapes, columns.dtype)
    return plans.for_one_series(signature)(columns, parameters.astype(columns.dtype))


class Probe(NamedTuple):
    """The function on one series. It is used under `own_settings`."""

    model: FunctionModel
    columns: np.ndarray
    target: np.ndarray
    start: np.ndarray  # with any held values

    @staticmethod
    def of(task: Task, position: int) -> "Probe":
        model = _model_of(task)
        data, fixed, start, *_ = task.one_series(position)
        parameters = np.where(np.isnan(fixed), np.asarray(start), fixed)[: len(model.bounds)]
        columns = model.inputs(data).astype(task.dtype)
        return Probe(model, columns, model.target(data), parameters.astype(task.dtype))

    def hiding_nothing(self) -> "Probe":
        """One of the function alone. Gaps could hide an effect, as could a start of rho = 0."""
        stand_ins = np.nan_to_num(np.fmax.reduce(self.columns, axis=0))
        nudged = self.start + _NUDGE * (np.abs(self.start) + (self.start == 0))
        return self._replace(
            columns=np.where(np.isnan(self.columns), stand_ins, self.columns),
            target=np.zeros(()),
            start=np.where(nudged < np.transpose(self.model.bounds)[1], nudged, self.start),
        )

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """A curve's residuals, or a density's terms."""
        return call(self.model, parameters, self.columns) - self.target

    def responds(self, parameters: np.ndarray, element: int, values: np.ndarray) -> bool:
        """Whether any of these values for one of the parameters would make a difference."""
        here = self.at(parameters)
        least = _NO_EFFECT * np.abs(here[np.isfinite(here)]).mean()
        low, high = self.model.bounds[element]
        is_element = np.arange(len(parameters)) == element
        for value in values[(values > low) & (values < high)]:
            change = np.abs(self.at(np.where(is_element, value, parameters)) - here)
            if np.any(np.isfinite(change) & (change > least)):
                return True
        return False

    def _size(self, parameters: np.ndarray, element: int) -> float:
        return max(abs(parameters[element]), abs(self.start[element])) or 1.0

    def is_flat(self, parameters: np.ndarray, element: int) -> bool:
        nudges = _NUDGE * self._size(parameters, element) * np.array([-1, 1])
        return not self.responds(parameters, element, parameters[element] + nudges)

    def matters_elsewhere(self, element: int) -> bool:
        """It is tried far from its start, and among the data, where a peak's centre would be."""
        far = self.start[element] + self._size(self.start, element) * _LADDER
        finite = self.columns[np.isfinite(self.columns).all(axis=1)]
        among_data = finite[:: len(finite) // 4 + 1].ravel()
        return self.responds(self.start, element, np.append(among_data, far))


def _on_plateau(probe: Probe, estimate: np.ndarray, suspects: np.ndarray, free: int) -> list[int]:
    """The parameters that have no slope at the estimate, if that shows the search to have failed.

    It does if one had none at the start either, or if most have none, as when a peak has left the
    data. A single slope that has run off to make a step leaves a usable fit; and so does a
    parameter that the function ignores, for which no other start would do better.
    """
    has_run_off = np.abs(estimate) > _LADDER.max() * np.maximum(np.abs(probe.start), 1)
    flat = [k for k in suspects if has_run_off[k] or probe.is_flat(estimate, k)]
    if 2 * len(flat) <= free:
        flat = [k for k in flat if probe.is_flat(probe.start, k)]
    return flat if any(map(probe.matters_elsewhere, flat)) else []


def stalled(task: Task, solution: Solution[np.ndarray]) -> np.ndarray:
    """For each series, which of the user's parameters show that it ended on level ground."""
    model = _model_of(task)
    assert task.series.start is not None
    count = len(model.bounds)
    estimates = solution.values[:, :count]
    free = task.free()[:, :count]
    starts = np.broadcast_to(task.series.start[..., :count], (*task.batch, count))
    with np.errstate(invalid="ignore"):
        is_unmoved = np.isclose(estimates, starts.reshape(-1, count), rtol=_UNMOVED, atol=0)
    # An amplitude that is held at 0 by its bound rightly leaves the rest of its peak no slope.
    lower, upper = np.transpose(model.bounds)
    is_inside = np.all(((estimates > lower) & (estimates < upper)) | ~free, axis=1)
    has_no_error = np.isnan(solution.stderr[:, :count]) & is_inside[:, None]
    is_inexact = (solution.status <= LAST_WITH_ESTIMATE) & np.isfinite(solution.loglik)
    suspects = (is_unmoved | has_no_error) & free & is_inexact[:, None]

    is_stalled = np.zeros_like(suspects)
    with own_settings(task.dtype), np.errstate(all="ignore"):
        for position in np.flatnonzero(suspects.any(axis=1)).tolist():
            elements = np.flatnonzero(suspects[position])
            probe = Probe.of(task, position)
            flat = _on_plateau(probe, estimates[position], elements, free[position].sum())
            is_stalled[position, flat] = True
    return is_stalled


def are_alike(first: np.ndarray, second: np.ndarray, dtype: np.dtype) -> bool:
    """Whether two evaluations of a function differ by no more than its rounding may."""
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    rounding = np.sqrt(np.finfo(dtype).eps) * size
    return first.shape == second.shape and np.allclose(
        first, second, rtol=0, atol=rounding, equal_nan=True
    )


def _is_spoilt_by_padding(task: Task, position: int) -> bool:
    """Whether NaN after the last row of this series would change the values at its own rows."""
    probe = Probe.of(task, position).hiding_nothing()
    columns, parameters = probe.columns, probe.start
    padded = np.pad(columns, ((0, task.length - len(columns)), (0, 0)), constant_values=np.nan)
    try:
        alone = probe.at(parameters)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The function takes a group of {task.length} rows, but fails on one of "
            f"{len(columns)}; write it for any length, or give every group as many rows."
        ) from error
    with_padding = probe._replace(columns=padded).at(parameters)[: len(alone)]
    return not (are_alike(alone, with_padding, task.dtype) and np.isfinite(alone).any())


def with_padding_checked(task: Task) -> Task:
    """The task, with groups of each length kept apart if the function cannot skip padding."""
    lengths = task.lengths(np.arange(task.count))
    shorter = np.flatnonzero(lengths < task.length)
    if task.model.workload.exact_length is None or not shorter.size:
        return task
    typical = shorter[np.argsort(lengths[shorter])[len(shorter) // 2]]
    with own_settings(task.dtype), np.errstate(all="ignore"):
        if not _is_spoilt_by_padding(task, int(typical)):
            return task
    distinct = len(np.unique(lengths))
    if distinct > _MOST_LENGTHS:
        raise ValueError(
            f"The function reads a whole group at once, as a mean does, so it must be compiled for "
            f"each length; the groups have {distinct}, and the limit is {_MOST_LENGTHS}. Make it "
            "skip NaN, as jnp.nanmean does, or see that it is finite at the start."
        )
    model = dataclasses.replace(_model_of(task), is_spoilt_by_padding=True)
    return dataclasses.replace(task, model=model)
