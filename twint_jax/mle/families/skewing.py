"""What the families that are built on the paper's p(x) share: its derivatives, and a coordinate."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.families.base import LEAST_DF, NestsTwin
from twint_jax.mle.families.tuned import Tuned
from twint_jax.special._arrays import by_precision

MOST_DF = 1e5  # stands for inf; beyond it, terms of this size cancel and leave only rounding
_MOST_DF_IN_FLOAT32 = 1e3


class Skewing(NamedTuple):
    """Functions of x, in units of sqrt(df). t is asinh(x^2)."""

    sech: Array  # 1 / cosh(t)
    decay: Array  # exp(-t)
    tilt: Array  # 2 p - 1
    logit_slope: Array
    logit_curvature: Array


def skewing_at(x: Array) -> Skewing:
    sinh = x * x
    cosh = jnp.sqrt(1 + sinh * sinh)
    sech = 1 / cosh
    root_cosh = jnp.sqrt(cosh)
    decay = 1 / (cosh + sinh)
    logit_slope = 4 * (1 + sinh * sech) * root_cosh * sech
    return Skewing(
        sech=sech,
        decay=decay,
        tilt=2 * x * root_cosh * decay,
        logit_slope=logit_slope,
        logit_curvature=logit_slope * x * sech * (2 - 3 * sinh * sech),
    )


class ModalForm(NamedTuple):
    """What the paper's modal regression needs, in which the skewness follows the mode."""

    shapes: Callable[[Array, Array], tuple[Array, Array]]  # (mode, df); NaN or invalid if none can
    log_pdf: Callable[..., Array]  # (x, *shapes); NaN for invalid shapes
    reach_used: Callable[..., Array] | None = None  # (*shapes): in [-1, 1], if the mode is limited


class Skewed(Tuned, NestsTwin):
    """A tail index is fitted as its inverse square root, in which these families near the normal.

    They can mimic slight skewness ever more finely on the way, so no run lands on that limit.
    """

    only_approaches_normal = True
    modal_form: ClassVar[ModalForm]
    tail_count: ClassVar[int]  # the tail indices come first among the shapes

    @property
    def tail_bounds(self) -> tuple[float, float]:
        most = by_precision(self.held_shapes, MOST_DF, _MOST_DF_IN_FLOAT32)
        return most**-0.5, LEAST_DF**-0.5

    def tail_step_limit(self, coordinate: Array) -> Array:
        return 0.15 + coordinate / 3

    def is_spike(self, coordinates: Array) -> Array:
        _, heaviest = self.tail_bounds
        return jnp.any((~self.held & (coordinates > 0.999 * heaviest))[: self.tail_count])

    def is_normal_limit(self, coordinates: Array) -> Array:
        return jnp.all(coordinates[: self.tail_count] == 0)
