"""Solves a task's series: in sets of one length, and in rounds."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from twint_jax.fitting.execution import (
    blocks,
    chunks,
    hardware,
    limits,
    plans,
    programs,
    shapes,
    solver,
)
from twint_jax.fitting.execution.environment import default_device
from twint_jax.fitting.execution.programs import Signature
from twint_jax.fitting.execution.stepping import driver
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import UNFINISHED
from twint_jax.mle.models.interface.abilities import DefersCovariance
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.solution import Solution

_CHUNKS_A_THREAD = 4  # so that the threads finish at about the same time


def _signature(task: Task, load: shapes.Load) -> Signature:
    devices = task.devices or (default_device(),)
    is_driven = shapes.is_driven_from_python(task, load)
    rows = shapes.chunk_rows(task, load, devices) * len(devices)
    rank = len(task.batch)
    row_wise = [(rows, load.length, *a.shape[rank + 1 :]) for a in jax.tree.leaves(task.data)]
    leaves, structure = jax.tree.flatten(task.series)
    vectors = [(rows, vector.shape[-1]) for vector in leaves[len(row_wise) :]]
    in_turn = not is_driven and shapes.is_taken_in_turn(task, load, devices)
    is_one_kernel = (in_turn or is_driven) and rows > 1 and shapes.may_be_one_kernel(task, load)
    kernel = solver.Solver(task.model, task.settings, structure, in_turn, is_one_kernel)
    return Signature(kernel, (*row_wise, *vectors), task.dtype, devices)


def prepare(tasks: Sequence[Task]) -> None:
    """Compile the programs for these tasks. XLA compiles one while Python traces another."""
    sets = [(task, members) for task in tasks if task.count for members in shapes.by_length(task)]
    chunks.side_by_side(programs.program, [_signature(*shapes.as_compiled(*each)) for each in sets])


def _in_rounds(task: Task, wanted: np.ndarray, signature: Signature) -> np.ndarray:
    """The packed solutions of the series at the `wanted` positions.

    Side by side, series wait for the slowest in their chunk. So a first round gives up on any that
    needs unusual effort, and a second takes those together.
    """
    assert isinstance(signature.kernel, solver.Solver)
    in_turn = signature.kernel.is_in_turn
    signature = plans.within_memory(signature).signature  # so that the bar does not show compiling
    rows = signature.shapes[0][0]
    packed = np.empty((len(wanted), solver.packed_size(task.model)))

    def one_round(places: np.ndarray, is_first: bool, advance: Callable[[int], object]) -> None:
        def keep(chunk: slice, answers: np.ndarray) -> None:
            packed[places[chunk]] = answers
            advance(int(np.sum(solver.packed_status(answers) != UNFINISHED)))

        # Where a part-filled chunk costs only its part, a small batch is spread over the cores.
        even_share = math.ceil(len(places) / (_CHUNKS_A_THREAD * hardware.cores()))
        chunks.run(
            signature,
            len(places),
            lambda chunk: jax.tree.leaves(task.take(wanted[places[chunk]])),
            keep,
            scalars=lambda size: (np.int32(size), np.bool(is_first)),
            at_once=min(rows, even_share) if in_turn and len(signature.devices) == 1 else rows,
        )

    with chunks.progress(len(wanted)) as advance:
        side_by_side = len(wanted) > rows > 1 and not in_turn
        is_long = task.lengths(wanted).max() >= task.model.workload.two_rounds_from
        one_round(np.arange(len(wanted)), side_by_side and is_long, advance)
        unfinished = np.flatnonzero(solver.packed_status(packed) == UNFINISHED)
        if unfinished.size:
            one_round(unfinished, False, advance)
    return packed


def _solved_at_one_length(task: Task, positions: np.ndarray) -> Solution[np.ndarray]:
    # A few parts are copied out, so that it is not the whole table that gets spare columns.
    if task.parts is not None and len(positions) <= shapes.FEW:
        task = task.subset(positions)
        positions = np.arange(task.count)
    compiled, load = shapes.as_compiled(task, positions)
    route = driver.packed_solutions if shapes.is_driven_from_python(task, load) else _in_rounds
    packed = route(compiled, positions, _signature(compiled, load))
    solution = solver.unpack(compiled.model, packed)
    return shapes.without_spare_columns(solution, task.model, compiled.model)


def run(task: Task) -> Solution[np.ndarray]:
    """Solve every series; the results have one flat batch axis."""
    if not task.count:
        return solver.unpack(task.model, np.empty((0, solver.packed_size(task.model))))
    sets = shapes.by_length(task)
    if len(sets) == 1:
        return _solved_at_one_length(task, sets[0])
    if not task.model.holds_function:  # few of whose programs stay in memory
        prepare([task])
    solutions = [_solved_at_one_length(task, positions) for positions in sets]
    places = np.argsort(np.concatenate(sets))
    return jax.tree.map(lambda *fields: np.concatenate(fields)[places], *solutions)


def subsets(task: Task, positions: np.ndarray) -> Iterator[tuple[np.ndarray, Task]]:
    """These series as tasks of their own, each after its positions."""
    for places in blocks.cut(task, positions, refits=1):
        yield positions[places], task.subset(positions[places])


def picked(solution: Solution[np.ndarray], series: np.ndarray | int) -> Solution[np.ndarray]:
    """The solutions of some series of a batch."""
    return jax.tree.map(lambda field: field[series], solution)


def overwrite(
    solution: Solution[np.ndarray], positions: np.ndarray, better: Solution[np.ndarray]
) -> None:
    """Puts `better` in place of the solutions at these positions."""
    for field, replacement in zip(jax.tree.leaves(solution), jax.tree.leaves(better), strict=True):
        field[positions] = replacement


def hessian_on_demand(model: Model) -> Model | None:
    """The form of a model in which its covariance is computed on first use, if there is one."""
    return model.with_hessian() if isinstance(model, DefersCovariance) else None


def with_covariance(task: Task, solution: Solution[np.ndarray]) -> Solution[np.ndarray]:
    """The solution with the errors that its model left to be computed on first use, if any."""
    with_hessian = hessian_on_demand(task.model)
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
    errors = run(at_estimates)
    return solution._replace(stderr=errors.stderr, root=errors.root)
