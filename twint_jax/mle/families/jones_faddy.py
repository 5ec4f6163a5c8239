"""The Jones-Faddy twin-t, fitted in 1 / sqrt(a) and 1 / sqrt(b)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families.base import LEAST_DF, BodyFrame, Start
from twint_jax.mle.families.skewing import MOST_DF, ModalForm, Skewed, skewing_at
from twint_jax.mle.families.tuned import ClippedZ
from twint_jax.mle.families.twint import Twin, df_if_light, twin_within
from twint_jax.special._arrays import Scalar
from twint_jax.special._elementary import LOG2, asinh_square, positive_log
from twint_jax.special._gamma import log_beta
from twint_jax.stats._formulas import jones_faddy
from twint_jax.stats._formulas.skewing import logit_of

_NEARLY_NORMAL_DF = 100.0  # the start, if the twin-t's fit is the normal
_LIGHT_TAIL = 1e3  # as a shape to start from


class _Body(NamedTuple):
    """The mode and the width of the body, both in units of sqrt(a + b)."""

    mode: Array
    width: Array


def _body(a: Array, b: Array) -> _Body:
    df = a + b
    variance_of_p = (a + 0.5) * (b + 0.5) / (df + 1) ** 2  # p (1 - p) at the mode
    exp_t = (4 * variance_of_p) ** -0.25
    logit_slope = 4 * exp_t * ((exp_t + 1 / exp_t) / 2) ** -1.5
    return _Body(
        mode=jones_faddy.mode(a, b) / jnp.sqrt(df),
        width=2 / (logit_slope * jnp.sqrt((df + 1) * variance_of_p)),
    )


def _t_and_logit(x: ClippedZ) -> tuple[Jet, Jet]:
    """asinh(x^2) and logit(p(x)), for x in units of sqrt(a + b)."""
    at = skewing_at(x.clipped.value)
    t = asinh_square(x.unclipped, jnp.ones((), x.unclipped.dtype))
    logit = jnp.sign(x.unclipped) * (4 * t + 2 * positive_log(1 + jnp.abs(at.tilt)))
    t_slope = 2 * x.clipped.value * at.sech
    t_curvature = 2 * at.sech * (2 * at.sech * at.sech - 1)
    return (
        x.clipped.apply(t, t_slope, t_curvature),
        x.clipped.apply(logit, at.logit_slope, at.logit_curvature),
    )


def _shapes_with_mode(mode: Array, df: Array) -> tuple[Array, Array]:
    logit = logit_of(mode, df)
    return (df + 1) * jax.nn.sigmoid(logit) - 0.5, (df + 1) * jax.nn.sigmoid(-logit) - 0.5


def _log_pdf_or_nan(x: Array, a: Array, b: Array) -> Array:
    return jnp.where(jnp.minimum(a, b) > 0, jones_faddy.log_pdf(x, a, b), jnp.nan)


class JonesFaddy(Skewed):
    searched: ClassVar = dict.fromkeys(("a", "b"), (LEAST_DF, MOST_DF))
    moderate: ClassVar = dict.fromkeys(("a", "b"), (1.75, 3.0)) | {"df": (3.0, MOST_DF)}
    modal_form = ModalForm(shapes=_shapes_with_mode, log_pdf=_log_pdf_or_nan)
    tail_count = 2
    usual_steps = 12

    def shapes(self, coordinates: Array) -> Array:
        return coordinates**-2

    def coordinates(self, shapes: Array) -> Array:
        return shapes**-0.5

    def bounds(self) -> tuple[Array, Array]:
        lightest, heaviest = self.tail_bounds
        return self.vector([lightest] * 2), self.vector([heaviest] * 2)

    def frame(self, coordinates: Array) -> BodyFrame:
        a, b = self.shapes(coordinates)
        body = _body(a, b)
        return BodyFrame(
            log_width=jnp.log(body.width * jnp.sqrt(a + b)), shift=body.mode / body.width
        )

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        return [df / 2, df / 2]

    def nested_twin(self) -> Twin:
        return twin_within(self, held_df=df_if_light(self.held_shapes[1]))

    def starts_near_twin(self, df: Array) -> list[Start]:
        def both_ways(light: Scalar, heavy: Scalar, move: float, stretch: float) -> list[Start]:
            return [Start((light, heavy), -move, stretch), Start((heavy, light), move, stretch)]

        half = jnp.minimum(df, 6) / 2
        return [
            Start(self.shapes_like_twin(jnp.where(jnp.isinf(df), _NEARLY_NORMAL_DF, df))),
            *both_ways(2 * half, half, move=0.3, stretch=1.0),
            *both_ways(_LIGHT_TAIL, 2 * half, move=0.4, stretch=0.9),
            *both_ways(_LIGHT_TAIL, 60.0, move=0.1, stretch=1.0),
            *both_ways(3.0, 0.7, move=0.8, stretch=0.5),
            Start((1.0, 1.0), stretch=0.7),
        ]

    def step_limits(self, coordinates: Array) -> Array:
        return self.tail_step_limit(coordinates)

    def term_size(self, coordinates: Array) -> Scalar:
        return 1 + jnp.sum(self.shapes(coordinates)) / 16

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        def scalars(coordinates: Array) -> Sequence[Array]:
            a, b = self.shapes(coordinates)
            body = _body(a, b)
            of_x = jones_faddy.log_constant(a, b) - (a + b) / 4 * LOG2 - log_beta(a / 4, b / 4)
            log_constant = of_x + jnp.log(body.width * jnp.sqrt(a + b))
            return body.mode, body.width, (a - b) / 8, -(a + b + 1) / 2, log_constant

        mode, width, logit_power, t_power, log_constant = self.jets_of(scalars, coordinates)
        t, logit = _t_and_logit(z.times(width).plus(mode))
        return logit * logit_power + t * t_power + log_constant
