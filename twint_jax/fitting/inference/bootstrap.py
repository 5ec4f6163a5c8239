"""The bootstrap. A resample is a vector of weights, so all of them fit as one batch."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of, for_estimates_alone
from twint_jax.fitting.execution import blocks, limits, solver
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.reals import are_whole
from twint_jax.mle._arguments import check_count
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.interface.rows import row_weights
from twint_jax.mle.models.interface.solution import Solution

DRAWS = 1000

_TOLERATED_LOSS = 0.01  # the share of resamples that may have no estimate without a warning


def check_size(draws: object, seed: object, numbers_a_draw: int, cure: str) -> None:
    check_count("seed", seed, least=0)
    count = check_count("draws", draws, least=2)
    what = f"{count:,} draws of {numbers_a_draw:,} estimates"
    limits.check(what, 2 * count * numbers_a_draw, f"take fewer draws, or {cure}")  # and sorted


def _evenly(count: int, picks: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """How often each of `count` things is picked, in each resample."""
    return rng.multinomial(picks, np.full(count, 1 / count), draws)


def _in_blocks(length: int, block: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """How often each row is in a block of consecutive ones, which may wrap around the end."""
    block = min(block, length)
    starts = _evenly(length, round(length / block), draws, rng)
    running = np.cumsum(np.pad(starts, ((0, 0), (block, 0)), mode="wrap"), axis=1)
    return running[:, block:] - running[:, :-block]


def _resample(task: Task, position: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The weight of each row of one series in each resample."""
    data = task.take(np.array([position])).data
    (weights,) = row_weights(data, task.model.event_rank)
    used = np.flatnonzero(weights)
    total = weights.sum()
    resampled = np.zeros((draws, len(weights)))
    if data.clusters is not None:
        clusters, owners = np.unique(data.clusters[0, used], return_inverse=True)
        counts = _evenly(len(clusters), len(clusters), draws, rng)[:, owners]
    elif task.settings.cov_type == "hac":  # blocks as long as Bartlett's window have its variance
        places = used - used[0]
        counts = _in_blocks(places[-1] + 1, task.settings.lags + 1, draws, rng)[:, places]
    elif are_whole(weights) and not task.settings.is_sampled:  # so many copies of each row
        resampled[:, used] = rng.multinomial(int(total), weights[used] / total, draws)
        return resampled
    else:  # each row was seen once, and is drawn with its weight
        counts = _evenly(len(used), len(used), draws, rng)
    resampled[:, used] = counts * weights[used]
    sums = resampled.sum(axis=1, keepdims=True)
    return resampled * (total / np.where(sums > 0, sums, 1))


def _refits(
    task: Task, positions: np.ndarray, elements: np.ndarray, draws: int, seed: int, at_once: int
) -> np.ndarray:
    """The estimates of each of these series' resamples, of shape (series, draw, element)."""
    # Every series has its own generator, so its interval does not depend on its neighbours.
    generators = [np.random.default_rng(seed) for _ in positions]
    parts = []
    for done in range(0, draws, at_once):
        count = min(at_once, draws - done)
        refit = for_estimates_alone(task.subset(np.repeat(positions, count)))
        weights = np.zeros((len(positions), count, refit.length))
        for padded, position, rng in zip(weights, positions.tolist(), generators):
            resampled = _resample(task, position, count, rng)
            padded[:, : resampled.shape[1]] = resampled
        solution = estimator_of(refit).fit(refit.with_counts(weights.reshape(refit.count, -1)))
        parts.append(solution.values[:, elements].reshape(len(positions), count, -1))
    return np.concatenate(parts, axis=1)


def resampled_estimates(
    task: Task, solution: Solution[np.ndarray], elements: np.ndarray, draws: int, seed: int
) -> Iterator[tuple[int, np.ndarray]]:
    """For each series that has an estimate: its position, and these elements in each resample."""
    model = task.model
    estimated = np.flatnonzero(solution.status <= LAST_WITH_ESTIMATE)
    lost = 0
    for places in blocks.cut(task, estimated, refits=draws):
        positions = estimated[places]
        longest = int(task.lengths(positions).max())
        numbers_a_resample = max(
            longest * model.workload.numbers_per_row, solver.packed_size(model)
        )
        at_once = blocks.at_once(numbers_a_resample, to_refit=True)
        refits = _refits(task, positions, elements, draws, seed, at_once)
        lost += int(np.isnan(refits[:, :, 0]).sum())
        yield from zip(positions.tolist(), refits)

    if lost > _TOLERATED_LOSS * draws * len(estimated):
        warn(
            f"{lost} of {draws * len(estimated)} resamples had no estimate, as happens when a "
            "short series gets many ties, and were left out; the other methods do not resample."
        )


def percentiles(values: np.ndarray, level: float) -> np.ndarray:
    """The low and high ends along the first axis. They are NaN where most values are."""
    known = np.count_nonzero(~np.isnan(values), axis=0)
    tails = np.reshape([(1 - level) / 2, (1 + level) / 2], (2,) + (1,) * known.ndim)
    # Order statistics, since interpolating between infinite values gives NaN.
    places = np.maximum(np.round(tails * known).astype(int) - 1, 0)
    ends = np.take_along_axis(np.sort(values, axis=0), places, axis=0)
    return np.where(2 * known > len(values), ends, np.nan)


def intervals(
    task: Task,
    solution: Solution[np.ndarray],
    level: float,
    names: Sequence[str],
    draws: int,
    seed: int,
) -> np.ndarray:
    """The low and high ends for these parameters, stacked."""
    elements = np.flatnonzero([owner.name in names for owner in task.model.layout.owners()])
    check_size(draws, seed, len(elements), cure="name fewer parameters")
    ends = np.full((2, *solution.values.shape), np.nan)
    if elements.size:
        for position, values in resampled_estimates(task, solution, elements, draws, seed):
            ends[:, position, elements] = percentiles(values, level)
    return np.where(np.isnan(solution.values), np.nan, ends)


def intervals_of_function(
    task: Task,
    solution: Solution[np.ndarray],
    function: Callable[[np.ndarray], np.ndarray],
    level: float,
    draws: int,
    seed: int,
) -> np.ndarray:
    """The low and high ends, stacked, for a function of every series' flat estimates."""
    numbers_a_draw = solution.values.size + function(solution.values).size
    check_size(draws, seed, numbers_a_draw, cure="ask about fewer series or rows")
    elements = np.arange(task.model.layout.size)
    resampled = np.full((draws, *solution.values.shape), np.nan)
    for position, values in resampled_estimates(task, solution, elements, draws, seed):
        resampled[:, position] = values
    return percentiles(np.stack([function(draw) for draw in resampled]), level)
