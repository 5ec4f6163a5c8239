"""Steps by any optax optimiser, which minimises minus the mean term of the objective.

optax has no bounds, so a sine folds each bounded coordinate out into the whole line.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.optimize.newton import newton_direction
from twint_jax.mle.optimize.objective import Derivatives, Move, Objective

if TYPE_CHECKING:
    import optax

_JUST_INSIDE = 0.999  # on a bound the fold is stationary, so a run starts at this share of the way
_WITHIN_REACH = 1e-3  # a bound this near counts as reached, since the fold only creeps up to it
_ROUGH_GAIN = 1e-4  # with less than this left to gain, Newton's method takes over


class OptaxState(NamedTuple):
    inner: optax.OptState
    unbounded: Array  # the point before it is folded


class _Fold(NamedTuple):
    bounded: Array
    middle: Array
    half_width: Array


@dataclass(frozen=True)
class OptaxRule:
    """A step rule with the methods of `Newton`."""

    objective: Objective[Array]
    optimizer: optax.GradientTransformationExtraArgs
    steps_per_run = 3000

    @property
    def _fold(self) -> _Fold:
        lower, upper = self.objective.box
        bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
        return _Fold(
            bounded=bounded,
            middle=jnp.where(bounded, (lower + upper) / 2, 0),
            half_width=jnp.where(bounded, (upper - lower) / 2, 0),
        )

    def _point(self, unbounded: Array) -> Array:
        fold = self._fold
        folded = fold.middle + fold.half_width * jnp.sin(unbounded)
        return self.objective.box.clip(jnp.where(fold.bounded, folded, unbounded))

    def _loss_and_slope(self, unbounded: Array, derivatives: Derivatives) -> tuple[Array, Array]:
        fold = self._fold
        stretch = jnp.where(fold.bounded, fold.half_width * jnp.cos(unbounded), 1)
        terms = self.objective.terms
        return -derivatives.value / terms, -derivatives.gradient * stretch / terms

    def begin(self, point: Array) -> tuple[OptaxState, Array]:
        fold = self._fold
        sine = (point - fold.middle) / jnp.where(fold.half_width > 0, fold.half_width, 1)
        angle = jnp.arcsin(jnp.clip(sine, -_JUST_INSIDE, _JUST_INSIDE))
        unbounded = jnp.where(fold.bounded, angle, point)
        # A loop's state must keep its types, so none may be weak.
        inner = self.optimizer.init(unbounded)
        inner = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), inner)
        return OptaxState(inner=inner, unbounded=unbounded), self._point(unbounded)

    def _is_settled(self, point: Array, derivatives: Derivatives) -> Array:
        """Judged by what a Newton step could still gain."""
        box = self.objective.box
        wall = jnp.where(derivatives.gradient < 0, box.lower, box.upper)
        on_walls = jnp.where(jnp.abs(wall - point) < _WITHIN_REACH, wall, point)
        direction, concave = newton_direction(on_walls, derivatives, box)
        gain = jnp.sum(derivatives.gradient * direction)
        rounding = self.objective.rounding(point, derivatives.value)
        return concave & (gain < jnp.maximum(_ROUGH_GAIN, rounding))

    def step(
        self, state: OptaxState, point: Array, level: Array, derivatives: Derivatives
    ) -> Move[OptaxState]:
        def loss_and_slope(unbounded: Array) -> tuple[Array, Array]:
            there = self.objective.evaluate(self._point(unbounded), level)
            return self._loss_and_slope(unbounded, there)

        # A line search differentiates the loss, and is given the objective's own gradient.
        loss_function = jax.custom_vjp(lambda unbounded: loss_and_slope(unbounded)[0])
        loss_function.defvjp(loss_and_slope, lambda slope, cotangent: (cotangent * slope,))

        loss, slope = self._loss_and_slope(state.unbounded, derivatives)
        update, inner = self.optimizer.update(
            slope, state.inner, state.unbounded, value=loss, grad=slope, value_fn=loss_function
        )
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.inner)
        unbounded = (state.unbounded + update).astype(point.dtype)
        settled = self._is_settled(point, derivatives)
        return Move(
            state=OptaxState(inner=inner, unbounded=unbounded),
            point=jnp.where(settled, point, self._point(unbounded)),
            accepted=point,
            value=derivatives.value,
            settled=settled,
            stuck=~jnp.isfinite(derivatives.value),
        )
