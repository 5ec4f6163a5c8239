"""Wald intervals, and the choice among methods."""

import math
import numbers
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, profile
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.mle._arguments import check_names
from twint_jax.mle.core.parameters import Layout
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.stats._family import REAL


class Ends(NamedTuple):
    """Flat, as estimates are."""

    low: np.ndarray
    high: np.ndarray


def critical_value(level: object) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


def is_by_bootstrap(level: float, method: object) -> bool:
    """Checks the options of an interval for a function of the estimates, which has no profile."""
    critical_value(level)
    if method not in ("wald", "bootstrap"):
        raise ValueError(f'method must be "wald" or "bootstrap", not {method!r}.')
    return method == "bootstrap"


def critical_values(df: np.ndarray, level: float) -> np.ndarray:
    """The quantiles of Student's t for a two-sided interval; or the normal's, where df is inf."""
    normal = critical_value(level)
    if np.isinf(df).all():
        return np.full(df.shape, normal)
    from scipy import special

    distinct, places = np.unique(df, return_inverse=True)
    return np.where(np.isinf(df), normal, -special.stdtrit(distinct, (1 - level) / 2)[places])


def widening(df: np.ndarray, level: float) -> np.ndarray:
    """The critical values over the normal's."""
    return critical_values(df, level) / critical_value(level)


def pvalues(ratios: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Two-sided, for t statistics; or for z statistics, where df is inf."""
    if np.size(ratios) == 1 and np.all(np.isinf(df)):  # so that a summary need not load SciPy
        return np.full(np.shape(ratios), math.erfc(abs(ratios.item()) / math.sqrt(2)))
    from scipy import special

    return 2 * special.stdtr(df, -np.abs(ratios))


def _scales_of_intervals(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Which elements have their intervals made in the log, and which in the atanh."""
    domains = [
        REAL if parameter.is_coefficient else domain  # whose bounds are only cut at
        for parameter in layout
        for domain in parameter.element_domains()
    ]
    return np.array([d.is_positive for d in domains]), np.array([d.is_bounded for d in domains])


def statistics_at_zero(layout: Layout, solution: Solution[np.ndarray]) -> np.ndarray:
    """How many standard errors each estimate is from 0, in the scale of its interval.

    It is NaN for one that has no error, or whose interval could never reach 0.
    """
    is_positive, is_bounded = _scales_of_intervals(layout)
    low, high = layout.ends()
    may_be_zero = (
        (low <= 0) & (high >= 0) & ~is_positive & ~(is_bounded & ((low == 0) | (high == 0)))
    )
    with np.errstate(all="ignore"):
        middle = (low + high) / 2
        half_width = (high - low) / 2
        share = (solution.values - middle) / half_width
        bent = (np.arctanh(share) + np.arctanh(middle / half_width)) * half_width * (1 - share**2)
        ratios = np.where(is_bounded, bent, solution.values) / solution.stderr
    return np.where(may_be_zero & (solution.stderr > 0), ratios, np.nan)


def moved(layout: Layout, values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """`values + reach` to first order, in a way that stays within each parameter's domain.

    That is by the log of a positive parameter, and by the atanh of a bounded one.
    """
    is_positive, is_bounded = _scales_of_intervals(layout)
    low, high = layout.ends()
    with np.errstate(all="ignore"):
        middle = (low + high) / 2
        half_width = (high - low) / 2
        share = (values - middle) / half_width
        moved_share = np.tanh(np.arctanh(share) + reach / half_width / (1 - share**2))
        unbounded = np.where(is_positive, values * np.exp(reach / values), values + reach)
        ends = np.where(is_bounded, middle + half_width * moved_share, unbounded)
    return np.where(reach == 0, values, np.clip(ends, low, high))


def wald(task: Task, solution: Solution[np.ndarray], level: float) -> Ends:
    layout = task.model.layout
    with np.errstate(over="ignore"):
        reach = critical_values(Degrees(task, solution).of_estimates, level) * solution.stderr
    return Ends(
        low=moved(layout, solution.values, -reach), high=moved(layout, solution.values, reach)
    )


def names_wanted(
    layout: Layout, method: object, parameters: str | Sequence[str] | None
) -> list[str]:
    """The parameters that are to have intervals."""
    if method not in ("wald", "profile", "bootstrap"):
        raise ValueError(f'method must be "wald", "profile" or "bootstrap", not {method!r}.')
    possible = [p.name for p in layout if p.has_profile or method != "profile"]
    if parameters is None:
        return possible
    listed = [parameters] if isinstance(parameters, str) else parameters
    names = list(check_names("parameters", dict.fromkeys(listed), layout.names))
    if not set(names) <= set(possible):
        raise ValueError('A multivariate fit profiles its shapes only; use method="bootstrap".')
    return names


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
        return Ends(*profile.intervals(*profile.at_maximum(task, solution), critical, names))
    return Ends(*bootstrap.intervals(task, solution, level, names, draws, seed))
