"""The generalised twin-t: the radial law with W = |x|^beta."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from twint_jax.stats._family import POSITIVE, TAIL_INDEX, Shape
from twint_jax.stats._formulas import symmetric
from twint_jax.stats._formulas.radial import RadialLaw


def radial_law(dim: int, beta: Array, gamma: Array) -> RadialLaw:
    return RadialLaw(eps=1 / gamma, beta=beta, dim=dim)


def _robustness_weight(x: Array, beta: Array, gamma: Array) -> Array:
    """The score, over that of the exponential power distribution with this beta."""
    return 1 / jnp.hypot(1, jnp.exp(beta * jnp.log(jnp.abs(x)) - jnp.log(gamma)))


_SHAPES = (Shape("beta", POSITIVE), Shape("gamma", TAIL_INDEX))

declaration = dataclasses.replace(
    symmetric.declare("generalized", _SHAPES, radial_law), robustness_weight=_robustness_weight
)
