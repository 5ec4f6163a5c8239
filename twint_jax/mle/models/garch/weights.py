"""Coordinates in which the constraints on a GARCH model's weights are a box.

Those are alpha, beta, alpha + gamma >= 0, and a persistence alpha + gamma / 2 + beta <= 1. Each
weight in turn takes a share of the range that the earlier ones, and any held ones, leave it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.triangles import module_of
from twint_jax.stats._family import Values

_SLACK = 1e-6  # by which held weights may break a constraint, as rounded estimates do


class Weights(NamedTuple):
    alpha: Array
    gamma: Array
    beta: Array

    @property
    def reaction(self) -> Array:
        """The mean weight of a symmetric shock."""
        return self.alpha + self.gamma / 2

    @property
    def persistence(self) -> Array:
        return self.reaction + self.beta


class _Range(NamedTuple):
    low: Array
    high: Array

    def at(self, share: Array, held: Array) -> Array:
        return jnp.where(jnp.isnan(held), self.low + share * (self.high - self.low), held)

    def share_of(self, value: Array) -> Array:
        width = self.high - self.low
        return jnp.clip((value - self.low) / jnp.where(width > 0, width, 1), 0, 1)


def _alpha_range(held: Weights) -> _Range:
    room = 1 - jnp.nan_to_num(held.beta)
    gamma = jnp.nan_to_num(held.gamma)
    high = jnp.where(jnp.isnan(held.gamma), 2 * room, room - gamma / 2)
    return _Range(low=jnp.where(gamma < 0, -gamma, 0), high=high)


def _gamma_range(held: Weights, alpha: Array) -> _Range:
    return _Range(low=-alpha, high=2 * (1 - jnp.nan_to_num(held.beta) - alpha))


def _beta_range(alpha: Array, gamma: Array) -> _Range:
    return _Range(low=jnp.zeros_like(alpha), high=1 - alpha - gamma / 2)


def from_shares(shares: Weights, held: Weights) -> Weights:
    """`held` has NaN for a free weight."""
    alpha = _alpha_range(held).at(shares.alpha, held.alpha)
    gamma = _gamma_range(held, alpha).at(shares.gamma, held.gamma)
    beta = _beta_range(alpha, gamma).at(shares.beta, held.beta)
    return Weights(alpha, gamma, jnp.where(beta < 0, 0, beta))  # which rounding may give


def to_shares(weights: Weights, held: Weights) -> Weights:
    """The shares of the nearest weights, taken in turn, that the constraints allow."""
    of_alpha = _alpha_range(held).share_of(weights.alpha)
    alpha = _alpha_range(held).at(of_alpha, held.alpha)
    of_gamma = _gamma_range(held, alpha).share_of(weights.gamma)
    gamma = _gamma_range(held, alpha).at(of_gamma, held.gamma)
    return Weights(of_alpha, of_gamma, _beta_range(alpha, gamma).share_of(weights.beta))


def are_allowed(alpha: Values, gamma: Values, beta: Values) -> Values:
    """Whether these held weights leave the free ones, which are NaN, a way to meet the constraints.

    It takes NumPy's arrays too, so that a user's values are checked before anything compiles.
    """
    xp = module_of(alpha)
    least_alpha = xp.where(xp.isnan(alpha), xp.fmax(-gamma, 0), alpha)
    least_gamma = xp.where(xp.isnan(gamma), -least_alpha, gamma)
    least_persistence = least_alpha + least_gamma / 2 + xp.nan_to_num(beta)
    return (least_alpha + least_gamma >= -_SLACK) & (least_persistence <= 1 + _SLACK)
