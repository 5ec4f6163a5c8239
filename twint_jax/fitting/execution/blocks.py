"""NumPy's work on a batch's rows, a few series at a time, so that it stays in a core's cache."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from twint_jax.fitting.execution import chunks, hardware
from twint_jax.fitting.execution.task import Task

# From the positions of some series, to an array with a line for each of them.
OfBlock: TypeAlias = Callable[[np.ndarray], np.ndarray]

_NUMBERS_AT_ONCE = 2**18


def _numbers_at_once() -> int:
    return hardware.numbers_at_once(on_cpu=_NUMBERS_AT_ONCE)  # a job may call the device


def of_rows(task: Task, positions: np.ndarray, numbers_a_row: int = 0) -> list[np.ndarray]:
    """Places in `positions`, in blocks for work on those series' own rows."""
    numbers_a_row = max(numbers_a_row, task.model.layout.size)
    return list(task.in_batches(positions, _numbers_at_once() // numbers_a_row))


def for_each(
    task: Task,
    job: Callable[[np.ndarray], None],
    length: int | None = None,
    positions: np.ndarray | None = None,
) -> None:
    """Do a job on the positions in each block. The series have their own rows, or `length` each."""
    positions = np.arange(task.count) if positions is None else positions
    if length is None:
        blocks = [positions[places] for places in of_rows(task, positions)]
    else:
        size = task.model.layout.size
        at_once = max(1, _numbers_at_once() // (size * max(length, size)))
        blocks = [positions[first : first + at_once] for first in range(0, len(positions), at_once)]

    def quietly(block: np.ndarray) -> None:
        with np.errstate(all="ignore"):  # a series with no estimate is NaN throughout
            job(block)

    for first in blocks[:1]:  # alone, so that two threads do not compile the same program
        quietly(first)
    chunks.side_by_side(quietly, blocks[1:])


def gathered(task: Task, length: int, of_block: OfBlock) -> np.ndarray:
    """So many values for each series, after the batch's axes."""
    values = np.empty((task.count, length))

    def fill(positions: np.ndarray) -> None:
        values[positions] = of_block(positions)

    if length:
        for_each(task, fill, length)
    return values.reshape(*task.batch, length)
