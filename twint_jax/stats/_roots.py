"""Quantiles by safeguarded Halley iteration, and their implicit derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import by_precision
from twint_jax.special._autodiff import elementwise, perturbed
from twint_jax.special._loops import while_loop
from twint_jax.stats._family import Formula

_MAX_STEPS = 100


class _Search(NamedTuple):
    at: Array
    step: Array
    low: Array
    high: Array
    done: Array
    rounds: Array


def solve_log_tail(
    evaluate: Callable[[Array], tuple[Array, Array, Array]],
    target: Array,
    start: Array,
    limit: float = math.inf,
) -> tuple[Array, Array]:
    """Solve log tail = target, for a tail that increases in a variable within +-limit.

    `evaluate` gives the log tail, the log density and the slope of the log density. Returns the
    last point evaluated and the step that remains, which is infinite if the root is out of range.
    """
    # Halley's error is cubic, so the step from a residual this small lands within rounding.
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance = jnp.maximum(by_precision(start, 4e-5, 2e-3), 64 * eps * jnp.abs(target))

    def advance(s: _Search) -> _Search:
        at = jnp.where(s.done, s.at, jnp.clip(s.at + s.step, -limit, limit))
        log_tail, log_density, density_slope = evaluate(at)
        residual = log_tail - target
        slope = jnp.exp(log_density - log_tail)
        newton = -residual / slope
        halley = newton / jnp.clip(1 + newton * (density_slope - slope) / 2, 0.5, 2)
        low, high = jnp.where(residual < 0, at, s.low), jnp.where(residual < 0, s.high, at)
        # Until the root is bracketed, steps may grow only geometrically.
        reach = jnp.exp2(jnp.minimum(s.rounds, 30).astype(at.dtype)) * (1 + jnp.abs(start) / 8)
        bounded = jnp.where(jnp.abs(halley) < reach, halley, -jnp.sign(residual) * reach)
        inside = (at + bounded > low) & (at + bounded < high)
        close = (jnp.abs(residual) < tolerance) | (jnp.abs(halley) < 2 * eps * jnp.abs(at))
        step = jnp.where(close | inside, bounded, (low + high) / 2 - at)
        beyond = (jnp.abs(at) >= limit) & (residual * at < 0)
        step = jnp.where(beyond, at * jnp.inf, step)
        done = s.done | close | beyond | (at + step == at) | jnp.isnan(step)
        return _Search(at, step, low, high, done, s.rounds + 1)

    zero = jnp.zeros(jnp.broadcast_shapes(start.shape, target.shape), start.dtype)
    first = _Search(start + zero, zero, zero - jnp.inf, zero + jnp.inf, zero > 0, jnp.int32(0))
    last = while_loop(lambda s: ~jnp.all(s.done) & (s.rounds < _MAX_STEPS), advance, first)
    return last.at, last.step


def invert_log_cdf(
    log_cdf: Formula, log_pdf: Formula, log_p: Array, start: Array, *shapes: Array
) -> Array:
    """The x at which `log_cdf` is `log_p`, sought in asinh(x), where power tails are straight."""

    def log_density(v: Array) -> Array:
        return log_pdf(jnp.sinh(v), *shapes) + jnp.logaddexp(v, -v) - math.log(2)

    def evaluate(v: Array) -> tuple[Array, Array, Array]:
        height, slope = jax.jvp(log_density, (v,), (jnp.ones_like(v),))
        return log_cdf(jnp.sinh(v), *shapes), height, slope

    limit = math.log(jnp.finfo(log_p.dtype).max) + 0.69
    v, step = solve_log_tail(evaluate, log_p, jnp.clip(jnp.arcsinh(start), -limit, limit), limit)
    # Step from the x that was evaluated, so that the rounding of v does not reach the answer.
    x = jnp.sinh(v) * (1 + step * step / 2) + jnp.cosh(v) * step
    return jnp.where(jnp.isinf(step), step, x)


def implicit_quantile(log_cdf: Formula, log_pdf: Formula) -> Any:
    """A function of (x, log p, *shapes) that returns x, with the derivatives of a quantile.

    For a draw, pass a constant as log p: x then moves so as to keep its own probability.
    """
    smooth_cdf, smooth_pdf = elementwise(log_cdf, heavy=True), elementwise(log_pdf)
    attach = jax.custom_jvp(lambda x, log_p, *shapes: x)

    def rule(args: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x, shapes = attach(*args), args[2:]
        finite = jnp.isfinite(x)
        at = jnp.where(finite, x, 1)
        active = [i - 2 for i in perturbed(tangents) if i >= 2]

        def tail(*moved: Array) -> Array:
            replaced = dict(zip(active, moved))
            return smooth_cdf(at, *(replaced.get(i, shape) for i, shape in enumerate(shapes)))

        level, drift = jax.jvp(tail, [shapes[i] for i in active], [tangents[i + 2] for i in active])
        change = tangents[1] - drift if 1 in perturbed(tangents) else -drift
        run = jnp.exp(level - smooth_pdf(at, *shapes))
        return x, change * jnp.where(finite, run, 0)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach
