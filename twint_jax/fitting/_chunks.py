"""Runs a task in chunks of a few fixed shapes, so that compilations are few and memory is flat."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from twint_jax.fitting import _backend
from twint_jax.fitting._task import Task
from twint_jax.mle._problem import DEGENERATE, UNFINISHED, Model, Series
from twint_jax.mle._search import worth_hurrying
from twint_jax.mle._solve import Solution

# Numbers in a chunk, and the most series: a CPU's fits its cache, an accelerator's fills its lanes.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**16, 256), (2**23, 2**13)
_FEW = 4  # this many series are fitted one at a time, sooner than pad a whole chunk
_TINY, _GAIN = 1e-280, 2.0**300
_ROW_FIELDS = ("y", "weights", "design", "dispersion")


def padded_length(length: int) -> int:
    """The next power of two; for long series, where padding outweighs compiling, a finer step."""
    power = max(64, 1 << max(length - 1, 0).bit_length())
    step = power if power <= 2**17 else power // 8
    return max(1, -(-length // step)) * step


def chunk_rows(model: Model, length: int, count: int, platform: str) -> int:
    """Series in one device's chunk. It takes few values, whatever the size of the batch."""
    if count <= _FEW:
        return 1
    numbers, most = _CPU_CHUNK if platform == "cpu" else _ACCELERATOR_CHUNK
    width = 1 + model.size // 4 if model.multivariate or model.coefficients else 1
    rows = min(most, max(1, numbers // max(length * width, model.size**2)))
    while platform != "cpu" and rows >= 16 * count:
        rows //= 16
    return rows


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix="twint_jax")


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[int], Any]]:
    if total <= _FEW or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0.5, leave=False) as bar:
        yield bar.update


def _buffer(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """All NaN, and aligned so that JAX reads it in place on a CPU."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    array = raw[start : start + size].view(dtype).reshape(shape)
    array.fill(np.nan)
    return array


def _load(buffers: Series, chunk: Series, count: int) -> None:
    for buffer, array in zip(buffers, chunk):
        if buffer is not None:
            buffer[:count, : array.shape[1]] = array
    buffers.y[count:] = np.nan


def _chunk_shapes(task: Task, rows: int, length: int) -> Series:
    shapes = {}
    for name, array in task.series._asdict().items():
        own = None if array is None else array.shape[len(task.batch) :]
        shapes[name] = own and (rows, length if name in _ROW_FIELDS else own[0], *own[1:])
    return Series(**shapes)


def _in_chunks(task: Task) -> Solution:
    """A chunk lasts as long as its slowest series, so a first round gives up on any that needs
    unusual effort, and a second takes those together.
    """
    packed = np.empty((task.count, _backend.packed_size(task.model)))
    if not task.count:
        return _backend.unpack(task.model, packed)
    devices, length = task.devices or (_backend.default_device(),), padded_length(task.length)
    rows = chunk_rows(task.model, length, task.count, devices[0].platform) * len(devices)
    shapes = _chunk_shapes(task, rows, length)
    own = task.model.optimizer is None
    solve = (_backend.executable if own else _backend.executable_with_optimizer)(
        task.model, shapes, task.dtype, devices
    )

    def sweep(lanes: np.ndarray, hurried: bool, advance: Callable[[int], Any]) -> None:
        starts, stop = iter(range(0, len(lanes), rows)), threading.Event()

        def work() -> None:
            buffers = Series(*(shape and _buffer(shape, task.dtype) for shape in shapes))
            with _backend.own_settings(task.dtype), np.errstate(over="ignore"):
                for start in starts:
                    if stop.is_set():
                        return
                    chunk = lanes[start : start + rows]
                    _load(buffers, task.take(chunk), len(chunk))
                    packed[chunk] = answers = solve(buffers, hurried)[: len(chunk)]
                    advance(int(np.sum(answers[:, _backend.STATUS] != UNFINISHED)))

        # Sharded calls must come in the same order on every host, and so from one thread.
        threads = 1 if len(devices) > 1 else _cores() if devices[0].platform == "cpu" else 2
        helpers = [
            _pool(os.getpid()).submit(work) for _ in range(min(threads, -(-len(lanes) // rows)) - 1)
        ]
        try:
            work()
        except BaseException:
            stop.set()
            raise
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    with _progress(task.count) as advance:
        hurry = task.count > rows > 1 and worth_hurrying(task.model, task.length)
        sweep(np.arange(task.count), hurry, advance)
        unfinished = np.flatnonzero(packed[:, _backend.STATUS] == UNFINISHED)
        if unfinished.size:
            sweep(unfinished, False, advance)
    return _backend.unpack(task.model, packed)


def run(task: Task) -> Solution:
    """Solve every series; the results have one flat batch axis."""
    model, solution = task.model, _in_chunks(task)
    if task.dtype != np.float64 or model.dispersions:
        return solution
    # XLA flushes subnormal numbers to zero, so data that small are fitted again in a larger unit.
    in_data_units = ~np.isin(model.owners, model.shape_names)
    small = np.all(np.abs(solution.values[:, in_data_units]) < _TINY, axis=1)
    suspects = np.flatnonzero(small | (solution.status == DEGENERATE))
    sizes = [
        np.fmax.reduce(np.abs(task.take(np.array([k])).y, dtype=float), axis=None, initial=0)
        for k in suspects
    ]
    lanes = suspects[[0 < size < _TINY for size in sizes]]
    if lanes.size:
        y, *values = task.take(lanes)[:3]
        gain = np.where(in_data_units, _GAIN, 1)
        fixed, start = (None if v is None else v * gain for v in values)
        again = _in_chunks(task.subset(lanes, y=y * _GAIN, fixed=fixed, start=start))
        loglik = again.loglik + again.nobs * model.dim * np.log(_GAIN)
        again = again._replace(
            values=again.values / gain, stderr=again.stderr / gain, loglik=loglik
        )
        for whole, part in zip(solution, again):
            whole[lanes] = part
    return solution
