"""The Anderson-Darling test of a fit, with its p-value from refits to simulated data.

The estimates make a fit look better than the true law would, so tables of the statistic do not
apply. Series are taken one at a time, and their simulations in batches of a bounded size.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from twint_jax.fitting.estimators.choice import estimator_of, for_estimates_alone
from twint_jax.fitting.execution import blocks, chunks
from twint_jax.fitting.execution.family_functions import evaluate_by_series
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.laws import Law
from twint_jax.mle._arguments import check_count
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.interface.rows import Measurement, row_weights
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate
from twint_jax.stats._family import Univariate

# From a task and its flat estimates, to the distribution of each of its rows.
LawOfRows: TypeAlias = Callable[[Task, np.ndarray], Law]

_COPIES_OF_A_DRAW = 4  # its values, their tails, and the order of those
_MOST_DRAWS = 10**7
_MOST_ROWS = 2**24  # that weights may stand for
_LEAST_RESOLVED = 1e-290  # an upper tail below this is lost in the log of the lower one


class _Tails(NamedTuple):
    """The logs of the probabilities below and above each value."""

    lower: np.ndarray
    upper: np.ndarray


class _Laws(NamedTuple):
    """The distribution of each row of some series, which are the rows of a matrix."""

    family: Univariate
    law: Law

    def _evaluate(self, function: Formula, first: np.ndarray) -> np.ndarray:
        shapes = [self.law[name] for name in self.family.shape_names]
        return evaluate_by_series(function, self.family, first, *shapes)

    def tails(self, y: np.ndarray) -> _Tails:
        x = (y - self.law["loc"]) / self.law["scale"]
        lower = self._evaluate(_univariate.logcdf, x)
        if np.any((lower > -_LEAST_RESOLVED) & np.isfinite(x)):
            return _Tails(lower, self._evaluate(_univariate.logsf, x))
        return _Tails(lower, np.log(-np.expm1(lower)))

    def quantile(self, tails: _Tails) -> np.ndarray:
        # One number holds both the smaller tail and its side.
        signed = np.where(tails.upper < tails.lower, -tails.upper, tails.lower)
        x = self._evaluate(_from_signed_log_tail, signed)
        return self.law["loc"] + self.law["scale"] * x


def _from_signed_log_tail(family: Univariate, signed: jax.Array, *params: jax.Array) -> jax.Array:
    return _univariate.invert_log_tails(family, signed, -signed, *params)


def _log_between(low: _Tails, high: _Tails) -> np.ndarray:
    """The log probability between two values, from the side on which it does not cancel."""
    from_above = low.upper < high.lower
    larger = np.where(from_above, low.upper, high.lower)
    smaller = np.where(from_above, high.upper, low.lower)
    return larger + np.log(-np.expm1(np.minimum(smaller - larger, 0)))


def _ends(laws: _Laws, measurement: Measurement[np.ndarray]) -> tuple[_Tails, _Tails]:
    """The tails at each end of the range in which a row could have been seen."""
    nothing = np.array(-np.inf)
    everything = np.array(0.0)
    low = _Tails(nothing, everything) if measurement.low is None else laws.tails(measurement.low)
    high = _Tails(everything, nothing) if measurement.high is None else laws.tails(measurement.high)
    return low, high


def _places(laws: _Laws, y: np.ndarray, measurement: Measurement[np.ndarray]) -> _Tails:
    """Each value's place in its own law. A rounded one's is the middle of its step's."""
    steps = measurement.resolution
    points = [y] if steps is None else [y - steps / 2, y + steps / 2]
    each = [laws.tails(point) for point in points]
    if measurement.is_truncated:
        low, high = _ends(laws, measurement)
        log_mass = _log_between(low, high)
        # A value on the very edge has no tail there, and would make the statistic infinite.
        least = -2 * np.log(y.shape[1])
        each = [
            _Tails(*np.clip([_log_between(low, at), _log_between(at, high)] - log_mass, least, 0))
            for at in each
        ]
    return _Tails(*np.logaddexp.reduce(each, axis=0) - np.log(len(each)))


def _statistics(task: Task, laws: _Laws) -> np.ndarray:
    """The statistic of each series of a task that has one batch axis, and no row missing."""
    lower, upper = _places(laws, task.data.y, task.data.measurement)
    count = task.length
    weights = (2 * np.arange(count) + 1) / count
    return -count - (np.sort(lower, axis=1) + np.sort(upper, axis=1)) @ weights


def _simulated(task: Task, laws: _Laws, draws: int, rng: np.random.Generator) -> Task:
    """Data like that of a task's one series, from its fitted laws."""
    measurement = task.data.measurement
    uniform = np.maximum(rng.random((draws, task.length)), np.finfo(float).tiny)
    tails = _Tails(np.log(uniform), np.log1p(-uniform))
    if measurement.is_truncated:
        low, high = _ends(laws, measurement)
        log_mass = _log_between(low, high)
        tails = _Tails(
            lower=np.logaddexp(low.lower, log_mass + tails.lower),
            upper=np.logaddexp(high.upper, log_mass + tails.upper),
        )
    y = laws.quantile(tails)
    if measurement.resolution is not None:  # on the grid through each row's own value
        steps = measurement.resolution
        y = np.where(steps > 0, task.data.y + steps * np.round((y - task.data.y) / steps), y)
    if measurement.is_truncated:
        y = np.clip(y, measurement.low, measurement.high)
    series = task.without_start().series._replace(data=task.data._replace(y=y))
    return dataclasses.replace(task, series=series, batch=(draws,))


def _counted_rows(task: Task, position: int) -> Task:
    """One series, with each row as often as it counts, and so with no weights."""
    alone = for_estimates_alone(task.subset(np.array([position])))
    data = alone.data
    (copies,) = row_weights(data)
    if task.settings.is_sampled or np.any(copies != np.round(copies)) or copies.sum() > _MOST_ROWS:
        raise ValueError(
            "goodness_of_fit simulates each observation, so weights must be counts: whole numbers "
            f"that sum to at most {_MOST_ROWS:,}. Fit without them, or use plot.qq."
        )
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    repeated = jax.tree.map(lambda array: array[:, rows].astype(float), data._replace(weights=None))
    return dataclasses.replace(alone, series=alone.series._replace(data=repeated))


def _test_one(
    task: Task, values: np.ndarray, law_of: LawOfRows, draws: int, seed: int
) -> tuple[float, float]:
    family = task.model.declaration
    assert isinstance(family, Univariate)
    laws = _Laws(family, law_of(task, values))
    (statistic,) = _statistics(task, laws)
    # Series must not share their random numbers, nor depend on their place in the batch.
    rng = np.random.default_rng([seed, zlib.crc32(task.data.y.tobytes())])
    at_once = blocks.at_once(_COPIES_OF_A_DRAW * task.length, to_refit=True)
    simulated: list[float] = []
    for done in range(0, draws, at_once):
        refit = _simulated(task, laws, min(at_once, draws - done), rng)
        refitted = _Laws(family, law_of(refit, estimator_of(refit).fit(refit).values))
        simulated.extend(_statistics(refit, refitted))
    known = np.count_nonzero(~np.isnan(simulated))
    as_bad = np.count_nonzero(np.array(simulated) >= statistic)
    return statistic, (1 + as_bad) / (1 + known) if 2 * known > draws else np.nan


def test(
    task: Task, solution: Solution[np.ndarray], law_of: LawOfRows, draws: object, seed: object
) -> np.ndarray:
    """The statistics and p-values, stacked."""
    draws = check_count("draws", draws, least=1)
    if draws > _MOST_DRAWS:
        raise ValueError(
            f"draws={draws:,} is over the limit of {_MOST_DRAWS:,}, and each is a fit; 199 resolve "
            "a p-value to 0.005, and 9,999 to 0.0001."
        )
    seed = check_count("seed", seed, least=0)
    if task.model.event_rank:
        raise ValueError("goodness_of_fit is for univariate fits; fit one column at a time.")
    if task.data.measurement.censored is not None:
        raise ValueError(
            "goodness_of_fit cannot simulate censored data, since it does not know where the "
            "observed rows would have been censored; weigh families with compare instead."
        )
    if task.settings.cov_type in ("cluster", "hac"):
        raise ValueError(
            "goodness_of_fit takes the rows as independent, and "
            f'cov_type="{task.settings.cov_type}" says that they are not; fit without it.'
        )
    answers = np.full((2, task.count), np.nan)
    estimated = np.flatnonzero(solution.status <= LAST_WITH_ESTIMATE)
    with np.errstate(all="ignore"), chunks.progress(len(estimated)) as advance:
        for position in estimated.tolist():
            values = solution.values[position : position + 1]
            alone = _counted_rows(task, position)
            answers[:, position] = _test_one(alone, values, law_of, draws, seed)
            advance(1)
    return answers
