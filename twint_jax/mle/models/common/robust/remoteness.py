"""How remote some rows are in the covariates, and whether a series has any worth screening.

The screen itself runs on the host, in `fitting/estimators/screen/`. It starts from the same
measures, which therefore serve NumPy as well as JAX. Arrays have the columns before the rows, after
any batch axes, and a basis is orthonormal under the counts, with the constant first.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.ranks import ranked
from twint_jax.mle.core.triangles import module_of
from twint_jax.mle.models.common.designs import orthonormalise
from twint_jax.mle.optimize.linalg import dot, gram, solve_definite
from twint_jax.stats._family import Values

WORTH_PEELING = 0.24  # a leverage; four copies of one mistyped row have a quarter each
LEAST_DISTANCE = 6.0  # deviations from the bulk; a long tail of good rows reaches nearly so far
SEPARATION_OF_A_LARGE_GROUP = 0.78  # cutting a uniform covariate in two gives 0.75

# Groups grow from the rows that have these shares of the rest above them in leverage. They are
# evenly spaced, since a group can hide the leverage of its own members.
STARTS = np.arange(12) / 12
_REGROUPINGS = 3
_LARGEST_GROUP = 0.45  # of the rows; with more, it is not plain which side is the bulk
_LEAST_SEPARATION = 0.7  # cutting a normal covariate in two gives at most 0.64
_CATEGORY = 1 - 1e-9  # the separation of a group that has a coefficient to itself
_MARGIN = 0.99  # on each threshold, since a device rounds otherwise than the host


def distances(leverage: Values, bulk: Values) -> Values:
    """Mahalanobis', from a bulk with these counts, beyond what a new row of it would have.

    With few rows for each column, the bulk's covariance is loose, and every new row seems far.
    """
    xp = module_of(leverage)
    rank = (bulk * leverage).sum(axis=-1, keepdims=True)
    spare = xp.maximum(bulk.sum(axis=-1, keepdims=True) - rank - 1, 1)
    return xp.sqrt(xp.maximum(spare * leverage - rank, 0))


class Groups(NamedTuple, Generic[Values]):
    """One for each start."""

    members: Values  # 1 or 0 for each row
    separation: Values  # 0 for a group that is not worth a look


def _product(first: Values, second: Values) -> Values:
    return dot(first, second) if isinstance(first, Array) else first @ second


def grown_groups(centred: Values, counts: Values, starts: Values) -> Groups[Values]:
    """A group grows from one row, by regressing its indicator and cutting halfway.

    Its separation is the R-squared of that regression, which for one row is about its leverage.
    `centred` is a basis less its constant, and `starts` has a line for each start's row of it.
    """
    xp = module_of(centred)
    counts = counts[..., None, :]
    total = counts.sum(axis=-1)
    counted = xp.concatenate([counts, counts * centred], axis=-2).mT
    directions = starts
    cut = xp.vecdot(directions, directions) / 2
    for _ in range(_REGROUPINGS):
        members = (_product(directions, centred) > cut[..., None]).astype(centred.dtype)
        sums = _product(members, counted)
        size, directions = sums[..., 0], sums[..., 1:]
        explained = xp.vecdot(directions, directions)
        cut = (explained / size - explained / (total - size)) / 2
    separation = explained / (size * (1 - size / total))
    is_separate = (separation > _LEAST_SEPARATION) & (separation < _CATEGORY)
    return Groups(members, xp.where(is_separate & (size <= _LARGEST_GROUP * total), separation, 0))


def _starts(centred: Array, counts: Array) -> Array:
    order = jnp.where(counts > 0, -jnp.sum(centred * centred, axis=0), jnp.inf)
    values, _, up_to = ranked(order, counts)
    is_past = up_to[None] > jnp.asarray(STARTS, counts.dtype)[:, None] * jnp.sum(counts)
    chosen = jnp.min(jnp.where(is_past, values[None], jnp.inf), axis=1)
    rows = jnp.where(order[None] == chosen[:, None], jnp.arange(len(order))[None], 0)
    return centred[:, jnp.max(rows, axis=1)].T


def is_worth_screening(design: Array, counts: Array) -> Array:
    """Whether the screen could find a suspect. It cannot without a high leverage, or a group that
    is well separated or has a distant row."""
    columns = jnp.concatenate([jnp.ones_like(design[:, :1]), design], axis=1)
    is_free = jnp.ones(columns.shape[1], bool)
    basis = orthonormalise(columns, counts, is_free).columns / jnp.sqrt(jnp.sum(counts))
    leverage = jnp.minimum(counts, 1) * jnp.sum(basis * basis, axis=0)

    groups = grown_groups(basis[1:], counts, _starts(basis[1:], counts))
    separation = jnp.max(groups.separation)
    members = groups.members[jnp.argmax(groups.separation)] * (separation > 0)
    bulk = counts * (1 - members)
    identity = jnp.eye(len(basis), dtype=basis.dtype)
    inverse, _ = solve_definite(gram(basis, bulk), identity, is_free)
    from_bulk = distances(jnp.sum(dot(inverse, basis) * basis, axis=0), bulk)

    is_near = jnp.all((members * counts == 0) | (from_bulk < _MARGIN * LEAST_DISTANCE))
    is_blended = separation < _MARGIN * SEPARATION_OF_A_LARGE_GROUP
    return ~(jnp.all(leverage < _MARGIN * WORTH_PEELING) & is_blended & is_near)
