"""A kernel's run over a batch: in chunks of a fixed shape, so that one program serves them all."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from twint_jax.fitting.execution import plans
from twint_jax.fitting.execution.compiling.compilation import is_on_a_terminal
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.hardware import cores
from twint_jax.fitting.execution.plans import Plan
from twint_jax.fitting.execution.programs import Signature

Item = TypeVar("Item")

_POOL_NAME = "twint_jax_worker"
_LEAST_FOR_PROGRESS = 5  # series
_ALIGNMENT = 64  # bytes; JAX reads an array so aligned in place on a CPU


@functools.cache  # starting threads afresh would add a tenth to a large batch of plain fits
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_POOL_NAME)


def side_by_side(
    job: Callable[[Item], object],
    items: Sequence[Item],
    threads: int | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """Do a job on each item, by default on all cores. It should spend its time in NumPy or XLA.

    The caller's own thread calls `meanwhile`.
    """
    threads = threads or cores()
    # A job that waited for others in its own pool might wait for ever.
    is_in_a_job = threading.current_thread().name.startswith(_POOL_NAME)
    is_alone = is_in_a_job or min(threads, len(items)) <= 1
    done = map(job, items) if is_alone else _pool(os.getpid(), threads).map(job, items)
    meanwhile()
    list(done)


@contextlib.contextmanager
def progress(total: int) -> Iterator[Callable[[int], object]]:
    if total < _LEAST_FOR_PROGRESS or not is_on_a_terminal():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0.5, leave=False) as bar:
        yield bar.update


def buffer(shape: tuple[int, ...], dtype: np.dtype, rows: int) -> np.ndarray:
    """An aligned array, whose rows are NaN, like padding, as far as they will be read."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    array = raw[start : start + size].view(dtype).reshape(shape)
    array[:rows] = np.nan
    return array


def _load(buffers: Sequence[np.ndarray], arrays: Sequence[np.ndarray], count: int) -> None:
    for target, array in zip(buffers, arrays):
        target[(slice(count), *map(slice, array.shape[1:2]))] = array
        if array.ndim > 1 and array.shape[1] < target.shape[1]:
            target[:count, array.shape[1] :] = np.nan  # an earlier chunk may have been longer


def padded(signature: Signature, arrays: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    """The arrays of so many series, as a chunk that holds no other."""
    buffers = [buffer(shape, signature.dtype, rows=count) for shape in signature.shapes]
    _load(buffers, arrays, count)
    return buffers


def _split(stretches: Sequence[slice], rows: int) -> list[slice]:
    return [
        slice(start, min(start + rows, stretch.stop))
        for stretch in stretches
        for start in range(stretch.start, stretch.stop, rows)
    ]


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
    those may be given only `at_once` of them. A chunk has fewer rows than the signature's if memory
    is short.
    """
    if not count:
        return

    def attempt(plan: Plan, stretches: Sequence[slice]) -> tuple[list[slice], list[Exception]]:
        """The chunks that are left when memory runs out, and the errors that said so."""
        shapes = plan.signature.shapes
        rows = min(at_once or shapes[0][0], shapes[0][0])
        chunks = _split(stretches, rows)
        unfinished = {chunk.start: chunk for chunk in chunks}
        failures: list[Exception] = []
        of_thread = threading.local()

        def run_one(chunk: slice) -> None:
            if not hasattr(of_thread, "buffers"):
                of_thread.buffers = [buffer(shape, signature.dtype, rows) for shape in shapes]
            size = chunk.stop - chunk.start
            _load(of_thread.buffers, take(chunk), size)
            of_thread.buffers[0][size:rows] = np.nan
            keep(chunk, plan.program(*scalars(size), *of_thread.buffers)[:size])
            del unfinished[chunk.start]

        def try_one(chunk: slice) -> None:
            if failures:
                return
            try:
                with own_settings(signature.dtype), np.errstate(over="ignore"):
                    run_one(chunk)
            except Exception as error:
                if not plans.is_out_of_memory(error):
                    raise
                failures.append(error.with_traceback(None))  # whose frames would hold the buffers

        side_by_side(try_one, chunks, plan.threads)
        return list(unfinished.values()), failures

    plan = plans.within_memory(signature)
    left, failures = attempt(plan, [slice(0, count)])
    while left:
        plan = plans.after_failure(plan, failures[0])
        left, failures = attempt(plan, left)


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
