"""Runs a task in chunks of a few fixed shapes, so that compilations are few and memory is flat."""

import contextlib
import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from twint_jax.fitting.execution import limits, programs, remote_rows, shapes
from twint_jax.fitting.execution.compilation import is_on_a_terminal
from twint_jax.fitting.execution.environment import Devices, default_device, own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Series, Solution
from twint_jax.mle._status import MAX_STEPS, UNFINISHED

_ACCELERATOR_THREADS = 2  # one loads a chunk while the other's runs
_CHUNKS_A_THREAD = 4  # so that the threads finish at about the same time
_LEAST_FOR_PROGRESS = 5  # series
_NUMBERS_COPIED = 2**22  # at once, for the series that are fitted again
_ALIGNMENT = 64  # bytes; JAX reads an array so aligned in place on a CPU


@functools.cache  # asking the system can take a tenth as long as a small fit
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
def progress(total: int) -> Iterator[Callable[[int], object]]:
    if total < _LEAST_FOR_PROGRESS or not is_on_a_terminal():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0.5, leave=False) as bar:
        yield bar.update


def _buffer(shape: tuple[int, ...], dtype: np.dtype, rows: int) -> np.ndarray:
    """With NaN, which is what padding is, in as many rows as will be read."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    array = raw[start : start + size].view(dtype).reshape(shape)
    array[:rows] = np.nan
    return array


def _load(buffers: Series[np.ndarray], chunk: Series[np.ndarray], count: int) -> None:
    for buffer, array in zip(jax.tree.leaves(buffers), jax.tree.leaves(chunk)):
        buffer[:count, : array.shape[1]] = array
    _, length, *_ = chunk.data.y.shape
    buffers.data.y[:count, length:] = np.nan  # an earlier chunk may have been longer


def _signature(task: Task, load: shapes.Load) -> programs.Signature:
    devices = task.devices or (default_device(),)
    platform = devices[0].platform
    rows = shapes.chunk_rows(task.model, load, platform) * len(devices)
    rank = len(task.batch)
    row_wise = [(rows, load.length, *a.shape[rank + 1 :]) for a in jax.tree.leaves(task.data)]
    leaves, structure = jax.tree.flatten(task.series)
    vectors = [(rows, task.model.layout.size)] * (len(leaves) - len(row_wise))
    return programs.Signature(
        model=task.model,
        settings=task.settings,
        structure=structure,
        shapes=(*row_wise, *vectors),
        dtype=task.dtype,
        devices=devices,
        in_turn=shapes.is_taken_in_turn(task.model, load, platform),
    )


def compile_side_by_side(tasks: Sequence[Task]) -> None:
    """Have the programs for these tasks ready. XLA compiles one while Python traces another."""
    sets = [
        (task, positions) for task in tasks if task.count for positions in shapes.by_length(task)
    ]
    signatures = iter([_signature(*shapes.as_compiled(*own)) for own in sets])

    def work(interrupted: threading.Event) -> None:
        for signature in signatures:
            if interrupted.is_set():
                return
            programs.program(signature)

    _in_threads(work, min(_cores(), len(sets)))


def _reads_only_real_series(signature: programs.Signature) -> bool:
    return signature.in_turn and len(signature.devices) == 1


def _series_at_once(signature: programs.Signature, count: int) -> int:
    """Where a part-filled chunk costs only its part, a small batch is spread over the cores."""
    rows = signature.shapes[0][0]
    if not _reads_only_real_series(signature):
        return rows
    return min(rows, math.ceil(count / (_CHUNKS_A_THREAD * _cores())))


def _in_rounds(task: Task, wanted: np.ndarray, signature: programs.Signature) -> np.ndarray:
    """The packed solutions of the series at the `wanted` positions.

    Side by side, series wait for the slowest in their chunk. So a first round gives up on any that
    needs unusual effort, and a second takes those together.
    """
    packed = np.empty((len(wanted), programs.packed_size(task.model)))
    program = programs.program(signature)
    rows = signature.shapes[0][0]

    def one_round(positions: np.ndarray, is_first: bool, advance: Callable[[int], object]) -> None:
        at_once = _series_at_once(signature, len(positions))
        chunk_starts = range(0, len(positions), at_once)
        shared_queue = iter(chunk_starts)

        def work(interrupted: threading.Event) -> None:
            read = at_once if _reads_only_real_series(signature) else rows
            leaves = [_buffer(shape, task.dtype, read) for shape in signature.shapes]
            buffers = jax.tree.unflatten(signature.structure, leaves)
            with own_settings(task.dtype), np.errstate(over="ignore"):
                for start in shared_queue:
                    if interrupted.is_set():
                        return
                    chunk = positions[start : start + at_once]
                    _load(buffers, task.take(wanted[chunk]), len(chunk))
                    buffers.data.y[len(chunk) : read] = np.nan
                    answers = program(buffers, len(chunk), is_first)[: len(chunk)]
                    packed[chunk] = answers
                    advance(int(np.sum(programs.packed_status(answers) != UNFINISHED)))

        _in_threads(work, min(_thread_count(signature.devices), len(chunk_starts)))

    with progress(len(wanted)) as advance:
        length = int(task.lengths(wanted).max())
        side_by_side = len(wanted) > rows > 1 and not signature.in_turn
        two_rounds = side_by_side and task.model.is_worth_two_rounds(length)
        one_round(np.arange(len(wanted)), two_rounds, advance)
        unfinished = np.flatnonzero(programs.packed_status(packed) == UNFINISHED)
        if unfinished.size:
            one_round(unfinished, False, advance)
    return packed


def _solved_at_one_length(task: Task, positions: np.ndarray) -> Solution[np.ndarray]:
    # A few parts are copied out, so that it is not the whole table that gets spare columns.
    if task.parts is not None and len(positions) <= shapes.FEW:
        task = task.subset(positions)
        positions = np.arange(task.count)
    compiled, load = shapes.as_compiled(task, positions)
    packed = _in_rounds(compiled, positions, _signature(compiled, load))
    solution = programs.unpack(compiled.model, packed)
    return shapes.without_spare_columns(solution, task.model, compiled.model)


def _solved(task: Task) -> Solution[np.ndarray]:
    if not task.count:
        return programs.unpack(task.model, np.empty((0, programs.packed_size(task.model))))
    sets = shapes.by_length(task)
    if len(sets) == 1:
        return _solved_at_one_length(task, sets[0])
    compile_side_by_side([task])
    solutions = [_solved_at_one_length(task, positions) for positions in sets]
    places = np.argsort(np.concatenate(sets))
    return Solution(*(np.concatenate(field)[places] for field in zip(*solutions)))


def subsets(task: Task, positions: np.ndarray) -> Iterator[tuple[np.ndarray, Task]]:
    """These series, as tasks that are small enough to be copied out, each after its positions."""
    if not positions.size:
        return
    for places in task.in_batches(positions, _NUMBERS_COPIED // task.model.numbers_per_row):
        yield positions[places], task.subset(positions[places])


def _second_attempts(task: Task, first: Solution[np.ndarray]) -> Iterator[tuple[np.ndarray, Task]]:
    """As `subsets`, for series with no peak or a doubtful one, in a form that may do better."""
    bulk = remote_rows.bulk_of_suspects(task, first)
    for positions, subset in subsets(task, np.array(list(bulk), int)):
        yield positions, remote_rows.starting_from(subset, [bulk[k] for k in positions.tolist()])

    unsettled = np.flatnonzero(first.status == MAX_STEPS)
    slower_model = task.model.for_second_attempt(task.settings.cov_type) if unsettled.size else None
    if slower_model is not None:
        for positions, subset in subsets(task, unsettled):
            yield positions, dataclasses.replace(subset, model=slower_model)


def run(task: Task) -> Solution[np.ndarray]:
    """Solve every series; the results have one flat batch axis."""
    solution = _solved(task)
    for positions, again in _second_attempts(task, solution):
        second = _solved(again)
        if not task.model.covariance_size:
            second = second._replace(correlation=np.empty((len(positions), 0, 0)))
        first_loglik = solution.loglik[positions]
        is_better = np.isnan(first_loglik) | (second.loglik > first_loglik)
        for field, replacement in zip(solution, second):
            field[positions[is_better]] = replacement[is_better]
    return solution


def with_covariance(task: Task, solution: Solution[np.ndarray]) -> Solution[np.ndarray]:
    """The solution with the errors that its model left to be computed on first use, if any."""
    with_hessian = task.model.with_hessian()
    if with_hessian is None:
        return solution
    estimates = solution.values.reshape(*task.batch, task.model.layout.size)
    at_estimates = dataclasses.replace(
        task,
        model=with_hessian,
        settings=dataclasses.replace(task.settings, start_is_peak=True),
        series=task.series._replace(start=estimates),
    )
    limits.check_estimates(at_estimates)
    errors = _solved(at_estimates)
    return solution._replace(stderr=errors.stderr, correlation=errors.correlation)
