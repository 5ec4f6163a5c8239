"""The two-piece twin-t, fitted in the twin-t's coordinate and log gamma.

The scale of z is the mean of the two halves' scales.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, only_in
from twint_jax.mle.core.sums import computed_once, fused_sums
from twint_jax.mle.families.base import BodyFrame, NestsTwin, Start
from twint_jax.mle.families.tuned import ClippedZ
from twint_jax.mle.families.twint import (
    Terms,
    Twin,
    log_kernel,
    summed_log_kernel,
    terms_of,
    twin_within,
)
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import Scalar

_MOST_SKEW = 100.0  # one half then holds all but 1e-4 of the mass

# Each gamma to start from, and how many scales its mode lies below a symmetric fit's centre.
_SKEW_STARTS = ((1.4, 0.5), (2.2, 1.0), (4.0, 1.5))


class _Constants(NamedTuple):
    u: Jet
    log_height: Jet
    left_factor: Jet  # takes z to the twin-t's axis
    right_factor: Jet


def _mean_width(gamma: Array) -> Array:
    return (gamma + 1 / gamma) / 2


class TwoPiece(Twin, NestsTwin):
    searched: ClassVar = Twin.searched | {"gamma": (1 / _MOST_SKEW, _MOST_SKEW)}
    moderate: ClassVar = Twin.moderate | {"gamma": (0.75, 1 / 0.75)}
    converges_quadratically = False  # the curvature jumps as the mode passes an observation
    usual_steps = 8

    def shapes(self, coordinates: Array) -> Array:
        tail, log_gamma = coordinates
        return self.vector([self.tail_index(tail), jnp.exp(log_gamma)])

    def coordinates(self, shapes: Array) -> Array:
        df, gamma = shapes
        return self.vector([self.tail_coordinate(df), jnp.log(gamma)])

    def bounds(self) -> tuple[Array, Array]:
        log_most = math.log(_MOST_SKEW)
        return self.vector([0.0, -log_most]), self.vector([self.heaviest, log_most])

    def frame(self, coordinates: Array) -> BodyFrame:
        twin = super().frame(coordinates)
        log_mean_width = jnp.log(_mean_width(jnp.exp(coordinates[1])))
        return twin._replace(log_width=twin.log_width + log_mean_width)

    def mean_and_deviation(self, coordinates: Array) -> tuple[Array, Array]:
        lean = jnp.tanh(coordinates[1])  # the halves' scales are 1 - lean and 1 + lean
        mean = 2 * lean * self.absolute_moment(1, coordinates)
        mean_square = (1 + 3 * lean * lean) * self.absolute_moment(2, coordinates)
        return mean, jnp.sqrt(mean_square - mean * mean)

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        return [df, 1.0]

    def nested_twin(self) -> Twin:
        return twin_within(self, held_df=self.held_shapes[0])

    def starts_near_twin(self, df: Array) -> list[Start]:
        def both_ways(df: Scalar, gamma: float, move: float, stretch: float) -> list[Start]:
            return [Start((df, gamma), -move, stretch), Start((df, 1 / gamma), move, stretch)]

        # A symmetric fit mistakes skewness for heavy tails, so its df is only a rough guide.
        moderate_df = jnp.clip(df, 2, 6)
        starts = [Start((df, 1.0))]
        for gamma, move in _SKEW_STARTS:
            starts += both_ways(moderate_df, gamma, move, stretch=1.0)
        starts += both_ways(math.inf, *_SKEW_STARTS[1], stretch=1.3)
        return [*starts, Start((2.0, 1.0), stretch=0.7)]

    def step_limits(self, coordinates: Array) -> Array:
        return self.vector([self.tail_step_limit, 0.5])

    def _constants(self, coordinates: Array) -> _Constants:
        def scalars(coordinates: Array) -> Sequence[Array]:
            gamma = jnp.exp(coordinates[1])
            factors = (_mean_width(gamma) * gamma, _mean_width(gamma) / gamma)
            return (*self.kernel_constants(coordinates), *factors)

        u, log_height, left_factor, right_factor = self.jets_of(scalars, coordinates)
        tail, skew = self.shape_variables
        return _Constants(
            u=only_in(u, tail),
            log_height=only_in(log_height, tail),
            left_factor=only_in(left_factor, skew),
            right_factor=only_in(right_factor, skew),
        )

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        constants = self._constants(coordinates)
        factor = choose(z.unclipped < 0, constants.left_factor, constants.right_factor)
        return log_kernel(z.times(factor), constants.u) + constants.log_height

    def summed_derivatives(
        self,
        residual: Array,
        log_scale: Array,
        coordinates: Array,
        smoothing: Array,
        weights: Array,
    ) -> Jet:
        """The twin-t's six sums, once for each half."""
        u, log_height, left_factor, right_factor = self._constants(coordinates)
        log_unit = self.log_scale_of_z(log_scale, coordinates)
        log_left_unit = log_unit - left_factor.log(jnp.log(left_factor.value))
        log_right_unit = log_unit - right_factor.log(jnp.log(right_factor.value))

        is_left = residual < 0
        inverse_unit = choose(
            is_left, jnp.exp(-log_left_unit.value), jnp.exp(-log_right_unit.value)
        )
        terms = terms_of(ClippedZ.of(residual * inverse_unit), u.value)
        left_terms = [term * jnp.where(is_left, weights, 0) for term in terms]
        right_terms = [term * jnp.where(is_left, 0, weights) for term in terms]
        count, *sums = fused_sums([weights, *left_terms, *right_terms])

        left = summed_log_kernel(Terms(*sums[: len(terms)]), log_left_unit, u)
        right = summed_log_kernel(Terms(*sums[len(terms) :]), log_right_unit, u)
        return computed_once((log_height - log_unit) * count + left + right)
