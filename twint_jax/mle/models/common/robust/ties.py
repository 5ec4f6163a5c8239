"""How discrete the responses are. Equal values lie on a line exactly, and yet show no precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.ranks import ranked
from twint_jax.special._loops import fori_loop

_EUCLID_ROUNDS = 6  # each at least halves the step, and most do far more
_MOST_STEPS = 1e5  # from the median; further off, a value's place on the grid is lost in rounding
_ON_GRID = 1e-4  # of a step
_LEAST_SHARE_ON_GRID = 0.75  # the rest may be too far off to tell


class Ties(NamedTuple):
    repeats: Array  # of the commonest value, beyond its first
    step: Array  # of a grid that the values lie on, as counts and rounded readings do; or 0


def _grid_step(offsets: Array, counts: Array) -> Array:
    """The greatest common divisor of some distances, by Euclid's algorithm on all at once."""

    def remainders(step: Array) -> Array:
        multiples = offsets / step
        is_near = (counts > 0) & (jnp.abs(multiples) < _MOST_STEPS)
        return jnp.where(is_near, jnp.abs(multiples - jnp.round(multiples)), jnp.inf)

    def refined(_: Array, step: Array) -> Array:
        left = remainders(step)
        return step * jnp.min(jnp.where(left > _ON_GRID, left, 1), initial=1)

    nearest = jnp.min(jnp.where((counts > 0) & (offsets != 0), jnp.abs(offsets), jnp.inf))
    step = fori_loop(_EUCLID_ROUNDS, refined, nearest)
    left = remainders(step)
    others = jnp.where(offsets == 0, 0, counts)
    on_grid = jnp.sum(jnp.where(left <= _ON_GRID, others, 0))
    is_off_grid = jnp.any(jnp.isfinite(left) & (left > _ON_GRID))
    is_grid = ~is_off_grid & (on_grid >= _LEAST_SHARE_ON_GRID * jnp.sum(others))
    return jnp.where(is_grid & jnp.isfinite(step), step, 0)


def ties_in(y: Array, counts: Array) -> Ties:
    values, below, up_to = ranked(jnp.where(counts > 0, y, jnp.inf), counts)
    median = jnp.min(jnp.where(2 * up_to >= jnp.max(up_to), values, jnp.inf))
    return Ties(
        repeats=jnp.maximum(jnp.max(up_to - below) - 1, 0),
        step=_grid_step(jnp.where(counts > 0, y - median, 0), counts),
    )
