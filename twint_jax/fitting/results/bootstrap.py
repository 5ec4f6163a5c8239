"""Percentile intervals. A resample is a vector of weights, so all of them fit as one batch."""

import warnings
from collections.abc import Sequence

import numpy as np

from twint_jax.fitting.execution import chunks, programs
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results.warnings import FitWarning
from twint_jax.mle._solve import Solution
from twint_jax.mle._status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.rows import Data

_NUMBERS_AT_ONCE = 2**23
_MOST_KEPT = 2**27  # estimates from one series' resamples, which take 1 GB
_TOLERATED_LOSS = 0.01  # the share of resamples that may have no estimate without a warning


def _counted_weights(data: Data[np.ndarray]) -> np.ndarray:
    """Those of one series, which has a batch axis of length 1; 0 for an incomplete row."""
    length = data.y.shape[1]
    weights = np.ones(length) if data.weights is None else np.nan_to_num(data.weights[0])
    for table in (data.y, *data.covariates.values()):
        weights = weights * ~np.isnan(table[0].reshape(length, -1)).any(axis=1)
    return weights


def _resample(weights: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The weight of each row in each resample."""
    used = np.flatnonzero(weights)
    total = weights.sum()
    resampled = np.zeros((draws, len(weights)))
    if np.all(weights == np.round(weights)):  # so many copies of each row
        resampled[:, used] = rng.multinomial(int(total), weights[used] / total, draws)
        return resampled
    # Fractional weights are no counts. Each row was seen once, and is drawn with its weight.
    counts = rng.multinomial(len(used), np.full(len(used), 1 / len(used)), draws)
    resampled[:, used] = counts * weights[used]
    return resampled * (total / resampled.sum(axis=1, keepdims=True))


def _refits(
    task: Task, positions: np.ndarray, elements: np.ndarray, draws: int, seed: int, at_once: int
) -> np.ndarray:
    """The estimates of each of these series' resamples, of shape (series, draw, element)."""
    own_weights = [_counted_weights(task.take(position[None]).data) for position in positions]
    # Every series has its own generator, so its interval does not depend on its neighbours.
    generators = [np.random.default_rng(seed) for _ in positions]
    parts = []
    for done in range(0, draws, at_once):
        count = min(at_once, draws - done)
        weights = [_resample(own, count, rng) for own, rng in zip(own_weights, generators)]
        refit = task.subset(np.repeat(positions, count))
        data = refit.data._replace(weights=np.concatenate(weights))
        solution = chunks.run(refit.with_series(refit.series._replace(data=data)))
        parts.append(solution.values[:, elements].reshape(len(positions), count, -1))
    return np.concatenate(parts, axis=1)


def intervals(
    task: Task,
    solution: Solution[np.ndarray],
    level: float,
    names: Sequence[str],
    draws: int,
    seed: int,
) -> np.ndarray:
    """The low and high ends, stacked. They are NaN where most resamples have no estimate."""
    model = task.model
    ends = np.full((2, *solution.values.shape), np.nan)
    elements = np.flatnonzero([owner.name in names for owner in model.layout.owners()])
    if not elements.size:
        return ends
    if draws * len(elements) > _MOST_KEPT:
        raise ValueError(
            f"{draws:,} draws of {len(elements):,} estimates are over the limit of {_MOST_KEPT:,} "
            "numbers; take fewer draws, or name fewer parameters."
        )
    numbers_per_resample = max(task.length * model.numbers_per_row, programs.packed_size(model))
    resamples_at_once = max(1, _NUMBERS_AT_ONCE // numbers_per_resample)
    series_at_once = max(1, resamples_at_once // draws)
    estimated = np.flatnonzero(solution.status <= LAST_WITH_ESTIMATE)
    tails = ((1 - level) / 2, (1 + level) / 2)

    lost = 0
    for first in range(0, len(estimated), series_at_once):
        positions = estimated[first : first + series_at_once]
        refits = _refits(task, positions, elements, draws, seed, resamples_at_once)
        for position, values in zip(positions, refits):
            kept = values[~np.isnan(values[:, 0])]
            lost += draws - len(kept)
            if 2 * len(kept) > draws:
                percentiles = np.quantile(kept, tails, axis=0, method="closest_observation")
                ends[:, position, elements] = percentiles

    if lost > _TOLERATED_LOSS * draws * len(estimated):
        warnings.warn(
            f"{lost} of {draws * len(estimated)} resamples had no estimate, as happens when a "
            'short series gets many ties, and were left out; method="profile" does not resample.',
            FitWarning,
            stacklevel=5,
        )
    return ends
