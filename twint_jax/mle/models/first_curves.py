"""The two curves that a likelihood is climbed from: least squares, and one that resists outliers.

Both set out from the user's start, so an outlier that captures the first has no hold on the second.
The second minimises the sum of sqrt(1 + (residual / threshold)^2), whose pull is bounded but never
fades, in rounds that lower the threshold to the spread of the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._jets import Jet
from twint_jax.mle.models.assembly import summed_over_columns
from twint_jax.mle.models.curve_sample import Sample, root_mean_square
from twint_jax.mle.models.standardise import typical_size
from twint_jax.mle.optimize import restarts
from twint_jax.mle.optimize.objective import Box, Damping, Derivatives, Objective, Starts
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop

MOST_STEPS = 5000  # in a run; the longest valley among NIST's problems takes some 1,300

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
    resistant: Array  # the same, where it was not wanted
    steps: Array


class _Round(NamedTuple):
    number: Array  # 0 is that of least squares
    start: Array
    unit: Array  # of the residuals, and in later rounds the threshold
    is_wanted: Array
    found: FirstCurves


def _climb(sample: Sample, now: _Round, floor: Array) -> tuple[Array, Array]:
    """One round's coefficients and steps. A coordinate is a coefficient over its own unit."""
    is_squares = now.number == 0
    first = sample.tangent(now.start)
    reach = _FARTHEST * now.unit
    is_far = jnp.abs(sample.y - first.values) > reach
    target = jnp.where(is_far, first.values + jnp.sign(sample.y - first.values) * reach, sample.y)
    natural = now.unit / jnp.stack([jnp.max(jnp.abs(column)) for column in first.columns])
    size = jnp.where(now.start == 0, jnp.where(jnp.isfinite(natural), natural, 1), now.start)
    _, exponent = jnp.frexp(size)
    unit = jnp.ldexp(jnp.ones_like(size), exponent)  # a power of two, so that bounds stay exact
    count = jnp.sum(sample.weights)

    def evaluate(point: Array, level: Array) -> Derivatives:
        values, columns = sample.tangent(point * unit)
        z = (target - values) * (1 / now.unit)
        root = jnp.where(is_squares, 1, jnp.sqrt(1 + z * z))
        rows = Jet.of(-z * z / (1 + root), {"curve": z / root}, {("curve", "curve"): -1 / root})
        scaled = [column * (own / now.unit) for column, own in zip(columns, unit)]
        total = summed_over_columns(rows * sample.weights, ["curve"], scaled)
        # Least squares is made a log-likelihood by taking its variance from the residuals.
        variance = jnp.where(is_squares, -2 * total.value / count + (floor / now.unit) ** 2, 1)
        return Derivatives(
            value=jnp.where(is_squares, -count / 2 * jnp.log(variance), total.value),
            gradient=total.gradient / variance,
            hessian=total.hessian / variance,
        )

    start = now.start / unit
    objective: Objective[Array] = Objective(
        evaluate=evaluate,
        box=Box(
            jnp.where(sample.free, sample.lower / unit, start),
            jnp.where(sample.free, sample.upper / unit, start),
        ),
        terms=count,
        step_limits=lambda point: _MOST_CHANGE * jnp.maximum(jnp.abs(point), jnp.abs(size / unit)),
        diverging=lambda point: jnp.asarray(False),
        term_size=lambda point: 1.0,
        newton_steps=MOST_STEPS,
        damping=Damping(
            tolerance=by_precision(start, *_DAMPED_GAIN),
            rough_gain=_ROUGH_GAIN,
            keeps_to_limits=True,
        ),
    )
    # Side by side, a series that is done goes through the rounds of the others.
    search = restarts.maximize(objective, Starts(start[None], lambda *_: now.is_wanted[None]))
    return search.best.point * unit, search.steps


def first_curves(
    sample: Sample, start: Array, precision: Array, is_sound: Array, resists: Array | bool
) -> FirstCurves:
    """`precision` is the relative rounding of y. Nothing is fitted unless the data are sound."""
    weights = sample.weights
    at_start = sample.tangent(start).values
    deviation = root_mean_square(sample.y - at_start, weights)
    size = root_mean_square(sample.y, weights)
    floor = _NOISE_FLOOR * precision * jnp.where(size > 0, size, deviation)

    def one_round(now: _Round) -> _Round:
        is_squares = now.number == 0
        coef, steps = _climb(sample, now, floor)
        following = jnp.where(is_squares, start, coef)
        curve = sample.tangent(coef).values
        residuals = sample.y - jnp.where(is_squares, at_start, curve)
        curve_size = root_mean_square(jnp.where(is_squares, at_start, curve), weights)
        least_fall, most_fall = _FALL_RANGE
        least = jnp.where(is_squares, _LEAST_FIRST_THRESHOLD * curve_size, now.unit / most_fall)
        threshold = jnp.maximum(typical_size(residuals, weights), least)

        misses = resists & (root_mean_square(sample.y - curve, weights) > floor)
        has_fallen = threshold < now.unit / least_fall
        is_resolved = threshold > precision * curve_size
        goes_on = is_squares | (has_fallen & is_resolved & (now.number < _MOST_ROUNDS))
        found = FirstCurves(
            least_squares=jnp.where(is_squares, coef, now.found.least_squares),
            resistant=coef,
            steps=now.found.steps + steps,
        )
        return _Round(
            number=now.number + 1,
            start=following,
            unit=threshold,
            is_wanted=misses & goes_on & (threshold > 0),
            found=found,
        )

    first = _Round(
        number=jnp.int32(0),
        start=start,
        unit=deviation,
        is_wanted=is_sound & (deviation > 0),
        found=FirstCurves(least_squares=start, resistant=start, steps=jnp.int32(0)),
    )
    return while_loop(lambda now: now.is_wanted, one_round, first).found
