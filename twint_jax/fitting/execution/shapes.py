"""The few shapes that inputs are padded to, since each shape is compiled on its own."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution import hardware
from twint_jax.fitting.execution.environment import Devices
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.ranks import MOST_BY_PAIRS
from twint_jax.mle.models.interface.abilities import HasDesigns, SolvesItself, covariance_size
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.solution import COV_TYPES, Solution
from twint_jax.mle.models.interface.user_function import FunctionModel
from twint_jax.mle.optimize.linalg import FEW_PRODUCTS


class _Capacity(NamedTuple):
    numbers: int
    series: int


_CPU_CHUNK = _Capacity(numbers=2**16, series=256)  # fits a core's cache
_CPU_CHUNK_FOR_FUNCTION = _Capacity(numbers=2**15, series=64)  # so that few wait for the slowest
_ACCELERATOR_CHUNK = _Capacity(numbers=hardware.ACCELERATOR_NUMBERS, series=2**16)

FEW = 16  # a CPU fits this many series one at a time, sooner than pad a whole chunk
_COARSE_LENGTHS = (2**10, 2**14)  # for those; a pass over the longer takes 0.1 ms
_FIXED_COST = 2**10  # of a step on a CPU, as the numbers that a pass would cover in that time
_MODEST_BATCH = 128  # series; in turn they lose some 10 ms, and compile a second or more sooner
_MODEST_CHUNK = 8
_INTERVAL_COST = 16  # of a row that needs tails, over one that needs a density
_CHEAPER_THAN_COMPILING = 2**21  # numbers, which take under a second to fit
# What is driven from Python takes a second or two at most, where compiling it whole would take ten.
_PLATE = _Capacity(numbers=2**19, series=512)
_PLATE_CHUNK = 16
_SHORTEST_IN_PLATE = 16
_SHORTEST = 64
_FINEST_STEP = 4
_MANY_SERIES = 1000  # for so many, padding to a power of two wastes a noticeable time
_LONG = 2**17  # numbers; beyond this, padding to a power of two costs more than compiling


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def padded_length(length: int, numbers_per_row: int = 1) -> int:
    """The next power of two, or for a large series the next eighth of one."""
    power = max(_SHORTEST, _power_of_two(length))
    return power if power * numbers_per_row <= _LONG else _finely_padded(length)


def _finely_padded(length: int) -> int:
    """The next eighth of a power of two, and at least the next multiple of `_FINEST_STEP`."""
    step = max(_FINEST_STEP, _power_of_two(length) // 8)
    return max(1, math.ceil(length / step)) * step


def power_of_four(least: int) -> int:
    """The next power of 4, for work so cheap that such padding costs less than compiling."""
    return 4 ** math.ceil(max(least - 1, 0).bit_length() / 2)


def rows_at_once(
    count: int, numbers_per_row: int, is_users: bool = False, calls_lapack: bool = False
) -> int:
    """The rows in a chunk of some work other than a fit, which runs on the default device."""
    if hardware.is_accelerator():
        return min(_power_of_two(count), max(1, _ACCELERATOR_CHUNK.numbers // numbers_per_row))
    most = max(1, _CPU_CHUNK.numbers // numbers_per_row)
    if not is_users:  # padding costs our own work little, and each size would compile
        return most
    if count <= FEW or (calls_lapack and hardware.BATCHED_LAPACK_MAY_HANG):
        return 1
    return min(most, power_of_four(count))


class Load(NamedTuple):
    """Series that are to share a program."""

    series: int
    length: int
    row_cost: int  # as a multiple of a plain fit's


def load_of(task: Task, count: int, length: int) -> Load:
    factor = _INTERVAL_COST if task.data.measurement.has_intervals else 1
    return Load(count, length, row_cost=factor * task.model.workload.numbers_per_row)


def is_driven_from_python(task: Task, load: Load) -> bool:
    """Whether the search and a user's function are compiled apart, rather than as one program."""
    model = task.model
    if not (isinstance(model, FunctionModel) and model.can_part_with_function):
        return False
    if hardware.is_accelerator(task.devices):
        most_series = 1
    else:
        # Each step is a trip through Python, and a likelihood's search may take thousands.
        most_series = _PLATE.series if isinstance(model, SolvesItself) else FEW
    together = load.series if load.series > FEW else 1
    is_small = (
        load.series <= most_series and together * load.length * load.row_cost <= _PLATE.numbers
    )
    return is_small and task.settings.optimizer is None and len(task.devices or ()) <= 1


def may_be_one_kernel(task: Task, load: Load) -> bool:
    """Whether the series are short, and their fit is all plain arithmetic; see `in_turn`."""
    model = task.model
    if not (model.workload.is_plain_arithmetic and hardware.CAN_LIMIT_KERNEL_LIBRARY):
        return False
    is_short = load.length <= min(MOST_BY_PAIRS, FEW_PRODUCTS // model.layout.size**2)
    must_sort = task.data.clusters is not None
    return is_short and not (must_sort or model.calls_lapack) and task.settings.optimizer is None


def is_taken_in_turn(task: Task, load: Load, devices: Devices) -> bool:
    """Whether a chunk's series are fitted one after another, rather than side by side.

    That is quicker to compile, and no series waits for a slower one. But each step has a fixed
    cost, which series side by side would share.
    """
    model = task.model
    if hardware.is_accelerator(devices):
        return False
    if model.calls_lapack and hardware.BATCHED_LAPACK_MAY_HANG:
        return True
    if model.workload.has_dear_steps or may_be_one_kernel(task, load):
        return True
    pass_cost = load.length * load.row_cost / _FIXED_COST
    if model.workload.takes_many_steps:
        return pass_cost >= 1 / 2
    return pass_cost >= (1 if _is_modest(load) else 4)


def chunk_rows(task: Task, load: Load, devices: Devices) -> int:
    """Series in one device's chunk, if memory allows. It takes few values, whatever the batch."""
    if is_driven_from_python(task, load):
        return _PLATE_CHUNK if load.series > FEW else 1
    model = task.model
    numbers_per_series = max(load.length * load.row_cost, covariance_size(model) ** 2)
    padded_share = _power_of_two(math.ceil(load.series / len(devices)))

    def within(capacity: _Capacity) -> int:
        return min(capacity.series, max(1, capacity.numbers // numbers_per_series))

    if hardware.is_accelerator(devices):
        return min(within(_ACCELERATOR_CHUNK), padded_share)
    rows = within(_CPU_CHUNK_FOR_FUNCTION if model.holds_function else _CPU_CHUNK)
    if is_taken_in_turn(task, load, devices):
        # A large chunk would be slow to hand over half empty.
        return min(rows, _MODEST_CHUNK) if _is_modest(load) else rows
    if load.series <= FEW:
        return 1
    # Padding costs our own models a few milliseconds, but a user's function may take any time.
    return min(rows, padded_share) if model.holds_function else rows


def _is_modest(load: Load) -> bool:
    """Whether the cost of handing over chunks is nothing beside that of compiling or fitting."""
    return load.series <= _MODEST_BATCH or load.row_cost >= _INTERVAL_COST


def by_length(task: Task) -> list[np.ndarray]:
    """The positions of the series, in sets that are each padded to one length."""
    positions = np.arange(task.count)
    if task.parts is None or task.parts.are_windows:
        return [positions]
    distinct, which = np.unique(task.lengths(positions), return_inverse=True)
    if task.model.workload.keeps_lengths_apart:
        return [positions[which == k] for k in range(len(distinct))]
    row_cost = load_of(task, task.count, task.length).row_cost
    padded = np.array([padded_length(int(length), row_cost) for length in distinct])[which]
    classes = np.unique(padded)
    for shorter, longer in itertools.pairwise(classes):
        is_shorter = padded == shorter
        if np.count_nonzero(is_shorter) * longer * row_cost <= _CHEAPER_THAN_COMPILING:
            padded[is_shorter] = longer
    return [positions[padded == length] for length in np.unique(padded)]


def _widened(model: Model) -> Model:
    return model.with_spare_columns() if isinstance(model, HasDesigns) else model


def _coarse_length(task: Task, load: Load) -> int | None:
    """The length that a small load shares with many others, or None if it is not small."""
    if load.series > FEW or task.data.measurement.has_intervals:
        return None
    most = _CPU_CHUNK.numbers // _widened(task.model).workload.numbers_per_row
    return next((length for length in _COARSE_LENGTHS if load.length <= length <= most), None)


def _length_for_function(task: Task, load: Load) -> int | None:
    """The length for a user's function, where it differs from that for our own models."""
    workload = task.model.workload
    if workload.exact_length is None:
        if load.series > FEW and is_driven_from_python(task, load):
            return max(_SHORTEST_IN_PLATE, _power_of_two(load.length))
        is_large = task.model.holds_function and load.series >= _MANY_SERIES
        return _finely_padded(load.length) if is_large else None
    if workload.keeps_lengths_apart:
        return load.length
    return min(workload.exact_length, padded_length(load.length, load.row_cost))


def _with_zeros(array: np.ndarray, width: int) -> np.ndarray:
    """The array, with its last axis padded to this width."""
    spare = np.zeros((*array.shape[:-1], width - array.shape[-1]))
    return np.concatenate([array, spare], axis=-1)


def _places_in_wider(narrow: Model, wide: Model) -> np.ndarray:
    """Where the elements of one model's flat vector are in that of a wider one."""
    starts = [wide.layout.place(name).start for name in narrow.layout.names]
    return np.concatenate([start + np.arange(p.size) for start, p in zip(starts, narrow.layout)])


def _with_spare_columns(task: Task) -> Task:
    """Each is all 0, and has its coefficient held at 0."""
    wide = _widened(task.model)
    if wide == task.model or not isinstance(wide, HasDesigns):
        return task
    places = _places_in_wider(task.model, wide)

    def spread_out(flat: np.ndarray) -> np.ndarray:
        whole = np.zeros((*flat.shape[:-1], wide.layout.size))
        whole[..., places] = flat
        return whole

    data, fixed, start, *_ = task.series
    prior = task.series.prior
    spare = wide.layout.size - task.model.layout.size
    designs = {
        name: _with_zeros(data.covariates[name], columns)
        for name, columns in wide.design_columns.items()
    }
    series = task.series._replace(
        data=data._replace(covariates=data.covariates | designs),
        fixed=spread_out(fixed),
        start=None if start is None else spread_out(start),
        prior=None if prior is None else _with_zeros(prior, prior.shape[-1] + spare),
    )
    return dataclasses.replace(task, model=wide, series=series)


def _ones_by_row(task: Task) -> np.ndarray:
    return np.broadcast_to(1.0, (1,) * len(task.batch) + (task.stored_rows,))


def _with_weights(task: Task) -> Task:
    if task.data.weights is not None:
        return task
    series = task.series._replace(data=task.data._replace(weights=_ones_by_row(task)))
    return dataclasses.replace(task, series=series)


def _with_start_weights(task: Task) -> Task:
    """So that a second attempt shares the first's program."""
    if task.data.start_weights is not None:
        return task
    data = task.data._replace(start_weights=_ones_by_row(task))
    return dataclasses.replace(task, series=task.series._replace(data=data))


def _with_error_kind(task: Task) -> Task:
    """So that every `cov_type` shares a program."""
    kind = np.array([COV_TYPES.index(task.settings.cov_type), task.settings.lags], float)
    clusters = _ones_by_row(task) if task.data.clusters is None else task.data.clusters
    series = task.series._replace(
        data=task.data._replace(clusters=clusters), error_kind=kind[(None,) * len(task.batch)]
    )
    settings = dataclasses.replace(task.settings, cov_type="observed", lags=0)
    return dataclasses.replace(task, series=series, settings=settings)


def _with_bounds(task: Task) -> Task:
    lower, upper = (end[(None,) * len(task.batch)] for end in task.model.layout.ends())
    return dataclasses.replace(task, series=task.series._replace(lower=lower, upper=upper))


def as_compiled(task: Task, positions: np.ndarray) -> tuple[Task, Load]:
    """A task with the same answers for these series in the form that is compiled, and its load."""
    load = load_of(task, len(positions), int(task.lengths(positions).max()))
    length = _length_for_function(task, load) or _coarse_length(task, load)
    if length is not None:
        task = _with_spare_columns(task)
    elif task.model.workload.has_dear_steps and load.series >= _MANY_SERIES:
        length = _finely_padded(load.length)
    else:
        length = padded_length(load.length, load.row_cost)
    has_own_errors = isinstance(task.model, SolvesItself) and task.series.prior is None
    if has_own_errors and load.series <= FEW and length <= _COARSE_LENGTHS[-1]:
        task = _with_error_kind(task)
    if isinstance(task.model, HasDesigns) and task.model.reads_start_weights:
        task = _with_start_weights(task)
    if task.model.holds_function:
        task = _with_bounds(task)
    if (_is_modest(load) or is_driven_from_python(task, load)) and length <= _COARSE_LENGTHS[-1]:
        task = _with_weights(task)
    return task, load_of(task, load.series, length)


def without_spare_columns(
    solution: Solution[np.ndarray], model: Model, compiled: Model
) -> Solution[np.ndarray]:
    """The solution of a task, from that of its compiled form."""
    if model == compiled:
        return solution
    places = _places_in_wider(model, compiled)
    return solution._replace(
        values=solution.values[:, places],
        stderr=solution.stderr[:, places],
        root=solution.root[:, places][:, :, places],
        details={key: solution.details[key][:, :size] for key, size in model.detail_sizes.items()},
    )
