"""Starts for very many quantiles of one law, interpolated from a few exact ones."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from twint_jax.special._arrays import Scalar
from twint_jax.special._elementary import LOG2, horner, positive_log

LEAST_POINTS = 2**15  # for fewer, a table saves less than it costs to compile
DEEPEST = 20.0  # e-folds below 1/2 that it covers, which leaves out 1e-9 of a tail

# At this degree an ordinary law's starts are within Halley's tolerance, so one step is enough.
_DEGREE = 13
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_HALF_SPAN = math.log1p(DEEPEST) / 2


def is_worth_building(log_tail: Array, *shapes: Scalar) -> bool:
    """Whether these are very many points of one law."""
    is_one_law = all(jnp.size(shape) == 1 for shape in shapes)
    return is_one_law and log_tail.size >= LEAST_POINTS


def interpolated_roots(
    solve: Callable[[Array, Array], Array], log_tail: Array, side: Array
) -> Array:
    """Roughly `solve(log_tail, side)`, for tails from 1/2 down to `DEEPEST` and boolean sides.

    `solve` gets flat arrays. The result is a polynomial in the log of 1 + depth.
    """
    depths = np.tile(np.expm1((_NODES + 1) * _HALF_SPAN), 2)
    sides = np.repeat([True, False], len(_NODES))
    roots = solve(jnp.asarray(-depths - LOG2, log_tail.dtype), jnp.asarray(sides)).reshape(2, -1)
    to_coefficients = jnp.asarray(_TO_COEFFICIENTS, log_tail.dtype)
    coefficients = jnp.sum(to_coefficients[None] * roots[:, None], axis=-1)
    position = positive_log(1 - LOG2 - log_tail) / _HALF_SPAN - 1
    return horner(position, [jnp.where(side, one, other) for one, other in coefficients.T])


def or_guess(roots: Array, log_tail: Array, guess: Callable[[], Array]) -> Array:
    """Interpolated roots, with a guess in place of any that the table does not cover."""
    is_covered = (log_tail > -DEEPEST) & jnp.isfinite(roots)
    return lax.cond(
        jnp.all(is_covered), lambda: roots, lambda: jnp.where(is_covered, roots, guess())
    )
