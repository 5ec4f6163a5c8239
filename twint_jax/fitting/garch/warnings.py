"""What a GARCH fit says, beyond what any fit does."""

from collections.abc import Iterator

import numpy as np

from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results.labelling import series_name
from twint_jax.mle.core.status import DEGENERATE
from twint_jax.mle.models.interface.solution import Solution

_PAIRS = 128  # of neighbouring rows, that a series is judged by
_MOST_WINDOWS = 2000  # that are looked at; they overlap, so the rest would say the same
_PRICE_CORRELATION = 0.75  # between neighbours; that of returns is near 0
_PAIRS_TO_BE_SURE = (50, 5)  # for any series, and for one that is always positive


def _look_like_prices(y: np.ndarray) -> np.ndarray:
    """Whether each series, which is a row of `y`, stays near its last value."""
    places = np.arange(0, y.shape[1] - 1, max(1, y.shape[1] // _PAIRS))
    pairs = np.stack([y[:, places], y[:, places + 1]]).astype(float)
    is_whole = np.isfinite(pairs).all(axis=0)
    count = is_whole.sum(axis=1)
    pairs = np.where(is_whole, pairs, 0)
    with np.errstate(all="ignore"):
        mean = pairs.mean(axis=0).sum(axis=1, keepdims=True) / count[:, None]
        before, after = np.where(is_whole, pairs - mean, 0)
        correlation = 2 * np.sum(before * after, axis=1) / np.sum(before**2 + after**2, axis=1)
    needed = np.where(np.all((pairs[0] > 0) | ~is_whole, axis=1), *_PAIRS_TO_BE_SURE[::-1])
    # Two wild returns in a row would pass the first test alone.
    same_side = np.sum(before * after > 0, axis=1) > _PRICE_CORRELATION * count
    return (correlation > _PRICE_CORRELATION) & same_side & (count >= needed)


def _prices(task: Task) -> str:
    are_windows = task.parts is not None and task.parts.are_windows
    positions = np.arange(0, task.count, task.count // _MOST_WINDOWS + 1 if are_windows else 1)
    suspects: list[int] = []
    for places in blocks.cut(task, positions):
        members = positions[places]
        suspects.extend(members[_look_like_prices(task.take(members).data.y)])
    if not suspects:
        return ""
    which = f", as those of series {series_name(task, min(suspects))} do" if task.batch else ""
    return (
        f"The data look like prices, not returns: each value is near the last{which}. Pass "
        "prices.pct_change(), or the differences of their logs."
    )


def about(task: Task, solution: Solution[np.ndarray]) -> Iterator[str]:
    if np.any(solution.status == DEGENERATE):
        yield "A variance collapses on a run of equal returns; set those of stale prices to NaN."
    yield _prices(task)
