"""The centre and scatter of multivariate data, and the data in standard coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from twint_jax.mle.core.triangles import lower_entries, lower_matrix
from twint_jax.mle.models.common.standardise import summarise
from twint_jax.mle.models.common.starts import Placement
from twint_jax.mle.models.common.univariate import HARMLESS_DISTANCE
from twint_jax.mle.models.interface.rows import Rows
from twint_jax.mle.optimize.linalg import matmul
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import log
from twint_jax.special._loops import fori_loop

_RESISTANT_DF = 3  # of the t whose location and scatter are the first guess


def invert(tril: Array) -> Array:
    return solve_triangular(tril, jnp.eye(len(tril), dtype=tril.dtype), lower=True)


class Scatter(NamedTuple):
    centre: Array
    root: Array  # a Cholesky factor

    @staticmethod
    def of(placement: Placement) -> "Scatter":
        root = invert(lower_matrix(placement.scale, len(placement.location)))
        return Scatter(centre=matmul(root, placement.location), root=root)

    def placement(self) -> Placement:
        whitening = invert(self.root)
        return Placement(location=matmul(whitening, self.centre), scale=lower_entries(whitening))

    def whiten(self, y: Array) -> Array:
        """The rows of y, in coordinates where this centre is 0 and this scatter is the identity."""
        return solve_triangular(self.root, (y - self.centre[None]).T, lower=True).T


def weighted_gram(y: Array, weights: Array) -> Array:
    """The sum of each row's outer product with itself, times its weight."""
    return matmul(y.T * weights[None], y)


def moments(y: Array, weights: Array, held_centre: Array) -> Scatter:
    """The weighted mean, unless it is held, and the scatter about it."""
    share = weights / jnp.sum(weights)
    centre = jnp.where(jnp.isnan(held_centre), matmul(share, y), held_centre)
    return Scatter(centre, root=jnp.linalg.cholesky(weighted_gram(y - centre[None], share)))


def resistant_scatter(y: Array, weights: Array, held_centre: Array, rounds: int) -> Scatter:
    """Reweighting steps for a t's location and scatter, from coordinates that are standardised."""

    def reweighted(z: Array) -> Scatter:
        return moments(y, weights / (_RESISTANT_DF + jnp.sum(z * z, axis=1)), held_centre)

    return fori_loop(rounds - 1, lambda _, last: reweighted(last.whiten(y)), reweighted(y))


class StandardCoordinates(NamedTuple):
    y: Array
    centre: Array
    spread: Array
    log_excess: Array  # a far row is pulled in along its ray, and this is made up afterwards


def standardise_coordinates(y: Array, rows: Rows, held_loc: Array) -> StandardCoordinates:
    summary = jax.vmap(summarise, (1, None))(y, rows.weights)
    centre = jnp.where(jnp.isnan(held_loc), summary.centre, lax.stop_gradient(held_loc))
    spread = jnp.where(summary.spread > 0, summary.spread, 1)
    is_near = jnp.abs(y - centre[None]) < HARMLESS_DISTANCE * spread[None]
    y = jnp.where((rows.weights > 0)[:, None] | is_near, y, centre[None])
    y = (y / 2 - centre[None] / 2) / spread[None] * 2
    furthest_kept = by_precision(y, 1e15, 1e4)
    excess = jnp.maximum(lax.stop_gradient(jnp.max(jnp.abs(y), axis=1)) / furthest_kept, 1)
    return StandardCoordinates(y / excess[:, None], centre, spread, log_excess=log(excess))
