"""Whether a user's function is to be given its rows oldest first."""

import dataclasses

import numpy as np

from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.mle.models.interface.user_function import FunctionModel


def may_be_tied_to_rows(task: Task, rows: int) -> bool:
    """Whether it may read an outside array with a value for each row, which we could not sort."""
    assert isinstance(task.model, FunctionModel)
    if task.model.workload.exact_length is None:  # it takes any number of rows
        return False
    with own_settings(task.dtype):
        lowering = task.model.lowering(rows, task.dtype)
    return lowering.has_callback or 2 * lowering.longest_axis > rows


def _depends_on_order(task: Task) -> bool:
    """Whether it would treat the first series' rows otherwise if they were reversed."""
    probe = probes.Probe.of(task, 0).hiding_nothing()
    backwards = probe._replace(columns=probe.columns[::-1])
    return not probes.are_alike(probe.at(probe.start), backwards.at(probe.start)[::-1], task.dtype)


def _reads_neighbours(task: Task) -> bool:
    """Whether exchanging two rows would change the values at any others."""
    probe = probes.Probe.of(task, 0).hiding_nothing()
    rows = len(probe.columns)
    pair = (
        np.argsort(probe.columns.sum(axis=1)[1:-1])[[0, -1]] + 1 if rows > 3 else np.zeros(2, int)
    )
    exchanged = probe.columns.copy()
    exchanged[pair] = exchanged[pair[::-1]]
    before, after = probe.at(probe.start), probe._replace(columns=exchanged).at(probe.start)
    is_other = ~np.isin(np.arange(rows - len(before), rows), pair)
    return not probes.are_alike(before[is_other], after[is_other], task.dtype)


def in_time_order(task: Task, seen: Observations) -> Task:
    """The task, with its rows taken oldest first if that could matter."""
    has_lags = task.settings.cov_type == "hac"
    if not task.count or not (has_lags or task.model.workload.exact_length is not None):
        return task
    timeline = seen.timeline()
    if timeline.order is None and not timeline.doubt:
        return task
    with own_settings(task.dtype), np.errstate(all="ignore"):
        if may_be_tied_to_rows(task, task.length):
            # HAC errors are the same backwards as forwards.
            if (has_lags and timeline.turns) or _reads_neighbours(task):
                raise ValueError(
                    "The dates are not oldest first, and the rows cannot be sorted here, since the "
                    "function reads an array from outside that may go with them. Sort the data and "
                    "that array, or pass the array with the data."
                )
            return task
        if timeline.doubt and not (has_lags or _depends_on_order(task)):
            return task
    seen = seen.along(timeline)
    return dataclasses.replace(task, parts=seen.parts, order=seen.order)
