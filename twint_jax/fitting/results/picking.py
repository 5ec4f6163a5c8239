"""Some of a batch's series, chosen by label or position, as a task of their own."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import spelling
from twint_jax.fitting.inputs.labels import AxisLabels


class Picked(NamedTuple):
    task: Task
    positions: np.ndarray  # of its series in the batch that they came from


def _matches(names: AxisLabels, key: object) -> np.ndarray:
    if names is None or not isinstance(key, Hashable):
        return np.empty(0, int)
    key = key if key in names else spelling.tidied(key)
    if key not in names:
        return np.empty(0, int)
    return np.atleast_1d(np.arange(len(names))[names.get_loc(key)])


def _position(names: AxisLabels, batch: tuple[int, ...], key: object) -> int:
    """The flat position of one series, from its label if it is one, or else its position."""
    matches = _matches(names, key)
    if len(matches) > 1:
        raise KeyError(f"{len(matches)} series have the label {key!r}; pick by position.")
    if len(matches):
        return int(matches[0])
    places = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in places):
        raise KeyError(f"No series has the label {key!r}; pick one by label or position.")
    inside = all(-size <= k < size for k, size in zip(places, batch))
    if len(places) != len(batch) or not inside:
        raise IndexError(f"{key!r} is not one position in a batch of shape {batch}.")
    return int(np.ravel_multi_index(places, batch, mode="wrap"))


def one_series(task: Task, position: int) -> Picked:
    positions = np.array([position])
    rows = task.labels.rows
    if task.parts is not None and rows is not None:
        rows = rows[task.places(positions)[0]]
    alone = dataclasses.replace(
        task,
        series=dataclasses.replace(task, order=None).one_series(position),
        order=None if task.order is None else task.places(positions),
        batch=(),
        labels=dataclasses.replace(task.labels, series=None, rows=rows, parts=None, dims=None),
        parts=None,
    )
    return Picked(alone, positions)


def _parts_of_one_column(task: Task, column: int) -> Picked:
    _, count = task.batch
    labels = task.labels
    smaller = dataclasses.replace(
        task,
        series=jax.tree.map(lambda array: array[column if len(array) > 1 else 0], task.series),
        batch=(count,),
        labels=dataclasses.replace(
            labels, series=labels.parts, parts=None, dims=labels.dims and labels.dims[1:]
        ),
    )
    return Picked(smaller, column * count + np.arange(count))


def _some_parts(task: Task, which: np.ndarray) -> Picked:
    assert task.parts is not None and task.labels.series is not None
    names = task.labels.series[which]
    dims = task.labels.dims and ((task.labels.dims[0][0], names),)
    smaller = dataclasses.replace(
        task,
        series=jax.tree.map(lambda array: array[which] if len(array) > 1 else array, task.series),
        batch=(len(which),),
        labels=dataclasses.replace(task.labels, series=names, dims=dims),
        parts=task.parts.select(which),
    )
    return Picked(smaller, which)


def pick(task: Task, key: object) -> Picked:
    """One series; or all the groups or windows of one column, or the windows of one group."""
    if not task.batch:
        raise IndexError("This result holds one series, so there is none to pick.")
    names = task.labels.series
    if task.parts is not None and len(task.batch) == 2:
        if not isinstance(key, tuple) or len(key) < 2 or len(_matches(names, key)):
            return _parts_of_one_column(task, _position(names, task.batch[:1], key))
        column = pick(task, key[0])
        part = pick(column.task, key[1] if len(key) == 2 else key[1:])
        return Picked(part.task, column.positions[part.positions])
    matches = _matches(names, key)
    if task.parts is not None and len(matches) > 1:
        return _some_parts(task, matches)
    return one_series(task, _position(names, task.batch, key))
