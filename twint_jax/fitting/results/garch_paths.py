"""The variances that fitted GARCH models give to their rows, in chunks of a few fixed shapes."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import make_single_device_sharding

from twint_jax.fitting.execution import compilation
from twint_jax.fitting.execution.environment import FLOAT64, default_device, own_settings
from twint_jax.fitting.execution.shapes import padded_length
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.garch import GarchModel
from twint_jax.mle.models.garch_variances import Dynamics, variances_of_rows

_NUMBERS_AT_ONCE = 2**16
_SHORTEST = 2**10
_PROGRAMS_KEPT = 32


class Paths(NamedTuple):
    positions: np.ndarray  # of some series
    variances: np.ndarray  # a line for each, with NaN in its missing rows
    following: np.ndarray  # the variance after each one's last observation


@functools.lru_cache(_PROGRAMS_KEPT)
def _program(initial: str, count: int, length: int) -> Callable[..., Array]:
    device = default_device()
    sharding = make_single_device_sharding(device)
    shapes = [(count, length), (count, len(Dynamics._fields))]
    arguments = [jax.ShapeDtypeStruct(shape, FLOAT64, sharding=sharding) for shape in shapes]

    def path(y: Array, dynamics: Array) -> Array:
        return jnp.append(*variances_of_rows(y, Dynamics(*dynamics), initial))

    def build() -> jax.stages.Compiled:
        return jax.jit(jax.vmap(path)).lower(*arguments).compile()

    return compilation.compiled(build, f"GARCH variances {initial}", arguments, device)


def paths(task: Task, dynamics: np.ndarray) -> Iterator[Paths]:
    """`dynamics` has a row for each series, with the fields of `Dynamics`."""
    assert isinstance(task.model, GarchModel)
    for positions in task.in_batches(np.arange(task.count), _NUMBERS_AT_ONCE):
        y = task.take(positions).data.y
        length = max(padded_length(y.shape[1]), _SHORTEST)
        count = max(1, _NUMBERS_AT_ONCE // length)
        for first in range(0, len(positions), count):
            own = positions[first : first + count]
            padded = np.full((count, length), np.nan)
            padded[: len(own), : y.shape[1]] = y[first : first + count]
            with own_settings():
                program = _program(task.model.initial, count, length)
                values = np.asarray(program(padded, dynamics[np.resize(own, count)]))[: len(own)]
            yield Paths(own, values[:, : y.shape[1]], values[:, -1])


def by_row(task: Task, dynamics: np.ndarray) -> np.ndarray:
    """The variances, with the rows laid out as `row_laws.fitted_rows` has them."""
    groups = None if task.parts is None or task.parts.are_windows else task.parts
    if groups is None:
        variances = np.empty((task.count, task.length))
        for own in paths(task, dynamics):
            variances[own.positions] = own.variances
        return variances.reshape(*task.batch, task.length)

    *columns, group_count = task.batch
    variances = np.full((task.count // max(group_count, 1), task.stored_rows), np.nan)
    for own in paths(task, dynamics):
        for position, line in zip(own.positions, own.variances):
            column, group = divmod(position, group_count)
            (rows,) = groups.select(np.array([group])).rows()
            variances[column, rows] = line[: len(rows)]
    return variances.reshape(*columns, task.stored_rows)
