"""Timing of our code beside its peers in one run."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# For the answers of two ways, of which two that both failed must not pass.
assert_close = functools.partial(np.testing.assert_allclose, equal_nan=False)  # noqa: TID251


class Row(NamedTuple):
    """Seconds for the same work. With `at_most`, the target bounds our time over the peer's."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None
    at_most: bool = False

    def __str__(self) -> str:
        ratio = self.ours / self.theirs if self.at_most else self.theirs / self.ours
        figure = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
        figure += "x its time" if self.at_most else "x faster"
        goal = ""
        if self.target is not None:
            met = ratio <= self.target if self.at_most else ratio >= self.target
            goal = f"{'at most ' * self.at_most}{self.target:,g}x{'' if met else ', **missed**'}"
        times = " | ".join(f"{1e3 * t:,.{0 if t > 0.1 else 1}f}" for t in (self.ours, self.theirs))
        return f"| {self.work} | {self.peer} | {times} | {figure} | {goal} |"


HEADER = "| Work | Peer | Ours, ms | Peer, ms | Ratio | Target |\n" + "|---" * 6 + "|"


def race(
    calls: dict[str, Callable[[], Any]], rounds: int = 7
) -> tuple[dict[str, float], dict[str, Any]]:
    """Median seconds of calls that take turns, and their answers. An untimed round compiles."""
    answers = {name: jax.block_until_ready(call()) for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            jax.block_until_ready(call())
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}, answers
