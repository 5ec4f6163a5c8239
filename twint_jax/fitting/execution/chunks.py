"""The one loop over a batch: in chunks of a fixed shape, so that one program serves them all."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from twint_jax.fitting.execution import programs
from twint_jax.fitting.execution.compilation import is_on_a_terminal
from twint_jax.fitting.execution.environment import Devices, own_settings
from twint_jax.fitting.execution.programs import Signature

Item = TypeVar("Item")

_ACCELERATOR_THREADS = 2  # one loads a chunk while the other's runs
_LEAST_FOR_PROGRESS = 5  # series
_ALIGNMENT = 64  # bytes; JAX reads an array so aligned in place on a CPU


@functools.cache  # asking the system can take a tenth as long as a small fit
def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _thread_count(devices: Devices) -> int:
    if len(devices) > 1:  # sharded calls must come in the same order on every host
        return 1
    return cores() if devices[0].platform == "cpu" else _ACCELERATOR_THREADS


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Each process has a pool of its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="twint_jax")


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
def progress(total: int) -> Iterator[Callable[[int], object]]:
    if total < _LEAST_FOR_PROGRESS or not is_on_a_terminal():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0.5, leave=False) as bar:
        yield bar.update


def _buffer(shape: tuple[int, ...], dtype: np.dtype, rows: int) -> np.ndarray:
    """An aligned array, whose rows are NaN, like padding, as far as they will be read."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    array = raw[start : start + size].view(dtype).reshape(shape)
    array[:rows] = np.nan
    return array


def _load(buffers: Sequence[np.ndarray], arrays: Sequence[np.ndarray], count: int) -> None:
    for buffer, array in zip(buffers, arrays):
        buffer[(slice(count), *map(slice, array.shape[1:2]))] = array
        if array.ndim > 1 and array.shape[1] < buffer.shape[1]:
            buffer[:count, array.shape[1] :] = np.nan  # an earlier chunk may have been longer


def padded(signature: Signature, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays of one series, as a chunk that holds no other."""
    buffers = [_buffer(shape, signature.dtype, rows=1) for shape in signature.shapes]
    _load(buffers, arrays, count=1)
    return buffers


def run(
    signature: Signature,
    count: int,
    take: Callable[[slice], Sequence[np.ndarray]],
    keep: Callable[[slice, np.ndarray], None],
    *,
    scalars: Callable[[int], Sequence[np.generic]] = lambda size: (),
    at_once: int | None = None,
) -> None:
    """Run a kernel on `count` series, a chunk at a time, in as many threads as suit the device.

    `take` gives the arrays of some series, with one row if they share it, and `keep` is handed
    their answers. Padding, of a series or of a chunk, is marked by NaN in the first array.
    `scalars` are the kernel's, for a chunk of so many series. A kernel that reads no more than
    those may be given only `at_once` of them.
    """
    if not count:
        return
    program = programs.program(signature)
    rows = at_once or signature.shapes[0][0]
    starts = range(0, count, rows)
    shared_queue = iter(starts)

    def work(interrupted: threading.Event) -> None:
        buffers = [_buffer(shape, signature.dtype, rows) for shape in signature.shapes]
        with own_settings(signature.dtype), np.errstate(over="ignore"):
            for start in shared_queue:
                if interrupted.is_set():
                    return
                size = min(rows, count - start)
                chunk = slice(start, start + size)
                _load(buffers, take(chunk), size)
                buffers[0][size:rows] = np.nan
                keep(chunk, program(*scalars(size), *buffers)[:size])

    _in_threads(work, min(_thread_count(signature.devices), len(starts)))


def evaluate(
    signature: Signature, *arrays: np.ndarray, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """`run`, for a kernel whose answer for each series has this shape, less any padding.

    By default it has a value for each element or row of its first array.
    """
    answers = np.empty(arrays[0].shape[:2] if shape is None else (len(arrays[0]), *shape))

    def keep(chunk: slice, values: np.ndarray) -> None:
        answers[chunk] = values[tuple(map(slice, answers.shape))]

    run(signature, len(answers), lambda chunk: [array[chunk] for array in arrays], keep)
    return answers


def side_by_side(
    job: Callable[[Item], object],
    items: Sequence[Item],
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """Do a job on each item, on all cores. It should spend its time in NumPy or XLA.

    The caller's own thread calls `meanwhile` before it joins in.
    """
    shared_queue = iter(items)
    caller = threading.current_thread()

    def work(interrupted: threading.Event) -> None:
        if threading.current_thread() is caller:
            meanwhile()
        for item in shared_queue:
            if interrupted.is_set():
                return
            job(item)

    _in_threads(work, min(cores(), len(items)))
