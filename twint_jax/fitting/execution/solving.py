"""Solves a task's series: in sets of one length, in rounds, and again where that may help."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from twint_jax.fitting.execution import chunks, estimator, hardware, limits, plans, programs, shapes
from twint_jax.fitting.execution.environment import default_device
from twint_jax.fitting.execution.programs import Signature
from twint_jax.fitting.execution.remote import second_starts
from twint_jax.fitting.execution.stepping import driver
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import DEGENERATE, MAX_STEPS, UNFINISHED
from twint_jax.mle.models.common.abilities import (
    DefersCovariance,
    HasDesigns,
    IsRobust,
    covariance_size,
)
from twint_jax.mle.models.common.model import Model

_CHUNKS_A_THREAD = 4  # so that the threads finish at about the same time
_NUMBERS_COPIED = 2**22  # at once, for the series that are fitted again

# With more lost, fits to histograms and Poisson peaks fall well behind least squares.
MOST_INFORMATION_LOST = 0.15
_RISING_FLOORS = (3.0, 8.0, 30.0)  # under df


def _signature(task: Task, load: shapes.Load) -> Signature:
    devices = task.devices or (default_device(),)
    is_driven = shapes.is_driven_from_python(task, load)
    rows = 1 if is_driven else shapes.chunk_rows(task.model, load, devices) * len(devices)
    rank = len(task.batch)
    row_wise = [(rows, load.length, *a.shape[rank + 1 :]) for a in jax.tree.leaves(task.data)]
    leaves, structure = jax.tree.flatten(task.series)
    vectors = [(rows, task.model.layout.size)] * (len(leaves) - len(row_wise))
    in_turn = not is_driven and shapes.is_taken_in_turn(task.model, load, devices)
    kernel = estimator.Estimator(task.model, task.settings, structure, in_turn)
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
    assert isinstance(signature.kernel, estimator.Estimator)
    in_turn = signature.kernel.in_turn
    signature = plans.within_memory(signature).signature  # so that the bar does not show compiling
    rows = signature.shapes[0][0]
    packed = np.empty((len(wanted), estimator.packed_size(task.model)))

    def one_round(places: np.ndarray, is_first: bool, advance: Callable[[int], object]) -> None:
        def keep(chunk: slice, answers: np.ndarray) -> None:
            packed[places[chunk]] = answers
            advance(int(np.sum(estimator.packed_status(answers) != UNFINISHED)))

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
        unfinished = np.flatnonzero(estimator.packed_status(packed) == UNFINISHED)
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
    solution = estimator.unpack(compiled.model, packed)
    return shapes.without_spare_columns(solution, task.model, compiled.model)


def _solved(task: Task) -> Solution[np.ndarray]:
    if not task.count:
        return estimator.unpack(task.model, np.empty((0, estimator.packed_size(task.model))))
    sets = shapes.by_length(task)
    if len(sets) == 1:
        return _solved_at_one_length(task, sets[0])
    if not task.model.holds_function:  # few of whose programs stay in memory
        prepare([task])
    solutions = [_solved_at_one_length(task, positions) for positions in sets]
    places = np.argsort(np.concatenate(sets))
    return Solution(*(np.concatenate(field)[places] for field in zip(*solutions)))


def subsets(task: Task, positions: np.ndarray) -> Iterator[tuple[np.ndarray, Task]]:
    """These series, as tasks that are small enough to be copied out, each after its positions."""
    if not positions.size:
        return
    for places in task.in_batches(
        positions, _NUMBERS_COPIED // task.model.workload.numbers_per_row
    ):
        yield positions[places], task.subset(positions[places])


def _keep_information(task: Task, solution: Solution[np.ndarray]) -> None:
    """Where the quiet rows of a curve have set the scale, raise df until the others count again.

    `information_lost` is left as it first was, or 1 for a scale that collapsed, for the warning.
    """
    layout = task.model.layout
    if "df" not in layout.names:
        return

    def is_lossy(found: Solution[np.ndarray]) -> np.ndarray:
        return (found.information_lost > MOST_INFORMATION_LOST) | (found.status == DEGENERATE)

    first_losses = np.where(solution.status == DEGENERATE, 1, solution.information_lost)
    lossy = np.flatnonzero(is_lossy(solution) & task.free()[:, layout.place("df").start])
    for floor in _RISING_FLOORS:
        lower, _ = layout.ends()
        lower[layout.place("df")] = floor
        for positions, subset in subsets(task, lossy):
            floored = subset.series._replace(lower=lower[None])
            overwrite(solution, positions, _solved(dataclasses.replace(subset, series=floored)))
        lossy = lossy[is_lossy(solution)[lossy]]
    solution.information_lost[:] = first_losses


def _second_attempts(task: Task, first: Solution[np.ndarray]) -> Iterator[tuple[np.ndarray, Task]]:
    """The `subsets` of series with no peak or a doubtful one, in a form that may do better."""
    bulk = second_starts.bulk_of_suspects(task, first)
    for positions, subset in subsets(task, np.array(list(bulk), int)):
        yield positions, second_starts.starting_from(subset, [bulk[k] for k in positions.tolist()])

    unsettled = np.flatnonzero(first.status == MAX_STEPS)
    slower_model = task.model.for_second_attempt(task.settings.cov_type) if unsettled.size else None
    if slower_model is not None:
        for positions, subset in subsets(task, unsettled):
            yield positions, dataclasses.replace(subset, model=slower_model)


def overwrite(
    solution: Solution[np.ndarray], positions: np.ndarray, better: Solution[np.ndarray]
) -> None:
    for field, replacement in zip(solution, better):
        field[positions] = replacement


def run(task: Task) -> Solution[np.ndarray]:
    """Solve every series; the results have one flat batch axis."""
    if isinstance(task.model, HasDesigns) and task.model.is_screened:
        from twint_jax.fitting.execution.remote import screening  # which loads SciPy

        set_aside = screening.bad_remote_rows(task)
        return _solved(dataclasses.replace(task, set_aside=set_aside))._replace(set_aside=set_aside)
    solution = _solved(task)
    if isinstance(task.model, IsRobust) and task.model.holds_function:
        _keep_information(task, solution)
    for positions, again in _second_attempts(task, solution):
        second = _solved(again)
        if not covariance_size(task.model):
            second = second._replace(correlation=np.empty((len(positions), 0, 0)))
        first_loglik = solution.loglik[positions]
        is_better = np.isnan(first_loglik) | (second.loglik > first_loglik)
        overwrite(solution, positions[is_better], Solution(*(field[is_better] for field in second)))
    return solution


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
    errors = _solved(at_estimates)
    return solution._replace(stderr=errors.stderr, correlation=errors.correlation)
