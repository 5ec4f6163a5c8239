"""Wald intervals, and the choice among methods."""

import numbers
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.results import bootstrap, profile
from twint_jax.mle._arguments import check_names
from twint_jax.mle._parameters import Layout
from twint_jax.mle._solve import Solution

BOOTSTRAP_DRAWS = 1000


class Ends(NamedTuple):
    """Flat, as estimates are."""

    low: np.ndarray
    high: np.ndarray


def critical_value(level: object) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


def wald(layout: Layout, solution: Solution[np.ndarray], level: float) -> Ends:
    """Symmetric in the log of a positive parameter, and in the atanh of a bounded one."""
    domains = [domain for parameter in layout for domain in parameter.element_domains()]
    is_positive = np.array([domain.is_positive for domain in domains])
    is_bounded = np.array([domain.is_bounded for domain in domains])
    low = np.array([domain.low for domain in domains])
    high = np.array([domain.high for domain in domains])
    value = solution.values

    def end(reach: np.ndarray) -> np.ndarray:
        middle = (low + high) / 2
        half_width = (high - low) / 2
        share = (value - middle) / half_width
        moved_share = np.tanh(np.arctanh(share) + reach / half_width / (1 - share**2))
        unbounded = np.where(is_positive, value * np.exp(reach / value), value + reach)
        moved = np.where(is_bounded, middle + half_width * moved_share, unbounded)
        return np.where(solution.stderr == 0, value, moved)

    reach = critical_value(level) * solution.stderr
    with np.errstate(all="ignore"):
        return Ends(low=end(-reach), high=end(reach))


def names_wanted(
    layout: Layout, method: object, parameters: str | Sequence[str] | None
) -> list[str]:
    """The parameters that are to have intervals."""
    if method not in ("wald", "profile", "bootstrap"):
        raise ValueError(f'method must be "wald", "profile" or "bootstrap", not {method!r}.')
    possible = [own.name for own in layout if own.has_profile or method != "profile"]
    if parameters is None:
        return possible
    listed = [parameters] if isinstance(parameters, str) else parameters
    names = list(check_names("parameters", dict.fromkeys(listed), layout.names))
    if not set(names) <= set(possible):
        raise ValueError('A multivariate fit profiles its shapes only; use method="bootstrap".')
    return names


def check_count(argument: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")


def by_refitting(
    task: Task,
    solution: Solution[np.ndarray],
    level: float,
    method: str,
    names: Sequence[str],
    draws: int,
    seed: int,
) -> Ends:
    """The profile's or the bootstrap's ends for these parameters. Any other's mean nothing."""
    critical = critical_value(level)
    if method == "profile":
        return Ends(*profile.intervals(task, solution, critical, names))
    check_count("draws", draws, least=2)
    check_count("seed", seed, least=0)
    return Ends(*bootstrap.intervals(task, solution, level, names, draws, seed))
