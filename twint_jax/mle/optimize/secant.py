"""The BFGS method with a weak Wolfe line search, for an objective that has kinks.

A Hessian cannot see a kink, but the change in the gradient across one can. So the metric shrinks
across each kink that the peak lies on, and steps run along them (Lewis and Overton, 2013). The
objective's Hessian gives only the first metric, and must not be indefinite. A coordinate is either
held or unbounded.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.linalg import dot, solve_definite
from twint_jax.mle.optimize.newton import ARMIJO, longest_stride
from twint_jax.mle.optimize.objective import Derivatives, Move, Objective, choose

_MOST_SLOPE = 0.5  # Wolfe's condition on a step's end, as a share of the slope at its start
_RIDGE = 1e-6  # a share of the diagonal, in case the first Hessian is singular
_CLIFF = 1e3  # roundings; a line that gains more and then has no top has run off an edge


class _LineSearch(NamedTuple):
    """A search along one direction. Fractions are of that direction."""

    anchor: Array
    value: Array
    gradient: Array
    direction: Array
    fraction: Array  # of the pending trial
    too_short: Array  # the greatest fraction that is known to be so, or 0
    too_long: Array  # the least, or inf
    allowed: Array  # by the limits on a step

    @property
    def slope(self) -> Array:
        return jnp.sum(self.gradient * self.direction)


class SecantState(NamedTuple):
    line: _LineSearch
    metric: Array  # which stands for the inverse of minus the Hessian


def _first_metric(hessian: Array) -> Array:
    curvatures = -jnp.diagonal(hessian)
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    regular = jnp.diag(_RIDGE * curvatures) - hessian
    return solve_definite(regular, identity, curvatures > 0).solution


def _updated(metric: Array, step: Array, fall: Array) -> Array:
    """The BFGS update, which takes this fall in the gradient to the step that caused it."""
    curvature = jnp.sum(step * fall)
    scaled_step = step / curvature
    projection = jnp.eye(len(step), dtype=step.dtype) - jnp.outer(scaled_step, fall)
    updated = dot(dot(projection, metric), projection.T) + jnp.outer(scaled_step, step)
    return jnp.where(curvature > 0, updated, metric)


def _bisected(line: _LineSearch, has_gained: Array) -> _LineSearch:
    """After a trial that was too short, if it gained, or else too long."""
    too_short = jnp.where(has_gained, line.fraction, line.too_short)
    too_long = jnp.where(has_gained, line.too_long, line.fraction)
    doubled = jnp.minimum(2 * too_short, line.allowed)
    fraction = jnp.where(jnp.isinf(too_long), doubled, (too_short + too_long) / 2)
    return line._replace(fraction=fraction, too_short=too_short, too_long=too_long)


@dataclass(frozen=True)
class Secant:
    """A step rule with the methods of `Newton`."""

    objective: Objective[Array]

    @property
    def steps_per_run(self) -> int:
        return self.objective.newton_steps

    def _line_from(self, point: Array, value: Array, gradient: Array, metric: Array) -> _LineSearch:
        direction = dot(metric, gradient)
        stride = longest_stride(self.objective, point, direction)
        return _LineSearch(
            anchor=point,
            value=value,
            gradient=gradient,
            direction=direction,
            fraction=stride.fraction,
            too_short=jnp.zeros_like(value),
            too_long=jnp.full_like(value, jnp.inf),
            allowed=stride.allowed,
        )

    def begin(self, point: Array) -> tuple[SecantState, Array]:
        zeros = jnp.zeros_like(point)
        metric = jnp.diag(zeros)
        line = self._line_from(point, jnp.asarray(-jnp.inf, point.dtype), zeros, metric)
        return SecantState(line=line, metric=metric), point

    def step(
        self, state: SecantState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[SecantState]:
        line = state.line
        value, gradient, hessian = derivatives
        is_first = jnp.isinf(line.value)
        is_finite = jnp.isfinite(value + jnp.sum(gradient))
        has_gained = is_finite & (value > line.value + ARMIJO * line.fraction * line.slope)
        has_levelled = jnp.sum(gradient * line.direction) < _MOST_SLOPE * line.slope
        accepted = has_gained & (has_levelled | is_first | (line.fraction >= line.allowed))

        updated = _updated(state.metric, point - line.anchor, line.gradient - gradient)
        metric = jnp.where(is_first, _first_metric(hessian), updated)
        forward = SecantState(line=self._line_from(point, value, gradient, metric), metric=metric)
        new = choose(accepted, forward, state._replace(line=_bisected(line, has_gained)))

        # A line is spent when it could gain no more than rounding, or cannot be halved again.
        line = new.line
        rounding = self.objective.rounding(line.anchor, line.value)
        can_gain = line.fraction * line.slope > rounding
        can_be_halved = line.too_short < (1 - 2 * jnp.finfo(point.dtype).eps) * line.fraction
        is_spent = ~(can_gain & can_be_halved)
        is_on_cliff = line.too_short * line.slope > _CLIFF * rounding
        settled = is_spent & ~is_on_cliff & jnp.isfinite(line.value)
        return Move(
            state=new,
            point=jnp.where(settled, line.anchor, line.anchor + line.fraction * line.direction),
            accepted=line.anchor,
            value=line.value,
            settled=settled,
            stuck=is_spent & ~settled,
        )
