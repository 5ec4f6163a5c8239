"""What a result keeps of its task, in memory and in a pickle.

A pickle is a versioned dict of NumPy and built-in types. It names no class of ours but
the result's own, so that the private ones are free to change.
"""

import dataclasses
import zlib
from typing import Any

import numpy as np

from twint_jax.fitting._task import Task
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.results.plain import from_plain, to_plain
from twint_jax.mle._problem import STATUSES, Model, Series
from twint_jax.mle._solve import Solution

FORMAT = 2  # format 1 held its labels as pandas objects
_COPY_LIMIT = 2**20  # larger inputs are kept by reference, so that memory stays flat


def keep(task: Task) -> Task:
    """The task for later refits, safe from changes that the caller makes to small inputs."""
    series = Series(*(a if a is None or a.size > _COPY_LIMIT else a.copy() for a in task.series))
    return dataclasses.replace(
        task, model=dataclasses.replace(task.model, optimizer=None), series=series
    )


def fingerprint(task: Task) -> int:
    """A checksum of a sample of the inputs that are kept by reference."""
    large = [a for a in task.series if a is not None and a.size > _COPY_LIMIT]
    samples = (
        a[np.unravel_index(np.linspace(0, a.size - 1, 509).astype(int), a.shape)] for a in large
    )
    return zlib.crc32(b"".join(sample.tobytes() for sample in samples))


def pack(task: Task, solution: Solution) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "model": dataclasses.asdict(task.model),
        "series": task.series._asdict(),
        "batch": task.batch,
        "labels": {name: to_plain(labels) for name, labels in vars(task.labels).items()},
        "dtype": np.dtype(task.dtype).name,
        "solution": solution._asdict(),
        "statuses": STATUSES,
    }


def unpack(state: dict[str, Any]) -> tuple[Task, Solution]:
    if state["format"] > FORMAT:
        raise ValueError("This result was saved by a newer twint_jax; upgrade to open it.")
    model, series, labels = (
        Model(**state["model"]),
        Series(**state["series"]),
        Labels(**{name: from_plain(labels) for name, labels in state["labels"].items()}),
    )
    solution = Solution(**state["solution"])
    codes = np.array([STATUSES.index(name) for name in state["statuses"]], np.int8)
    task = Task(model, series, state["batch"], labels, np.dtype(state["dtype"]).type)
    return task, solution._replace(status=codes[solution.status])
