"""A safeguarded Newton step in a box, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from twint_jax.mle._linalg import solve_definite
from twint_jax.special._arrays import by_precision


class Box(NamedTuple):
    """Bounds on the parameters; a held parameter has equal ones."""

    lower: Array
    upper: Array

    def clip(self, theta: Array) -> Array:
        return jnp.clip(theta, self.lower, self.upper)

    def faces(self, theta: Array) -> tuple[Array, Array]:
        """Which parameters are on their lower and on their upper bound, to rounding."""
        slack = 8 * jnp.finfo(theta.dtype).eps * jnp.abs(theta)
        return theta <= self.lower + slack, theta >= self.upper - slack


class NewtonState(NamedTuple):
    """The last accepted point, the line being searched from it, and the verdict so far."""

    anchor: Array
    value: Array
    direction: Array
    slope: Array  # along the direction: minus the squared Newton decrement
    fraction: Array  # of the direction that the pending step takes
    settled: Array  # the pending step lands on a minimum
    stuck: Array  # at a saddle, or no step helps


def newton_direction(theta: Array, grad: Array, hessian: Array, box: Box) -> tuple[Array, Array]:
    """The projected Newton direction of Bertsekas (1982), and whether the Hessian is definite."""
    at_lower, at_upper = box.faces(theta)
    free = ~((at_lower & (grad >= 0)) | (at_upper & (grad <= 0)))
    step, least = solve_definite(hessian, -grad[:, None], free)
    outward = (at_lower & (step[:, 0] < 0)) | (at_upper & (step[:, 0] > 0))
    return jnp.where(outward, 0, step[:, 0]), least > -by_precision(theta, 1e-7, 1e-3)


def newton() -> optax.GradientTransformationExtraArgs:
    """Minimise with one evaluation a step: a trial that fails Armijo's test is stepped back from.

    `update` takes the `value` and `hessian` at the current parameters, the `box`, the `limits` on
    one step, the `noise` in the value and the `tolerance` on the squared decrement.
    """

    def init(params: Any) -> NewtonState:
        zero, no = jnp.zeros((), params.dtype), jnp.asarray(False)
        return NewtonState(params, zero + jnp.inf, jnp.zeros_like(params), zero, zero, no, no)

    def update(
        grad: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Array, NewtonState]:
        value, hessian, box, noise = (extra[k] for k in ("value", "hessian", "box", "noise"))
        expected = state.fraction * state.slope
        finite = jnp.isfinite(value + jnp.sum(grad) + jnp.sum(hessian))
        accepted = finite & (value <= state.value + 1e-4 * expected + noise)

        direction, definite = newton_direction(params, grad, hessian, box)
        slope = jnp.sum(grad * direction)
        wall = jnp.where(direction > 0, box.upper, box.lower)
        room = jnp.where(direction == 0, jnp.inf, (wall - params) / direction)
        fraction = jnp.min(jnp.minimum(room, extra["limits"] / jnp.abs(direction)), initial=1)
        flat = -slope < extra["tolerance"]
        forward = NewtonState(
            params, value, direction, slope, fraction, flat & definite, flat & ~definite
        )

        # The minimum of the parabola through both ends, kept away from either.
        shrink = -expected / (2 * (value - state.value - expected))
        shrink = jnp.where(finite, jnp.clip(shrink, 0.1, 0.5), 0.2)
        back = state._replace(fraction=state.fraction * shrink, stuck=~(-expected > 1e-4 * noise))

        new = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), forward, back)
        target = jnp.where(
            accepted & (room <= fraction), wall, new.anchor + new.fraction * new.direction
        )
        return target - params, new

    return optax.GradientTransformationExtraArgs(init, update)
