"""Quantiles by safeguarded Halley iteration, and their implicit derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import Formula, Scalar, by_precision
from twint_jax.special._autodiff import Tangents, elementwise, perturbed
from twint_jax.special._loops import while_loop
from twint_jax.stats import _tables

_MAX_STEPS = 100  # enough to bisect down to rounding, should every Halley step be refused
_MAX_DOUBLINGS = 30


class TailPoint(NamedTuple):
    """A distribution at one value of the variable that is being solved for."""

    log_tail: Array
    log_density: Array
    score: Array  # the slope of the log density


class _RootSearch(NamedTuple):
    at: Array
    step: Array
    low: Array
    high: Array
    done: Array
    rounds: Array


def _halley_step(point: TailPoint, residual: Array) -> Array:
    """Newton's step, with a correction for curvature that may halve or double it."""
    slope = jnp.exp(point.log_density - point.log_tail)
    newton = -residual / slope
    return newton / jnp.clip(1 + newton * (point.score - slope) / 2, 0.5, 2)


def solve_log_tail(
    evaluate: Callable[[Array], TailPoint],
    target: Array,
    start: Array,
    limit: Scalar = math.inf,
    longest_last_step: float = math.inf,
) -> tuple[Array, Array]:
    """Solve log tail = target, for a tail that increases in a variable within +-limit.

    Returns the last point evaluated and the step that remains, which is infinite if the root is out
    of range. Where the tail may be flat as well as curved, a small residual does not make a small
    step, so pass `longest_last_step`.
    """
    # Halley's error is cubic, so the step from a residual this small lands within rounding.
    tolerance = by_precision(start, 4e-5, 2e-3)
    eps = float(jnp.finfo(start.dtype).eps)
    rounding = 64 * eps * jnp.abs(target)

    def advance(search: _RootSearch) -> _RootSearch:
        at = jnp.where(search.done, search.at, jnp.clip(search.at + search.step, -limit, limit))
        point = evaluate(at)
        residual = point.log_tail - target
        halley = _halley_step(point, residual)
        low = jnp.where(residual < 0, at, search.low)
        high = jnp.where(residual < 0, search.high, at)

        # Until the root is bracketed, steps may grow only geometrically.
        doublings = jnp.minimum(search.rounds, _MAX_DOUBLINGS).astype(at.dtype)
        reach = jnp.exp2(doublings) * (1 + jnp.abs(start) / 8)
        bounded = jnp.where(jnp.abs(halley) < reach, halley, -jnp.sign(residual) * reach)
        in_bracket = (at + bounded > low) & (at + bounded < high)
        one_step_left = (jnp.abs(residual) < tolerance) & (jnp.abs(halley) <= longest_last_step)
        is_rounding = (jnp.abs(residual) < rounding) | (jnp.abs(halley) < 2 * eps * jnp.abs(at))
        close = one_step_left | is_rounding
        step = jnp.where(close | in_bracket, bounded, (low + high) / 2 - at)

        out_of_range = (jnp.abs(at) >= limit) & (residual * at < 0)
        step = jnp.where(out_of_range, at * jnp.inf, step)
        done = search.done | close | out_of_range | (at + step == at) | jnp.isnan(step)
        return _RootSearch(
            at=at, step=step, low=low, high=high, done=done, rounds=search.rounds + 1
        )

    def unfinished(search: _RootSearch) -> Array:
        return ~jnp.all(search.done) & (search.rounds < _MAX_STEPS)

    zero = jnp.zeros(jnp.broadcast_shapes(start.shape, target.shape), start.dtype)
    first = _RootSearch(
        at=start + zero,
        step=zero,
        low=zero - jnp.inf,
        high=zero + jnp.inf,
        done=jnp.zeros_like(zero, bool),
        rounds=jnp.int32(0),
    )
    last = while_loop(unfinished, advance, first)
    return last.at, last.step


def invert_log_cdf(
    log_cdf: Formula,
    log_pdf: Formula,
    log_p: Array,
    start: Array,
    *shapes: Array,
    furthest: Array | None = None,
) -> Array:
    """The x at which `log_cdf` is `log_p`, sought in asinh(x), where power tails are straight.

    `furthest` is a known bound on |x|.
    """

    def log_density(asinh: Array) -> Array:
        return log_pdf(jnp.sinh(asinh), *shapes) + jnp.logaddexp(asinh, -asinh) - math.log(2)

    def evaluate(asinh: Array) -> TailPoint:
        height, score = jax.jvp(log_density, (asinh,), (jnp.ones_like(asinh),))
        log_tail = log_cdf(jnp.sinh(asinh), *shapes)
        return TailPoint(log_tail=log_tail, log_density=height, score=score)

    # Just under asinh of the largest float.
    limit: Scalar = math.log(jnp.finfo(log_p.dtype).max) + 0.69
    if furthest is not None:
        limit = jnp.minimum(jnp.arcsinh(furthest), limit)
    first = jnp.clip(jnp.arcsinh(start), -limit, limit)
    # The body of a wide distribution is flat in asinh(x). The error is about this step's cube.
    longest_last_step = by_precision(log_p, 1e-4, 1e-2)
    last, step = solve_log_tail(evaluate, log_p, first, limit, longest_last_step)
    # Step from the x that was evaluated, so that the rounding of asinh does not reach the answer.
    x = jnp.sinh(last) * (1 + step * step / 2) + jnp.cosh(last) * step
    return jnp.where(jnp.isinf(step), step, x)


def quantile_from_guess(
    log_cdf: Formula, log_pdf: Formula, guess: Formula, log_p: Array, *shapes: Array
) -> Array:
    """`invert_log_cdf` from `guess(log_p, *shapes)`, or from a table for many points of one law."""

    def from_a_guess(log_p: Array, *shapes: Array) -> Array:
        return invert_log_cdf(log_cdf, log_pdf, log_p, guess(log_p, *shapes), *shapes)

    if not _tables.is_worth_building(log_p, *shapes):
        return from_a_guess(log_p, *shapes)

    def at_nodes(log_p: Array, side: Array) -> Array:
        return jnp.arcsinh(from_a_guess(log_p, *(shape.ravel() for shape in shapes)))

    start = jnp.sinh(_tables.interpolated_roots(at_nodes, log_p, side=jnp.asarray(False)))
    start = _tables.or_guess(start, log_p, lambda: guess(log_p, *shapes))
    return invert_log_cdf(log_cdf, log_pdf, log_p, start, *shapes)


def implicit_quantile(log_cdf: Formula, log_pdf: Formula) -> Formula:
    """A function of (x, log p, *shapes) that returns x, with the derivatives of a quantile.

    For a draw, pass a constant as log p: x then moves so as to keep its own probability.
    """
    smooth_log_cdf = elementwise(log_cdf, heavy=True)
    smooth_log_pdf = elementwise(log_pdf)

    @jax.custom_jvp
    def quantile(x: Array, log_p: Array, *shapes: Array) -> Array:
        return x

    def rule(args: tuple[Array, ...], tangents: Tangents) -> tuple[Array, Array]:
        x = quantile(*args)
        _, _, *shapes = args
        _, log_p_tangent, *shape_tangents = tangents
        finite = jnp.isfinite(x)
        at = jnp.where(finite, x, 1)
        moving = perturbed(shape_tangents)

        def log_tail(*moved: Array) -> Array:
            replaced = dict(zip(moving, moved))
            return smooth_log_cdf(at, *(replaced.get(i, shape) for i, shape in enumerate(shapes)))

        level, drift = jax.jvp(
            log_tail, [shapes[i] for i in moving], [shape_tangents[i] for i in moving]
        )
        change = log_p_tangent - drift if perturbed([log_p_tangent]) else -drift
        mills_ratio = jnp.exp(level - smooth_log_pdf(at, *shapes))
        return x, change * jnp.where(finite, mills_ratio, 0)

    quantile.defjvp(rule, symbolic_zeros=True)
    return quantile
