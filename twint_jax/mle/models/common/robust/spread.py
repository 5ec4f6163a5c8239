"""The terms in which the log of the spread near a row is linear.

They are made from an orthonormal basis, so they do not depend on the origin, the units or the
coding of any covariate. They are bounded, so that a remote row cannot excuse itself. A result needs
them at new rows too, and so this serves NumPy as well as JAX. Arrays have the columns before the
rows, after any batch axes.
"""

from typing import Generic, NamedTuple

from twint_jax.mle.core.triangles import module_of
from twint_jax.stats._family import Values

_BEND = 2.0  # the mean squared distance from the centre at which the terms begin to level off
_REMOTENESS = 1.5  # the range of the term for remoteness, where each direction has a variance of 1
_NO_VARIATION = 1e-6  # among orthonormal columns, in which the constant leaves only rounding
_GIVEN_BACK = 1.3  # times the square of the log spread, in one dimension; see `for_errors`
_MOST_GIVEN_BACK = 0.7


class Frame(NamedTuple, Generic[Values]):
    """Where a fit's own rows lie."""

    centre: Values
    dimension: Values  # the number of directions in which they vary, and at least 1
    variation: Values  # the same, before that floor


def _mean(values: Values, shares: Values) -> Values:
    return (values * shares[..., None, :]).sum(axis=-1, keepdims=True)


def frame_of(columns: Values, shares: Values) -> Frame[Values]:
    """`columns` are orthonormal under `shares`, which sum to 1."""
    xp = module_of(columns)
    centre = _mean(columns, shares)
    variation = _mean((columns - centre) ** 2, shares).sum(axis=-2, keepdims=True)
    return Frame(centre, xp.maximum(variation, 1), xp.maximum(variation, _NO_VARIATION))


def terms_at(columns: Values, frame: Frame[Values]) -> Values:
    """A constant, each row's remoteness, and then a term for each column."""
    xp = module_of(columns)
    offsets = columns - frame.centre
    distance = (offsets * offsets).sum(axis=-2, keepdims=True) / frame.variation
    remoteness = distance / (_BEND + distance)
    stretch = (1 + _BEND) * frame.dimension / frame.variation / (_BEND + distance)
    terms = [xp.ones_like(distance), _REMOTENESS * remoteness, offsets * xp.sqrt(stretch)]
    return xp.concatenate(terms, axis=-2)


def for_errors(relative_spreads: Values, dimension: Values) -> Values:
    """The spreads that standard errors assume, from each row's over the typical one.

    It is safer to overstate them. So no row is taken as quieter than the typical one, and some of
    what the ridge took from the noisier ones is given back; but less in many dimensions, where
    more of what it left is chance.
    """
    xp = module_of(relative_spreads)
    log_spreads = xp.maximum(xp.log(relative_spreads), 0)
    given_back = xp.minimum(_GIVEN_BACK * log_spreads**2, _MOST_GIVEN_BACK) / dimension
    return xp.exp(log_spreads + given_back)
