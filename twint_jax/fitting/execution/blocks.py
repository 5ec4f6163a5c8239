"""The one way in which the host cuts a batch, so that its memory stays flat however many series."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from twint_jax.fitting.execution import chunks, hardware
from twint_jax.fitting.execution.task import Task

# From the positions of some series, to an array with a line for each of them.
OfBlock: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The numbers in a block. NumPy is quickest on those that stay in a core's cache, and a block that
# is copied out to be fitted again must keep every core busy.
_FOR_NUMPY = 2**18
_FOR_REFITS = 2**22


def at_once(numbers_each: int, to_refit: bool = False) -> int:
    """How many series a block holds, if each has so many numbers."""
    on_cpu = _FOR_REFITS if to_refit else _FOR_NUMPY
    numbers = hardware.ACCELERATOR_NUMBERS if hardware.is_accelerator() else on_cpu
    return max(1, numbers // max(numbers_each, 1))


def cut(
    task: Task, positions: np.ndarray, length: int | None = None, refits: int = 0, width: int = 0
) -> list[np.ndarray]:
    """Places in `positions`, in blocks of series that are of like length.

    The work is on each series' own rows, or on `length` others; or it is so many refits of each.
    A row has a number for each parameter, or `width` numbers if that is more.
    """
    model = task.model
    numbers_a_row = refits * model.workload.numbers_per_row or max(model.layout.size, width)
    lengths = task.lengths(positions) if length is None else np.full(len(positions), length)
    sizes = np.maximum(lengths, model.layout.size)  # a series also has its covariance
    classes = lengths if model.workload.keeps_lengths_apart else np.ceil(np.log2(sizes))
    blocks = []
    for own_class in np.unique(classes):
        places = np.flatnonzero(classes == own_class)
        count = at_once(int(sizes[places].max()) * numbers_a_row, to_refit=refits > 0)
        blocks += np.split(places, range(count, len(places), count))
    return blocks


def for_each(
    task: Task,
    job: Callable[[np.ndarray], None],
    length: int | None = None,
    positions: np.ndarray | None = None,
) -> None:
    """Do a job on the positions in each block, on all cores."""
    positions = np.arange(task.count) if positions is None else positions
    blocks = [positions[places] for places in cut(task, positions, length)]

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
