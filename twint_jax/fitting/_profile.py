"""Profile likelihood: each point is a refit with one more parameter held, run as a batch."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting import _chunks
from twint_jax.fitting._task import Task, anchored_for
from twint_jax.mle._problem import BOUNDARY, Model
from twint_jax.mle._solve import Solution

_MAX_ROUNDS = 40
_BLOCK = 2**23  # observations gathered for one batch of refits


def profile(task: Task, lanes: np.ndarray, element: int, values: np.ndarray) -> np.ndarray:
    """The highest log-likelihood of each of these series with one element held at its value."""
    model, loglik = task.model, np.empty(len(lanes))
    name = model.owners[element]
    step = max(1, _BLOCK // (max(task.length, 1) * model.size))
    for first in range(0, len(lanes), step):
        part = slice(first, first + step)
        refit = task.subset(lanes[part], start=None)
        fixed = np.array(np.broadcast_to(refit.series.fixed, (refit.count, model.size)))
        fixed[:, element] = values[part]
        series = refit.series._replace(fixed=fixed)
        held = dataclasses.replace(anchored_for(model, series, [name]), sandwich=False)
        loglik[part] = _chunks.run(dataclasses.replace(refit, model=held, series=series)).loglik
    return loglik


class _Axis(NamedTuple):
    """A coordinate in which a profile is roughly a parabola, and the values at its two ends."""

    coordinate: Callable[[np.ndarray], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    searched: tuple[float, float]
    reported: tuple[float, float]


def _axis(model: Model, name: str) -> _Axis:
    if name == "phi":
        return _Axis(np.asarray, np.asarray, (-1, 1), (-1, 1))
    if name == "scale":
        return _Axis(np.log, np.exp, (1e-308, 1e308), (0, np.inf))
    if name not in model.shape_names:
        return _Axis(np.asarray, np.asarray, (-np.inf, np.inf), (-np.inf, np.inf))
    if name == "beta" or (name, model.family) == ("gamma", "two_piece"):
        return _Axis(np.log, np.exp, (0.1 if name == "beta" else 0.01, 100), (0, np.inf))
    # The skew families reach their light-tailed limits only by approach.
    top = (
        1e3
        if model.via_skewness
        else 1e5
        if model.family in ("jones_faddy", "azzalini")
        else np.inf
    )
    return _Axis(
        lambda v: -np.log1p(1 / v), lambda u: 1 / np.abs(np.expm1(-u)), (0.01, top), (0, np.inf)
    )


def _element_interval(
    task: Task, s: Solution, lanes: np.ndarray, name: str, element: int, cut: float
) -> np.ndarray:
    """Find where the signed root of the deviance reaches `cut`, on both sides at once."""
    axis, side, lanes = _axis(task.model, name), np.repeat([-1, 1], len(lanes)), np.tile(lanes, 2)
    estimate, stderr = np.clip(s.values[lanes, element], *axis.searched), s.stderr[lanes, element]
    centre = axis.coordinate(estimate)
    room = np.abs(axis.coordinate(np.array(axis.searched, float))[(side + 1) // 2] - centre)
    guess = np.abs(axis.coordinate(estimate + 1e-3 * stderr) - centre) * 1e3 * cut
    if name in ("loc", "coef", "dispersion_coef"):
        spread = (
            s.values[lanes, task.model.slices["scale"].start] if "scale" in task.model.blocks else 1
        )
        guess = np.where(stderr > 0, stderr * cut, spread / np.sqrt(s.nobs[lanes]))
    else:
        guess = np.where(guess > 0, np.minimum(guess, 1), 0.1)

    # Distances from the estimate: the furthest known to be inside, and the nearest outside.
    inner, outer = np.zeros(len(lanes)), np.full(len(lanes), np.inf)
    trial, last, last_root = np.minimum(guess, room), inner.copy(), inner.copy()
    ends = np.where(room > 0, np.nan, np.take(axis.reported, (side + 1) // 2))
    live = np.flatnonzero(room > 0)
    for _ in range(_MAX_ROUNDS):
        if not live.size:
            break
        at, far = trial[live], trial[live] >= room[live]
        values = np.clip(axis.value(centre[live] + side[live] * at), *axis.searched)
        values = np.where(far, np.take(axis.searched, (side[live] + 1) // 2), values)
        root = np.sqrt(
            np.maximum(2 * (s.loglik[lanes[live]] - profile(task, lanes[live], element, values)), 0)
        )
        inside = root < cut
        inner[live], outer[live] = (
            np.where(inside, at, inner[live]),
            np.where(inside, outer[live], at),
        )
        low, high = inner[live], outer[live]
        secant = at + (cut - root) * (at - last[live]) / (root - last_root[live])
        fallback = np.where(np.isinf(high), 4 * at, (low + high) / 2)
        sound = (secant > low) & (secant < np.minimum(high, 4 * at))
        last[live], last_root[live] = at, root
        trial[live] = np.minimum(np.where(sound, secant, fallback), room[live])

        near = np.abs(root - cut) < (1e-4 if task.dtype == np.float64 else 1e-2)
        pinched = high - low < 1e-4 * low
        found = axis.value(centre[live] + side[live] * np.where(sound, trial[live], at))
        ends[live] = np.where(near | (pinched & ~np.isnan(root) & ~inside), found, np.nan)
        ends[live] = np.where(
            far & inside, np.take(axis.reported, (side[live] + 1) // 2), ends[live]
        )
        live = live[np.isnan(ends[live]) & ~pinched]
    return ends.reshape(2, -1)


def intervals(task: Task, solution: Solution, cut: float, names: Sequence[str]) -> np.ndarray:
    """An end is NaN where the likelihood turns unbounded before it has fallen far enough."""
    ends = np.stack([solution.values] * 2)
    free = np.broadcast_to(np.isnan(task.series.fixed), (*task.batch, task.model.size))
    wanted = free.reshape(solution.values.shape) & (solution.status <= BOUNDARY)[:, None]
    for name in names:
        place = task.model.slices[name]
        for element in range(place.start, place.stop):
            lanes = np.flatnonzero(wanted[:, element])
            with np.errstate(all="ignore"):
                ends[:, lanes, element] = _element_interval(
                    task, solution, lanes, name, element, cut
                )
    return ends
