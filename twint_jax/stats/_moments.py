"""Moments of a standardised univariate family, with one rule for those that do not exist."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from twint_jax.stats._family import Univariate


def central_from_raw(order: int, raw: Callable[[int], Array]) -> Array:
    mean = raw(1)
    terms = (math.comb(order, k) * raw(k) * (-mean) ** (order - k) for k in range(2, order + 1))
    return sum(terms, start=(1 - order) * (-mean) ** order)


def or_divergent(family: Univariate, order: int, value: Array, *shapes: Array) -> Array:
    """`value` where the moment of this order exists, +-inf where it diverges, else NaN."""
    left, right = family.tail_indices(*shapes)
    from_left = jnp.where(left > order, 0, (-1) ** order * jnp.inf)
    from_right = jnp.where(right > order, 0, jnp.inf)
    return jnp.where((left > order) & (right > order), value, from_left + from_right)


def mean(family: Univariate, *shapes: Array) -> Array:
    return or_divergent(family, 1, family.moment(1, *shapes), *shapes)


def _central(family: Univariate, order: int, *shapes: Array) -> Array:
    if family.central_moment is not None:
        return family.central_moment(order, *shapes)
    return central_from_raw(order, lambda k: family.moment(k, *shapes))


def _given(family: Univariate, order: int, value: Array, *shapes: Array) -> Array:
    """NaN unless the moment of this order, which the definition of `value` uses, is finite."""
    return jnp.where(jnp.minimum(*family.tail_indices(*shapes)) > order, value, jnp.nan)


def variance(family: Univariate, *shapes: Array) -> Array:
    value = or_divergent(family, 2, _central(family, 2, *shapes), *shapes)
    return _given(family, 1, value, *shapes)


def standardised(family: Univariate, order: int, *shapes: Array) -> Array:
    value = _central(family, order, *shapes) / _central(family, 2, *shapes) ** (order / 2)
    return _given(family, 2, or_divergent(family, order, value, *shapes), *shapes)


def raw(family: Univariate, order: int, loc: Array, scale: Array, *shapes: Array) -> Array:
    """E (loc + scale X)^order."""
    terms = (
        math.comb(order, k) * family.moment(k, *shapes) * scale**k * loc ** (order - k)
        for k in range(1, order + 1)
    )
    return or_divergent(family, order, sum(terms, start=loc**order), *shapes)
