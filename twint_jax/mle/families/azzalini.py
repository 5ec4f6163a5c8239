"""The Azzalini-type twin-t, fitted in 1 / sqrt(df) and phi."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, only_in
from twint_jax.mle.families import radial, twint
from twint_jax.mle.families.base import LEAST_DF, BodyFrame, Start
from twint_jax.mle.families.skewing import MOST_DF, ModalForm, Skewed, skewing_at
from twint_jax.mle.families.tuned import ClippedZ
from twint_jax.special._arrays import Scalar
from twint_jax.special._elementary import log
from twint_jax.stats._formulas import azzalini
from twint_jax.stats._formulas.skewing import logit_of

_MOST_STARTING_DF = 30.0  # the skew fades as df grows, so a start beyond this could not feel it
_WELL_SKEWED = 0.35  # a start on the same side as such a peak only finds it again


def _heaviness(inverse_root_df: Array) -> radial.Heaviness:
    value = inverse_root_df**2 / (1 + inverse_root_df**2)
    return radial.Heaviness(value=value, square=value * value)


def _log_tilt(x: Jet, phi: Jet) -> Jet:
    """log(1 + phi (2 p - 1)), without cancellation in the tail that phi = +-1 thins."""
    at = skewing_at(x.value)
    variance_of_tilt = at.decay**4  # 4 p (1 - p)
    tilt = x.apply(
        at.tilt,
        variance_of_tilt * at.logit_slope / 2,
        variance_of_tilt * (at.logit_curvature - at.tilt * at.logit_slope**2) / 2,
    )
    thinning = jnp.where(x.value < 0, phi.value, -phi.value)
    weight = 1 - thinning + thinning * variance_of_tilt / (1 + jnp.abs(at.tilt))
    return (tilt * phi).with_value(weight).log(log(weight))


def _shapes_with_mode(mode: Array, df: Array) -> tuple[Array, Array]:
    tilt = jnp.tanh(logit_of(mode, df) / 2)
    power = (df + 1) / 4
    room = 1 - (power + 1) * tilt * tilt
    return df, jnp.where(room > 0, power * tilt / room, jnp.nan)


class Azzalini(Skewed):
    searched: ClassVar = {"df": (LEAST_DF, MOST_DF)}
    moderate: ClassVar = {"df": (3.0, 8.0), "phi": (0.0, 0.0)}
    mirrored_shape = "phi"
    modal_form = ModalForm(
        shapes=_shapes_with_mode, log_pdf=azzalini.log_pdf, reach_used=lambda df, phi: phi
    )
    tail_count = 1
    usual_steps = 32

    def shapes(self, coordinates: Array) -> Array:
        inverse_root_df, phi = coordinates
        return self.vector([inverse_root_df**-2, phi])

    def coordinates(self, shapes: Array) -> Array:
        df, phi = shapes
        return self.vector([df**-0.5, phi])

    def bounds(self) -> tuple[Array, Array]:
        lightest, heaviest = self.tail_bounds
        return self.vector([lightest, -1.0]), self.vector([heaviest, 1.0])

    def frame(self, coordinates: Array) -> BodyFrame:
        log_width = _heaviness(coordinates[0]).log_width(beta=2.0)
        mode = azzalini.mode(*self.shapes(coordinates))
        return BodyFrame(log_width=log_width, shift=mode * jnp.exp(-log_width))

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        return [df, 0.0]

    def nested_twin(self) -> twint.Twin:
        return twint.twin_within(self, held_df=self.held_shapes[0])

    def starts_near_twin(self, df: Array) -> list[Start]:
        def both_ways(df: Array, phi: float, move: float, stretch: float) -> list[Start]:
            return [Start((df, phi), -move, stretch), Start((df, -phi), move, stretch)]

        moderate_df = jnp.minimum(df, _MOST_STARTING_DF)
        return [
            Start((jnp.where(jnp.isinf(df), moderate_df, df), 0.0)),
            *both_ways(moderate_df, phi=0.7, move=0.1, stretch=1.1),
            *both_ways(moderate_df, phi=1.0, move=0.2, stretch=1.2),
            *both_ways(jnp.minimum(df, 2), phi=0.9, move=0.4, stretch=1.0),
        ]

    def usual_starts(self, best: Array) -> Sequence[Array | bool]:
        """phi = 0 is often a saddle, with a peak on each side."""
        _, phi = best
        return [True, phi < _WELL_SKEWED, phi > -_WELL_SKEWED]

    def step_limits(self, coordinates: Array) -> Array:
        return self.vector([self.tail_step_limit(coordinates[0]), 0.5])

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        def scalars(coordinates: Array) -> Sequence[Array]:
            heaviness = _heaviness(coordinates[0])
            u = heaviness.u(beta=2.0, dim=1)
            log_height = radial.log_height_at_centre(u, 2.0, 1)
            width_over_root_df = jnp.sqrt(heaviness.value)
            return u, log_height, width_over_root_df, self.frame(coordinates).shift

        u, log_height, width_over_root_df, shift = self.jets_of(scalars, coordinates)
        tail, skew = self.shape_variables
        from_loc = z.plus(shift)
        x = from_loc.clipped * only_in(width_over_root_df, tail)
        log_twin = twint.log_kernel(from_loc, only_in(u, tail)) + only_in(log_height, tail)
        return log_twin + _log_tilt(x, Jet.variable(skew, coordinates[1]))
