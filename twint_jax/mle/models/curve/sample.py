"""One series and the curve that is fitted to it, with each row divided by its known error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Tangent(NamedTuple):
    values: Array
    columns: list[Array]  # the derivative in each coefficient

    @property
    def jacobian(self) -> Array:
        return jnp.stack(self.columns, axis=1)


def tangent_of(curve: Callable[[list[Array]], Array], coef: Array) -> Tangent:
    """A curve and its derivatives.

    A derivative that is not finite where the curve is comes of 0 times infinity, as at a dose of 0
    in (dose / c)^h, and is taken as 0. Each has a pass of its own, so that it spoils no other.
    """
    listed = list(coef)

    def column(k: int) -> Array:
        def along(coefficient: Array) -> Array:
            return curve([*listed[:k], coefficient, *listed[k + 1 :]])

        _, slope = jax.jvp(along, (listed[k],), (jnp.ones_like(listed[k]),))
        return jnp.where(jnp.isfinite(slope), slope, 0)

    return Tangent(curve(listed), [column(k) for k in range(len(listed))])


class Sample(NamedTuple):
    """In a row that does not count, y, the curve and its derivatives are all 0."""

    y: Array
    weights: Array
    tangent: Callable[[Array], Tangent]
    lower: Array  # bounds on the coefficients
    upper: Array
    free: Array

    def inside_bounds(self, coef: Array) -> Array:
        """Which coefficients are free, and on neither bound."""
        return self.free & (coef > self.lower) & (coef < self.upper)

    def rounding(self, coef: Array, tangent: Tangent) -> Array:
        """Each residual's rounding error, from y and from each coefficient's part in the curve."""
        parts = sum(jnp.abs(column * value) for column, value in zip(tangent.columns, coef))
        return jnp.finfo(coef.dtype).eps * (jnp.abs(self.y) + parts)


def root_mean_square(values: Array, weights: Array) -> Array:
    """The weighted root mean square down the first axis, with no overflow on the way."""
    weights = weights.reshape((-1,) + (1,) * (values.ndim - 1))
    counted = jnp.where(weights > 0, values, 0)
    size = jnp.max(jnp.abs(counted), axis=0, keepdims=True)
    squares = (counted / jnp.where(size > 0, size, 1)) ** 2
    return size[0] * jnp.sqrt(jnp.sum(weights * squares, axis=0) / jnp.sum(weights))
