"""Wald and bootstrap intervals, and the choice among methods. Ends are flat, as estimates are."""

import numbers
import statistics
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from twint_jax.fitting import _chunks, _profile
from twint_jax.fitting._task import FitWarning, Task
from twint_jax.mle._parameters import check_names
from twint_jax.mle._problem import BOUNDARY, Model, Series
from twint_jax.mle._solve import Solution

_BOOTSTRAP_BLOCK = 2**23  # resampling weights held at once


def critical_value(level: Any) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


def _domains(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Which elements of the flat vector are positive, and which lie in [-1, 1]."""
    positive, bounded = np.zeros((2, model.size), bool)
    for name, place in model.slices.items():
        bounded[place] = name == "phi"
        positive[place] = name == "scale" or (name in model.shape_names and name != "phi")
        if name == "scale_tril":
            positive[place] = np.equal(*np.tril_indices(model.dim))
    return positive, bounded


def wald(model: Model, solution: Solution, level: float) -> np.ndarray:
    """Symmetric in the log of a positive parameter, and in atanh(phi)."""
    value, (positive, bounded) = solution.values, _domains(model)
    reach = np.array([-1, 1])[:, None, None] * critical_value(level) * solution.stderr
    with np.errstate(all="ignore"):
        ends = np.where(positive, value * np.exp(reach / value), value + reach)
        ends = np.where(bounded, np.tanh(np.arctanh(value) + reach / (1 - value**2)), ends)
    return np.where(solution.stderr == 0, value, ends)


def _resample(series: Series, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The weight of each row in resamples of one series, which holds a batch axis of length 1."""
    weights = (
        np.ones(series.y.shape[1]) if series.weights is None else np.nan_to_num(series.weights[0])
    )
    for table in (series.y, series.design, series.dispersion):
        if table is not None:
            weights = weights * ~np.isnan(table[0].reshape(len(weights), -1)).any(axis=1)
    used, total = np.flatnonzero(weights), weights.sum()
    resampled = np.zeros((draws, len(weights)))
    if np.all(weights == np.round(weights)):  # so many copies of each row
        resampled[:, used] = rng.multinomial(int(total), weights[used] / total, draws)
        return resampled
    # Fractional weights are no counts. Each row was seen once, and is drawn with its weight.
    counts = rng.multinomial(len(used), np.full(len(used), 1 / len(used)), draws)
    resampled[:, used] = counts * weights[used]
    return resampled * (total / resampled.sum(axis=1, keepdims=True))


def bootstrap(task: Task, solution: Solution, level: float, draws: int, seed: int) -> np.ndarray:
    """Percentile intervals. A resample is a vector of weights, so all of them fit as one batch."""
    ends, lost = np.full((2, *solution.values.shape), np.nan), 0
    answered = np.flatnonzero(solution.status <= BOUNDARY)
    width = max(task.length * task.model.size // 3, task.model.size**2)
    per_batch = max(1, _BOOTSTRAP_BLOCK // width)
    for first in range(0, len(answered), max(1, per_batch // draws)):
        lanes = answered[first : first + max(1, per_batch // draws)]
        # Every series has its own generator, so its interval does not depend on its neighbours.
        sources = [
            (task.take(lanes[k : k + 1]), np.random.default_rng(seed)) for k in range(len(lanes))
        ]
        parts = []
        for done in range(0, draws, per_batch):
            size = min(per_batch, draws - done)
            weights = np.concatenate([_resample(one, size, rng) for one, rng in sources])
            refit = _chunks.run(task.subset(np.repeat(lanes, size), weights=weights))
            parts.append(refit.values.reshape(len(lanes), size, -1))
        for lane, values in zip(lanes, np.concatenate(parts, axis=1)):
            kept = values[~np.isnan(values[:, 0])]
            lost += draws - len(kept)
            if 2 * len(kept) > draws:
                tails = ((1 - level) / 2, (1 + level) / 2)
                ends[:, lane] = np.quantile(kept, tails, axis=0, method="closest_observation")
    if lost > 0.01 * draws * len(answered):
        warnings.warn(
            f"{lost} of {draws * len(answered)} resamples had no estimate, as happens when a short "
            'series gets many ties, and were left out; method="profile" does not resample.',
            FitWarning,
            stacklevel=4,
        )
    return ends


def intervals(
    task: Task,
    solution: Solution,
    level: float,
    method: str,
    parameters: Any,
    draws: Any,
    seed: Any,
) -> tuple[Sequence[str], np.ndarray]:
    """The names that have intervals, and the low and high ends."""
    model, cut = task.model, critical_value(level)
    if method not in ("wald", "profile", "bootstrap"):
        raise ValueError(f'method must be "wald", "profile" or "bootstrap", not {method!r}.')
    known = model.shape_names if method == "profile" and model.multivariate else model.blocks
    wanted = (
        [parameters] if isinstance(parameters, str) else known if parameters is None else parameters
    )
    names = list(check_names("parameters", dict.fromkeys(wanted), model.blocks))
    if not set(names) <= set(known):
        raise ValueError('A multivariate fit profiles its shapes only; use method="bootstrap".')
    if method == "wald":
        return names, wald(model, solution, level)
    if method == "profile":
        return names, _profile.intervals(task, solution, cut, names)
    for argument, value, least in (("draws", draws, 2), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")
    return names, bootstrap(task, solution, level, draws, seed)
