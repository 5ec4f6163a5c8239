"""One series' data, and which of its rows count."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import DEGENERATE, NON_FINITE, TOO_FEW, first_status
from twint_jax.mle.core.sums import fused_sums
from twint_jax.mle.core.triangles import module_of
from twint_jax.stats._family import Values


class Measurement(NamedTuple, Generic[Values]):
    """How each row was measured. A field is None if it applies to no row."""

    sigma: Values | None = None  # a known factor on the row's scale
    censored: Values | None = None  # -1 if the value is at most y, 1 if above it, and otherwise 0
    resolution: Values | None = None  # the step that y was rounded to; 0 if it is exact
    low: Values | None = None  # nothing outside these could have been seen
    high: Values | None = None

    @property
    def is_truncated(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def has_intervals(self) -> bool:
        """Whether the likelihood needs probabilities as well as densities."""
        return self.is_truncated or self.censored is not None or self.resolution is not None

    @property
    def arguments(self) -> list[str]:
        """The names of the arguments of `fit` that were given."""
        given = [name for name, value in zip(self._fields[:3], self) if value is not None]
        return given + ["truncation"] * self.is_truncated


class Data(NamedTuple, Generic[Values]):
    """Arrays with a row for each observation. NaN marks a missing value, and so pads a series."""

    y: Values
    weights: Values | None
    covariates: dict[str, Values]  # each a matrix
    measurement: Measurement[Values] = Measurement()
    clusters: Values | None = None  # a code for each row
    # A factor on each row's weight, for the choice of the origin and the coordinates alone. By
    # making it small, a second attempt keeps remote rows from capturing the start.
    start_weights: Values | None = None


class Series(NamedTuple, Generic[Values]):
    """One data set, with flat vectors of the values to hold and to start from, NaN if not given."""

    data: Data[Values]
    fixed: Values
    start: Values | None = None
    lower: Values | None = None  # a user's bounds, so that new ones need no new program
    upper: Values | None = None
    prior: Values | None = None  # what it shares with others; see `robust/pooled.py`
    # The place in `COV_TYPES` and the lags, as data, so that one program serves every kind.
    error_kind: Values | None = None


class Rows(NamedTuple):
    usable: Array  # complete and finite
    weights: Array  # 0 for a row that is not usable
    nobs: Array  # the sum of the weights
    any_non_finite: Array  # among the rows that were meant to count
    clusters: Array | None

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
    for detail in jax.tree.leaves(data.measurement):
        missing |= jnp.isnan(detail)
        usable &= ~jnp.isnan(detail)
    spoilt = ~missing & ~usable & (weights != 0)
    nobs, spoilt_count = fused_sums([jnp.where(missing, 0, weights), spoilt.astype(weights.dtype)])
    return Rows(
        usable=usable,
        weights=jnp.where(usable, weights, 0),
        nobs=nobs,
        any_non_finite=spoilt_count > 0,
        clusters=data.clusters,
    )


def count_free(fixed: Parameters) -> Array:
    return jnp.sum(jnp.isnan(jnp.concatenate([value.ravel() for value in fixed.values()])))


def with_mean_of_one(weights: Values, is_counted: Values) -> Values:
    """Sampling weights, scaled over the rows that count, which are on the last axis."""
    xp = module_of(weights)
    counted = xp.where(is_counted & (weights > 0), weights, 0)
    largest = counted.max(axis=-1, keepdims=True, initial=0)  # so that no sum overflows
    largest = xp.where(largest > 0, largest, 1)
    total = xp.maximum((counted / largest).sum(axis=-1, keepdims=True), 1)
    count = xp.maximum((counted > 0).sum(axis=-1, keepdims=True, dtype=weights.dtype), 1)
    return weights / largest * (count / total)


def incomplete_rows(data: Data[np.ndarray], event_rank: int = 0) -> np.ndarray:
    """Which rows miss a value, and so count in no fit."""
    missing = np.isnan(data.y).any(axis=-1) if event_rank else np.isnan(data.y)
    for design in data.covariates.values():
        missing = missing | np.isnan(design).any(axis=-1)
    for detail in jax.tree.leaves((data.weights, data.measurement)):
        missing = missing | np.isnan(detail)
    return missing


def row_weights(data: Data[np.ndarray], event_rank: int = 0) -> np.ndarray:
    """The weight that each row has in a fit, which is 0 if it is incomplete."""
    given = 1.0 if data.weights is None else data.weights
    return np.where(incomplete_rows(data, event_rank), 0.0, given)
