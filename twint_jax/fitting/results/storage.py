"""What a result keeps of its task, in memory and in a pickle.

A pickle is a versioned dict of NumPy and built-in types, under the names in `stored_names.py`. It
names no class of ours but the result's own, so that the private ones are free to change.
"""

import dataclasses
import zlib

import jax
import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.labels import as_index
from twint_jax.fitting.inputs.named_axes import Coordinate
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.parts import Parts
from twint_jax.fitting.results import old_formats
from twint_jax.fitting.results import stored_names as names
from twint_jax.fitting.results.portable import from_plain, to_plain
from twint_jax.fitting.results.stored_names import State, as_fields, stored
from twint_jax.mle._solve import Settings
from twint_jax.mle.core.status import STATUSES
from twint_jax.mle.models.interface.model import MODELS
from twint_jax.mle.models.interface.rows import Data, Measurement, Series
from twint_jax.mle.models.interface.solution import Solution

FORMAT = 4
_COPY_LIMIT = 2**20  # larger inputs are kept by reference, so that memory stays flat
_SAMPLE_SIZE = 509  # a prime, so that a sample does not keep to one column


def keep(task: Task) -> Task:
    """The task for later refits, safe from changes that the caller makes to small inputs."""
    series = jax.tree.map(lambda a: a if a.size > _COPY_LIMIT else a.copy(), task.series)
    settings = dataclasses.replace(task.settings, optimizer=None)
    return dataclasses.replace(task, series=series, settings=settings)


def _sample(array: np.ndarray) -> bytes:
    places = np.linspace(0, array.size - 1, _SAMPLE_SIZE).astype(int)
    return array[np.unravel_index(places, array.shape)].tobytes()


def fingerprint(task: Task) -> int:
    """A checksum of a sample of the inputs that are kept by reference."""
    series = task.series
    covariates = [series.data.covariates[name] for name in sorted(series.data.covariates)]
    # Pickles hold the checksum, so this order is part of their format.
    arrays = [series.data.y, series.fixed, series.start, series.data.weights, *covariates]
    arrays += [*series.data.measurement, series.data.clusters]
    large = [array for array in arrays if array is not None and array.size > _COPY_LIMIT]
    return zlib.crc32(b"".join(map(_sample, large)))


def pack(task: Task, solution: Solution[np.ndarray]) -> State:
    labels = vars(dataclasses.replace(task.labels, coef=as_index(task.labels.coef)))
    measurement = stored(task.data.measurement._asdict(), names.MEASUREMENT)
    details = stored(solution.details, names.DETAILS)
    return {
        "format": FORMAT,
        "kind": task.model.kind,
        "model": stored(vars(task.model), names.MODEL),
        **stored(vars(task), names.TASK),
        **stored(vars(task.settings), names.SETTINGS),
        **stored(task.series._asdict(), names.SERIES),
        "data": stored(task.data._asdict(), names.DATA) | {"measurement": measurement},
        "parts": task.parts and stored(task.parts._asdict(), names.PARTS),
        "labels": {name: to_plain(each) for name, each in stored(labels, names.LABELS).items()},
        "dtype": task.dtype.name,
        "solution": stored(solution._asdict(), names.SOLUTION) | {"details": details},
        "statuses": STATUSES,
    }


def _labels(state: State) -> Labels:
    fields = as_fields(state, names.LABELS)
    labels = Labels(**{field: from_plain(each) for field, each in fields.items()})
    coordinates = tuple(Coordinate(*each) for each in labels.other_coordinates)
    return dataclasses.replace(labels, other_coordinates=coordinates)


def _task(state: State) -> Task:
    measurement = Measurement(**as_fields(state["data"].get("measurement", {}), names.MEASUREMENT))
    data = Data(**as_fields(state["data"], names.DATA), measurement=measurement)
    return Task(
        model=MODELS[state["kind"]](**as_fields(state["model"], names.MODEL)),
        settings=Settings(**as_fields(state, names.SETTINGS)),
        series=Series(data, **as_fields(state, names.SERIES)),
        labels=_labels(state["labels"]),
        dtype=np.dtype(state["dtype"]),
        parts=state["parts"] and Parts(**as_fields(state["parts"], names.PARTS)),
        **as_fields(state, names.TASK),
    )


def unpack(state: State) -> tuple[Task, Solution[np.ndarray]]:
    state = old_formats.migrated(state)
    if state["format"] > FORMAT or state["kind"] not in MODELS:
        raise ValueError("This result was saved by a newer twint_jax; upgrade to open it.")
    details = as_fields(state["solution"]["details"], names.DETAILS)
    solution = Solution(**as_fields(state["solution"], names.SOLUTION), details=details)
    codes = np.array([STATUSES.index(name) for name in state["statuses"]], np.int8)
    return _task(state), solution._replace(status=codes[solution.status])
