"""The two curves that a likelihood is climbed from: least squares, and one that resists outliers.

Both set out from the user's start, so an outlier that captures the first has no hold on the second.
The second minimises the sum of sqrt(1 + (residual / threshold)^2), whose pull is bounded but never
fades, in rounds that lower the threshold to the spread of the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.models.common.assembly import summed_over_columns
from twint_jax.mle.models.curve.sample import Sample, Tangent, root_mean_square
from twint_jax.mle.optimize import restarts
from twint_jax.mle.optimize.objective import (
    Box,
    Damping,
    Derivatives,
    Objective,
    Patience,
    Starts,
    choose,
)
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop

MOST_STEPS = 5000  # in a run; the longest valley among NIST's problems takes some 1,300

# An ordinary run takes ten steps, and one whose plateau runs off would take thousands. A gain of
# 1e-3 leaves a twentieth of a standard error.
SHORT_PATIENCE = Patience(strict_steps=30, loosest=1e-3, idle_steps=150)

# The gain left at the end, in float64 and float32. Convergence is only linear, so the last step
# gains less than Newton's would; this leaves a millionth of a standard error.
FINAL_GAIN = (1e-13, 1e-5)

_SLIGHT_CHANGE = 1e-3  # of a coefficient; the last step of an ordinary run is under 1e-6
_ROUGH_GAIN = 0.01  # in log-likelihood, so about a seventh of a standard error
_NOISE_FLOOR = 100  # roundings; a smaller spread is not pursued here
_FARTHEST = 1e6  # thresholds; a row beyond is moved in, which leaves its pull as it was
_LEAST_FIRST_THRESHOLD = 1e-3  # of the curve's size, in case most rows are on it from the start
_FALL_RANGE = (3, 100)  # of the threshold: the least that earns another round, and the most
_MOST_ROUNDS = 40
# Of a coefficient in one step, as a share of its size. With more, some of NIST's problems end on a
# plateau.
_MOST_CHANGE = 0.5
_DAMPED_GAIN = (1e-9, 1e-4)  # in float64 and float32; a damped step that expects less ends a run


class FirstCurves(NamedTuple):
    least_squares: Array
    deviation: Array  # of its residuals
    resistant: Array  # the same, where it was not wanted
    resistant_curve: Array
    steps: Array


class _Round(NamedTuple):
    """One climb. The first is that of least squares, and the rest resist outliers."""

    number: Array
    start: Array
    unit: Array  # of the residuals, and in a resistant round its threshold
    is_wanted: Array
    found: FirstCurves


class _Sequel(NamedTuple):
    """What a round leaves to the next, which is always a resistant one."""

    start: Array
    curve: Array  # at that start
    least_threshold: Array
    most_threshold: Array  # with a larger one, the next round would add nothing


def barely_differ(coef: Array, other: Array) -> Array:
    return jnp.all(jnp.abs(other - coef) <= _SLIGHT_CHANGE * jnp.abs(coef))


def _squares(z: Array) -> Jet:
    """Each row's part in the objective of least squares. z is its residual, in units."""
    return Jet.of(-z * z / 2, {"curve": z}, {("curve", "curve"): -jnp.ones_like(z)})


def _soft_distances(z: Array) -> Jet:
    """Each row's part in the resistant objective, with the curvature that reweighting gives it."""
    root = jnp.sqrt(1 + z * z)
    weight = 1 / root
    return Jet.of(-z * z / (1 + root), {"curve": z * weight}, {("curve", "curve"): -weight})


def _as_log_likelihood(squares: Derivatives, count: Array, least_variance: Array) -> Derivatives:
    """Least squares with its variance taken from the residuals, so that a gain has no units."""
    variance = -2 * squares.value / count + least_variance
    return Derivatives(
        value=-count / 2 * jnp.log(variance),
        gradient=squares.gradient / variance,
        hessian=squares.hessian / variance,
    )


def _natural_sizes(sample: Sample, tangent: Tangent, unit: Array) -> Array:
    """For coefficients that start at 0: what moves the curve by its own variation, or by `unit`."""
    mean = jnp.sum(sample.weights * tangent.values) / jnp.sum(sample.weights)
    variation = root_mean_square(tangent.values - mean, sample.weights)
    steepest = jnp.stack([jnp.max(jnp.abs(column)) for column in tangent.columns])
    sizes = jnp.fmax(variation, unit) / steepest
    return jnp.where(jnp.isfinite(sizes), sizes, 1)


def _climb(
    sample: Sample, now: _Round, floor: Array, is_squares: Array | bool
) -> tuple[Array, Array]:
    """One round's coefficients and steps. A coordinate is a coefficient over its own unit."""
    first = sample.tangent(now.start)
    reach = _FARTHEST * now.unit
    is_far = jnp.abs(sample.y - first.values) > reach
    target = jnp.where(is_far, first.values + jnp.sign(sample.y - first.values) * reach, sample.y)
    size = jnp.where(now.start == 0, _natural_sizes(sample, first, now.unit), now.start)
    _, exponent = jnp.frexp(size)
    units = jnp.ldexp(jnp.ones_like(size), exponent)  # powers of two, so that bounds stay exact
    count = jnp.sum(sample.weights)

    def evaluate(point: Array, level: Array) -> Derivatives:
        # Where both objectives are needed, a choice at run time lets one search serve them.
        values, columns = sample.tangent(point * units)
        z = (target - values) * (1 / now.unit)
        rows = choose(is_squares, _squares(z), _soft_distances(z))
        scaled = [column * (unit / now.unit) for column, unit in zip(columns, units)]
        total = summed_over_columns(rows * sample.weights, ["curve"], scaled)
        return choose(is_squares, _as_log_likelihood(total, count, (floor / now.unit) ** 2), total)

    start = now.start / units
    damping = Damping(
        tolerance=by_precision(start, *_DAMPED_GAIN),
        patience=SHORT_PATIENCE,
        rough_gain=_ROUGH_GAIN,
        keeps_to_limits=True,
    )
    if is_squares is True:  # it is the answer, and these steps are cheaper than the likelihood's
        final = by_precision(start, *FINAL_GAIN)
        damping = damping._replace(tolerance=final, rough_gain=final, is_short=barely_differ)
    objective: Objective[Array] = Objective(
        evaluate=evaluate,
        box=Box(
            jnp.where(sample.free, sample.lower / units, start),
            jnp.where(sample.free, sample.upper / units, start),
        ),
        terms=count,
        step_limits=lambda point: _MOST_CHANGE * jnp.maximum(jnp.abs(point), jnp.abs(size / units)),
        diverging=lambda point: jnp.asarray(False),
        term_size=lambda point: 1.0,
        newton_steps=MOST_STEPS,
        damping=damping,
    )
    # Side by side, a series that is done goes through the rounds of the others.
    search = restarts.maximize(objective, Starts(start[None], lambda *_: now.is_wanted[None]))
    return search.best.point * units, search.steps


def _after_squares(sample: Sample, start: Array, at_start: Array) -> _Sequel:
    """The resistant rounds go back to the user's start."""
    least = _LEAST_FIRST_THRESHOLD * root_mean_square(at_start, sample.weights)
    return _Sequel(start, at_start, least, most_threshold=least + jnp.inf)


def _after_resistant(now: _Round, coef: Array, curve: Array) -> _Sequel:
    """Another round carries on from this one, if the threshold has fallen far enough."""
    least_fall, most_fall = _FALL_RANGE
    return _Sequel(coef, curve, now.unit / most_fall, now.unit / least_fall)


def first_curves(
    sample: Sample,
    start: Array,
    at_start: Array,
    precision: Array,
    is_sound: Array,
    resists: Array | bool,
    spread_of: Callable[[Array], Array],
) -> FirstCurves:
    """`at_start` is the curve there, and `precision` is the relative rounding of y.

    Nothing is fitted unless the data are sound.
    """
    weights = sample.weights
    deviation = root_mean_square(sample.y - at_start, weights)
    size = root_mean_square(sample.y, weights)
    floor = _NOISE_FLOOR * precision * jnp.where(size > 0, size, deviation)

    def one_round(now: _Round) -> _Round:
        is_squares = True if resists is False else now.number == 0
        coef, steps = _climb(sample, now, floor, is_squares)
        curve = sample.tangent(coef).values
        misfit = root_mean_square(sample.y - curve, weights)
        found = FirstCurves(
            least_squares=jnp.where(is_squares, coef, now.found.least_squares),
            deviation=jnp.where(is_squares, misfit, now.found.deviation),
            resistant=coef,
            resistant_curve=curve,
            steps=now.found.steps + steps,
        )
        sequel = choose(
            is_squares, _after_squares(sample, start, at_start), _after_resistant(now, coef, curve)
        )
        spread = spread_of(sample.y - sequel.curve)
        threshold = jnp.maximum(spread, sequel.least_threshold)

        misses = resists & (misfit > floor)
        is_resolved = threshold > precision * root_mean_square(sequel.curve, weights)
        has_fallen = threshold < sequel.most_threshold
        return _Round(
            number=now.number + 1,
            start=sequel.start,
            unit=threshold,
            is_wanted=misses & is_resolved & has_fallen & (now.number < _MOST_ROUNDS),
            found=found,
        )

    first = _Round(
        number=jnp.int32(0),
        start=start,
        unit=deviation,
        is_wanted=is_sound & (deviation > 0),
        found=FirstCurves(start, deviation, start, at_start, steps=jnp.int32(0)),
    )
    if resists is False:  # known at compile time, so the other rounds are left out
        return one_round(first).found
    return while_loop(lambda now: now.is_wanted, one_round, first).found
