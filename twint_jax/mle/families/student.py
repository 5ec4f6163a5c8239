"""The Student t, fitted in 1 / df, in which the normal is an ordinary bound."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families.base import LEAST_DF, BodyFrame
from twint_jax.mle.families.tuned import ClippedZ, Discounting, Innovation
from twint_jax.mle.families.twint import MULTIMODAL_DF
from twint_jax.special._arrays import Scalar, by_precision
from twint_jax.special._elementary import horner, positive_log
from twint_jax.stats._formulas import student

_SERIES_TERMS = 10


def _scaled_log(z: ClippedZ, inverse_df: Jet) -> Jet:
    """df log(1 + z^2 / df), which is smooth in 1 / df."""
    square = z.clipped.value * z.clipped.value
    x = inverse_df.value * square
    shrinkage = 1 / (1 + x)
    df = 1 / jnp.where(inverse_df.value > 0, inverse_df.value, 1)
    log = positive_log(jnp.where(z.is_far, jnp.abs(z.unclipped), 1 + x))
    log = jnp.where(z.is_far, 2 * log - jnp.log(df), log)

    # Its value and two derivatives in 1 / df. These cancel for small x, where a series takes over.
    direct = (
        log * df,
        (x * shrinkage - log) * df**2,
        (2 * log - x * shrinkage * (2 + x * shrinkage)) * df**3,
    )
    is_small = x < by_precision(x, 0.02, 0.2)
    small_square = jnp.where(is_small, square, 0)
    small_x = jnp.where(is_small, x, 0)
    coefficients = [(-1) ** k / (k + 1) for k in range(_SERIES_TERMS)]  # of log(1 + x) / x
    derivatives = []
    for order, exact in enumerate(direct):
        by_series = small_square ** (order + 1) * horner(small_x, coefficients)
        derivatives.append(jnp.where(is_small, by_series, exact))
        coefficients = [k * c for k, c in enumerate(coefficients)][1:]

    value, by_inverse_df, by_inverse_df_twice = derivatives
    by_z = 2 * z.clipped.value * shrinkage
    return Jet.of(
        value,
        slopes={"z": by_z, "inverse_df": by_inverse_df},
        curvatures={
            ("z", "z"): 2 * shrinkage * (2 * shrinkage - 1),
            ("z", "inverse_df"): -by_z * square * shrinkage,
            ("inverse_df", "inverse_df"): by_inverse_df_twice,
        },
    ).at(z=z.clipped, inverse_df=inverse_df)


class Student(Innovation, Discounting):
    searched: ClassVar = {"df": (LEAST_DF, math.inf)}
    moderate: ClassVar = {"df": (4.0, math.inf)}
    mode_is_loc = True
    converges_quadratically = True
    usual_steps = 8

    def shapes(self, coordinates: Array) -> Array:
        return 1 / coordinates

    def coordinates(self, shapes: Array) -> Array:
        return 1 / shapes

    def bounds(self) -> tuple[Array, Array]:
        return self.vector([0.0]), self.vector([1 / LEAST_DF])

    def frame(self, coordinates: Array) -> BodyFrame:
        zero = jnp.zeros((), coordinates.dtype)
        return BodyFrame(log_width=zero, shift=zero)

    def mean_and_deviation(self, coordinates: Array) -> tuple[Array, Array]:
        (inverse_df,) = coordinates
        return jnp.zeros_like(inverse_df), 1 / jnp.sqrt(1 - 2 * inverse_df)

    def discount(self, z: Array, coordinates: Array) -> Array:
        (inverse_df,) = coordinates
        return 1 / (1 + inverse_df * z * z)

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        # The same data give a t the larger df, and the more so the lighter the tails are.
        return [df * (1 + df / 6)]

    def step_limits(self, coordinates: Array) -> Array:
        return 0.3 + coordinates

    def is_spike(self, coordinates: Array) -> Array:
        return ~self.held[0] & (coordinates[0] > 0.999 / LEAST_DF)

    def may_have_other_peaks(self, coordinates: Array) -> Array:
        return self.shapes(coordinates)[0] < MULTIMODAL_DF

    def is_normal_limit(self, coordinates: Array) -> Array:
        return coordinates[0] == 0

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        def scalars(coordinates: Array) -> Sequence[Array]:
            return coordinates[0], student.log_constant(coordinates[0])

        inverse_df, log_constant = self.jets_of(scalars, coordinates)
        return _scaled_log(z, inverse_df) * ((inverse_df + 1.0) * -0.5) + log_constant
