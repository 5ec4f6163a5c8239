"""One series' data, and which of its rows count."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._parameters import Parameters
from twint_jax.mle._status import DEGENERATE, NON_FINITE, TOO_FEW, first_status
from twint_jax.mle._sums import fused_sums
from twint_jax.stats._family import Values


class Data(NamedTuple, Generic[Values]):
    """Arrays with a row for each observation. NaN marks a missing value, and so pads a series."""

    y: Values
    weights: Values | None
    covariates: dict[str, Values]  # each a matrix


class Rows(NamedTuple):
    usable: Array  # complete and finite
    weights: Array  # 0 for a row that is not usable
    nobs: Array  # the sum of the weights
    any_non_finite: Array  # among the rows that were meant to count

    def zeroed(self, table: Array) -> Array:
        """`table`, with 0 in the rows that are not usable."""
        return jnp.where(self.usable.reshape((-1,) + (1,) * (table.ndim - 1)), table, 0)

    def defect(self, needed: Array, degenerate: Array | bool = False) -> Array:
        """The status that the data earn before any search. `nobs` must exceed `needed`."""
        return first_status(
            (self.any_non_finite, NON_FINITE),
            (~(self.nobs > needed.astype(self.nobs.dtype)), TOO_FEW),
            (degenerate, DEGENERATE),
        )


def read_rows(data: Data[Array]) -> Rows:
    weights = jnp.ones(len(data.y), data.y.dtype) if data.weights is None else data.weights
    missing = jnp.isnan(weights)
    usable = jnp.isfinite(weights) & (weights >= 0)
    for array in (data.y, *data.covariates.values()):
        table = array.reshape(len(array), -1)
        missing |= jnp.any(jnp.isnan(table), axis=1)
        usable &= jnp.all(jnp.isfinite(table), axis=1)
    spoilt = ~missing & ~usable & (weights != 0)
    nobs, spoilt_count = fused_sums([jnp.where(missing, 0, weights), spoilt.astype(weights.dtype)])
    return Rows(
        usable=usable,
        weights=jnp.where(usable, weights, 0),
        nobs=nobs,
        any_non_finite=spoilt_count > 0,
    )


def count_free(fixed: Parameters) -> Array:
    return jnp.sum(jnp.isnan(jnp.concatenate([value.ravel() for value in fixed.values()])))
