"""Runs a task in chunks of a few fixed shapes, so that compilations are few and memory is flat."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.execution import programs
from twint_jax.fitting.execution.environment import Devices, default_device, own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Series, Solution
from twint_jax.mle._status import UNFINISHED
from twint_jax.mle.models.base import Model


class _Capacity(NamedTuple):
    numbers: int
    series: int


_CPU_CHUNK = _Capacity(numbers=2**16, series=256)  # fits a core's cache
_ACCELERATOR_CHUNK = _Capacity(numbers=2**23, series=2**13)  # fills its lanes
_ACCELERATOR_STEP = 16  # between the sizes of its chunks
_ACCELERATOR_THREADS = 2  # one loads a chunk while the other's runs

_FEW = 4  # this many series are fitted one at a time, sooner than pad a whole chunk
_SHORTEST = 64
_LONG = 2**17  # beyond this, padding to a power of two costs more than compiling
_ALIGNMENT = 64  # bytes; JAX reads an array so aligned in place on a CPU


def padded_length(length: int) -> int:
    """The next power of two, or for a long series the next eighth of one."""
    power = max(_SHORTEST, 1 << max(length - 1, 0).bit_length())
    step = power if power <= _LONG else power // 8
    return max(1, math.ceil(length / step)) * step


def chunk_rows(model: Model, length: int, count: int, platform: str) -> int:
    """Series in one device's chunk. It takes few values, whatever the size of the batch."""
    if count <= _FEW:
        return 1
    capacity = _CPU_CHUNK if platform == "cpu" else _ACCELERATOR_CHUNK
    numbers_per_series = max(length * model.numbers_per_row, model.layout.size**2)
    rows = min(capacity.series, max(1, capacity.numbers // numbers_per_series))
    while platform != "cpu" and rows >= _ACCELERATOR_STEP * count:
        rows //= _ACCELERATOR_STEP
    return rows


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _thread_count(devices: Devices) -> int:
    if len(devices) > 1:  # sharded calls must come in the same order on every host
        return 1
    return _cores() if devices[0].platform == "cpu" else _ACCELERATOR_THREADS


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix="twint_jax")


def _in_threads(work: Callable[[threading.Event], None], threads: int) -> None:
    """Run `work` here and in helpers. It should return soon after its event is set."""
    interrupted = threading.Event()
    helpers = [_pool(os.getpid()).submit(work, interrupted) for _ in range(threads - 1)]
    try:
        work(interrupted)
    except BaseException:
        interrupted.set()
        raise
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[int], object]]:
    if total <= _FEW or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0.5, leave=False) as bar:
        yield bar.update


def _buffer(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """All NaN, which is what padding is."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    array = raw[start : start + size].view(dtype).reshape(shape)
    array.fill(np.nan)
    return array


def _load(buffers: Series[np.ndarray], chunk: Series[np.ndarray], count: int) -> None:
    for buffer, array in zip(jax.tree.leaves(buffers), jax.tree.leaves(chunk)):
        buffer[:count, : array.shape[1]] = array
    buffers.data.y[count:] = np.nan


def _signature(task: Task, rows: int, length: int, devices: Devices) -> programs.Signature:
    rank = len(task.batch)
    row_wise = [(rows, length, *a.shape[rank + 1 :]) for a in jax.tree.leaves(task.series.data)]
    leaves, structure = jax.tree.flatten(task.series)
    vectors = [(rows, task.model.layout.size)] * (len(leaves) - len(row_wise))
    return programs.Signature(
        model=task.model,
        settings=task.settings,
        structure=structure,
        shapes=(*row_wise, *vectors),
        dtype=task.dtype,
        devices=devices,
    )


def run(task: Task) -> Solution[np.ndarray]:
    """Solve every series; the results have one flat batch axis.

    A chunk lasts as long as its slowest series, so a first round gives up on any that needs unusual
    effort, and a second takes those together.
    """
    packed = np.empty((task.count, programs.packed_size(task.model)))
    if not task.count:
        return programs.unpack(task.model, packed)
    devices = task.devices or (default_device(),)
    length = padded_length(task.length)
    rows = chunk_rows(task.model, length, task.count, devices[0].platform) * len(devices)
    signature = _signature(task, rows, length, devices)
    program = programs.program(signature)

    def one_round(positions: np.ndarray, is_first: bool, advance: Callable[[int], object]) -> None:
        chunk_starts = range(0, len(positions), rows)
        shared_queue = iter(chunk_starts)

        def work(interrupted: threading.Event) -> None:
            leaves = [_buffer(shape, task.dtype) for shape in signature.shapes]
            buffers = jax.tree.unflatten(signature.structure, leaves)
            with own_settings(task.dtype), np.errstate(over="ignore"):
                for start in shared_queue:
                    if interrupted.is_set():
                        return
                    chunk = positions[start : start + rows]
                    _load(buffers, task.take(chunk), len(chunk))
                    answers = program(buffers, is_first)[: len(chunk)]
                    packed[chunk] = answers
                    advance(int(np.sum(programs.packed_status(answers) != UNFINISHED)))

        _in_threads(work, min(_thread_count(devices), len(chunk_starts)))

    with _progress(task.count) as advance:
        two_rounds = task.count > rows > 1 and task.model.is_worth_two_rounds(task.length)
        one_round(np.arange(task.count), two_rounds, advance)
        unfinished = np.flatnonzero(programs.packed_status(packed) == UNFINISHED)
        if unfinished.size:
            one_round(unfinished, False, advance)
    return programs.unpack(task.model, packed)
