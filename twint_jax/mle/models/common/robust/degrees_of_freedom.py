"""The degrees of freedom of a sandwich's variance, by Satterthwaite's approximation.

That variance is a sum with a term for each row, and is only as well known as its largest terms. A
row's `part` is what one copy of it is expected to add. A result needs this for any contrast, and so
it serves NumPy as well as JAX. Arrays have the rows last.
"""

from itertools import pairwise
from typing import TypeVar

from jax import Array

from twint_jax.mle.core.triangles import module_of
from twint_jax.stats._family import Values

Numbers = TypeVar("Numbers", float, Array)

_TEXTBOOK_UP_TO = 3  # residual degrees of freedom

# A row's variance is partly borrowed from the model of the spread. That part has so many degrees of
# freedom, at so many residual ones, and in proportion between. The fewest are where a group of two
# can first have a spread of its own.
_RESIDUAL_DF = (4.0, 6.0, 9.0)
_BORROWED_DF = (0.45, 0.33, 1.2)
_LEAST_WITH_BORROWING = 1.45  # with fewer, a short curve's intervals cover over 98%


def observations(weights: Values, is_sampled: bool) -> Values:
    """How many each row holds. A sampling weight belongs to one."""
    return (weights > 0).astype(weights.dtype) if is_sampled else weights


def weight_of_one(weights: Values, is_sampled: bool) -> Values:
    """What a row would lose with one observation."""
    return weights if is_sampled else module_of(weights).minimum(weights, 1)


def is_textbook(counts: Values, leverage: Values) -> Values:
    """Whether too few residuals are left to tell one row's spread from another's.

    That is so with three degrees of freedom or less, or with fewer than there are coefficients.
    """
    rank = (counts * leverage).sum(axis=-1)
    left = counts.sum(axis=-1) - rank
    return left < module_of(counts).maximum(_TEXTBOOK_UP_TO + 1, rank) - 0.5


def stressed(spreads: Values) -> Values:
    """The factor on how far each row moves a contrast. The square of that is its part.

    It is more than the spread itself, since the noisiest rows' part is the least well known.
    """
    return spreads * module_of(spreads).sqrt(spreads)


def _effective_count(parts: Values, counts: Values, divisors: Values) -> Values:
    total = (counts * parts).sum(axis=-1, keepdims=True)
    return 1 / (counts * (parts / total) * (divisors / total)).sum(axis=-1)


def _borrowed_df(residual_df: Values) -> Values:
    """Linear interpolation. JAX's own searches in a loop, which is slow for three knots."""
    xp = module_of(residual_df)
    borrowed = xp.full_like(residual_df, _BORROWED_DF[0])
    for (low, high), (first, last) in zip(pairwise(_RESIDUAL_DF), pairwise(_BORROWED_DF)):
        borrowed += (last - first) * xp.clip((residual_df - low) / (high - low), 0, 1)
    return borrowed


def with_borrowing(parts: Values, counts: Values, leverage: Values, residual_df: Values) -> Values:
    """For the default errors. `residual_df` has a last axis of length 1."""
    xp = module_of(parts)
    borrowed = _borrowed_df(residual_df)
    # A row that has a coefficient to itself takes the whole table's variance.
    of_row = xp.where(leverage < 1, 1 - leverage + borrowed * leverage, residual_df)
    count = _effective_count(parts, counts, parts / of_row)
    most = residual_df[..., 0]
    return xp.where(
        is_textbook(counts, leverage), most, xp.clip(count, _LEAST_WITH_BORROWING, most)
    )


def without_borrowing(
    parts: Values, counts: Values, with_neighbours: Values, residual_df: Values
) -> Values:
    """One less than the effective number of independent terms, such as clusters.

    `with_neighbours` has, for each row, the sum of the parts in its own term.
    """
    xp = module_of(parts)
    count = _effective_count(parts, counts, with_neighbours)
    return xp.minimum(xp.maximum(count - 1, 1), residual_df[..., 0])


def overlap_of_lags(lags: Numbers) -> Numbers:
    """The sum of the squares of Bartlett's weights, over the sum of the weights."""
    return (2 + 1 / (lags + 1) ** 2) / 3
