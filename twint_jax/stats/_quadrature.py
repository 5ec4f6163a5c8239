"""A fixed rule for smooth integrands on the line, used for entropies and near-normal moments."""

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import leading_axis

_STEP = 0.04
_HALF_COUNT = 230


def line_rule(centre: Array, width: Array) -> tuple[Array, Array]:
    """Nodes and weights on a new leading axis: the trapezoid rule after a sinh map.

    It resolves features of the given width, and reaches 5,000 widths from the centre.
    """
    centre, width = lax.stop_gradient((centre, width))
    grid = leading_axis(range(-_HALF_COUNT, _HALF_COUNT + 1), centre, width) * _STEP
    return centre[None] + width[None] * jnp.sinh(grid), width[None] * jnp.cosh(grid) * _STEP
