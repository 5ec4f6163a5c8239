"""Newton's method in a box, with one evaluation a step: a trial that fails is stepped back from."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.linalg import solve_definite
from twint_jax.mle.optimize.objective import Box, Derivatives, Move, Objective, choose
from twint_jax.special._arrays import by_precision

ARMIJO = 1e-4  # the usual share of the predicted gain that a step must achieve
SHRINK_RANGE = (0.1, 0.5)  # the usual limits on one backtracking step
_SHRINK_IF_NOT_FINITE = 0.2


class NewtonState(NamedTuple):
    """The last accepted point, the line being searched from it, and the verdict so far."""

    anchor: Array
    value: Array
    direction: Array
    slope: Array  # along the direction: the squared Newton decrement
    fraction: Array  # of the direction that the pending step takes
    settled: Array  # the pending step lands on a peak
    stuck: Array


def newton_direction(
    point: Array, derivatives: Derivatives, box: Box[Array]
) -> tuple[Array, Array]:
    """The projected Newton direction of Bertsekas (1982), and whether the objective is concave."""
    _, gradient, hessian = derivatives
    at_lower, at_upper = box.faces(point)
    pressed_on_bound = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    solution, least_pivot = solve_definite(-hessian, gradient[:, None], ~pressed_on_bound)
    step = solution[:, 0]
    outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
    return jnp.where(outward, 0, step), least_pivot > -by_precision(point, 1e-7, 1e-3)


class Stride(NamedTuple):
    fraction: Array  # of a direction, that the box and the limits on a step allow
    allowed: Array  # by those limits alone; it may be over 1
    wall: Array  # the bound that each coordinate is heading for
    reaches_wall: Array


def longest_stride(objective: Objective[Array], point: Array, direction: Array) -> Stride:
    wall = jnp.where(direction > 0, objective.box.upper, objective.box.lower)
    room = jnp.where(direction == 0, jnp.inf, (wall - point) / direction)
    allowed = objective.step_limits(point) / jnp.abs(direction)
    fraction = jnp.min(jnp.minimum(room, allowed), initial=1)
    return Stride(
        fraction=fraction,
        allowed=jnp.min(allowed, initial=jnp.inf),
        wall=wall,
        reaches_wall=room <= fraction,
    )


def backtracking_factor(predicted_gain: Array, gain: Array) -> Array:
    """The top of the parabola through both ends of a step, whose slope predicted that gain."""
    shrink = predicted_gain / (2 * (predicted_gain - gain))
    return jnp.where(jnp.isfinite(gain), jnp.clip(shrink, *SHRINK_RANGE), _SHRINK_IF_NOT_FINITE)


def _tolerance(objective: Objective[Array]) -> Array:
    """The limit on the squared decrement. The last step, taken on trust, leaves its square.

    Only where convergence is surely quadratic may it grow with the number of terms.
    """
    terms = objective.terms
    double = jnp.clip(1e-9 * terms, 1e-9, 1e-6) if objective.converges_quadratically else 1e-9
    rounding_floor = 1e5 * terms * jnp.finfo(terms.dtype).eps ** 2
    return jnp.maximum(by_precision(terms, double, 1e-4), rounding_floor)


@dataclass(frozen=True)
class Newton:
    """The default step rule."""

    objective: Objective[Array]

    @property
    def steps_per_run(self) -> int:
        return self.objective.newton_steps

    def begin(self, point: Array) -> tuple[NewtonState, Array]:
        """The state of a new run, and the first point to evaluate."""
        zero = jnp.zeros((), point.dtype)
        state = NewtonState(
            anchor=point,
            value=zero - jnp.inf,
            direction=jnp.zeros_like(point),
            slope=zero,
            fraction=zero,
            settled=jnp.asarray(False),
            stuck=jnp.asarray(False),
        )
        return state, point

    def step(
        self, state: NewtonState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[NewtonState]:
        box = self.objective.box
        value, gradient, hessian = derivatives
        rounding = self.objective.rounding(point, jnp.fmax(value, state.value))
        predicted_gain = state.fraction * state.slope
        finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(hessian))
        accepted = finite & (value >= state.value + ARMIJO * predicted_gain - rounding)

        direction, concave = newton_direction(point, derivatives, box)
        slope = jnp.sum(gradient * direction)
        fraction, _, wall, reaches_wall = longest_stride(self.objective, point, direction)
        level_ground = slope < _tolerance(self.objective)
        forward = NewtonState(
            anchor=point,
            value=value,
            direction=direction,
            slope=slope,
            fraction=fraction,
            settled=level_ground & concave,
            stuck=level_ground & ~concave,
        )

        gain = jnp.where(finite, value - state.value, jnp.nan)
        shrink = backtracking_factor(predicted_gain, gain)
        hopeless = ~(predicted_gain > ARMIJO * rounding)
        back = state._replace(fraction=state.fraction * shrink, stuck=hopeless)

        new = choose(accepted, forward, back)
        target = jnp.where(accepted & reaches_wall, wall, new.anchor + new.fraction * new.direction)
        return Move(
            state=new,
            point=box.clip(target),
            accepted=new.anchor,
            value=new.value + new.slope * new.fraction * (1 - new.fraction / 2),
            settled=new.settled,
            stuck=new.stuck,
        )
