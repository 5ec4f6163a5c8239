"""Rows that are censored, rounded or truncated.

A row's likelihood is its density, or the probability of the interval that it is known to lie in,
over the probability of the range in which it could have been seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.models.common import probabilities
from twint_jax.mle.models.common.probabilities import Interval, Law
from twint_jax.mle.models.common.standardise import Summary, typical_size
from twint_jax.mle.models.interface.rows import Measurement, Rows
from twint_jax.mle.optimize.objective import choose

_MOSTLY_CENSORED = 0.3  # of the weight; with more, the data's summaries say little of the peak
_ROUNDING_DEVIATION = 12**-0.5  # in steps; it is that of a uniform law


class Measured(NamedTuple):
    """A `Measurement` in standard units. A row that does not count is exact and untruncated."""

    censored: Array | None
    half_step: Array | None
    low: Array | None
    high: Array | None

    @property
    def is_truncated(self) -> bool:
        return self.low is not None or self.high is not None

    def is_exact(self, like: Array) -> Array:
        exact = jnp.ones(like.shape, bool)
        for detail in jax.tree.leaves((self.censored, self.half_step)):
            exact &= detail == 0
        return exact

    def is_one_sided(self, rows: Rows) -> Array:
        """Whether every row is censored the same way, so that the location would run off."""
        if self.censored is None:
            return jnp.asarray(False)
        idle = rows.weights == 0
        return jnp.all(idle | (self.censored > 0)) | jnp.all(idle | (self.censored < 0))

    def misleads_summaries(self, rows: Rows) -> Array:
        if self.is_truncated or self.censored is None:
            return jnp.asarray(self.is_truncated)
        return jnp.sum(rows.weights * jnp.abs(self.censored)) > _MOSTLY_CENSORED * rows.nobs

    def _range(self, y: Array) -> tuple[Array, Array]:
        infinite = jnp.full_like(y, jnp.inf)
        low = -infinite if self.low is None else self.low
        high = infinite if self.high is None else self.high
        return low, high

    def _log_observed(self, law: Law, y: Array, location: Array, smoothing: Array) -> Jet:
        """The log probability of each row's interval. That of an exact row means nothing."""
        side = jnp.zeros_like(y) if self.censored is None else self.censored
        if self.half_step is None and not self.is_truncated:
            return probabilities.log_tail(law, y - location, upper=side > 0)

        step = jnp.zeros_like(y) if self.half_step is None else self.half_step
        # Widening the intervals smooths a cusp, as the family smooths it for an exact row.
        widened = step if law.family.cusps is None else jnp.hypot(step, smoothing)
        below = jnp.where(side == 0, widened, jnp.where(side < 0, jnp.inf, 0))
        above = jnp.where(side == 0, widened, jnp.where(side > 0, jnp.inf, 0))
        low, high = self._range(y)
        interval = Interval(
            low=jnp.maximum(y - below, low) - location,
            high=jnp.minimum(y + above, high) - location,
            width=jnp.minimum(below, y - low) + jnp.minimum(above, high - y),
        )
        log_share = jnp.where(side == 0, jnp.log(step / widened), 0)
        return probabilities.log_probability(law, interval) + log_share

    def _log_visible(self, law: Law, y: Array, location: Array) -> Jet:
        low, high = self._range(y)
        if self.low is None or self.high is None:
            end = high if self.low is None else low
            return probabilities.log_tail(law, end - location, jnp.asarray(self.high is None)[None])
        interval = Interval(low=low - location, high=high - location, width=high - low)
        return probabilities.log_probability(law, interval)

    def row_derivatives(self, law: Law, y: Array, location: Array, smoothing: Array) -> Jet:
        rows = law.log_density(y - location, smoothing)
        if self.censored is not None or self.half_step is not None:
            rows = choose(self.is_exact(y), rows, self._log_observed(law, y, location, smoothing))
        return rows - self._log_visible(law, y, location) if self.is_truncated else rows


def allowing_for_ties(
    summary: Summary,
    distances: Array,
    measurement: Measurement[Array],
    rows: Rows,
    as_length: Callable[[Array], Array],
) -> Summary:
    """The summary, with a spread that has not shrunk onto rows that their measurement tied.

    Most rows may share a detection limit or a step of the rounding, whatever the scale is.
    `distances` are those of the rows from the summary's centre.
    """
    spread = summary.spread
    if measurement.censored is not None:
        observed = jnp.where(measurement.censored == 0, rows.weights, 0)
        spread = jnp.fmax(spread, typical_size(distances, observed))
    if measurement.resolution is not None:
        step = typical_size(rows.zeroed(as_length(measurement.resolution)), rows.weights)
        spread = jnp.fmax(spread, _ROUNDING_DEVIATION * step)
    return summary._replace(spread=jnp.where(summary.spread > 0, spread, summary.spread))


def in_standard_units(
    measurement: Measurement[Array],
    rows: Rows,
    as_length: Callable[[Array], Array],
    as_position: Callable[[Array], Array],
) -> Measured | None:
    """None if every row is exact, and none is truncated."""
    if not measurement.has_intervals:
        return None

    def converted(
        detail: Array | None, convert: Callable[[Array], Array], if_idle: float
    ) -> Array | None:
        return None if detail is None else jnp.where(rows.weights > 0, convert(detail), if_idle)

    return Measured(
        censored=converted(measurement.censored, jnp.asarray, 0),
        half_step=converted(measurement.resolution, lambda step: as_length(step) / 2, 0),
        low=converted(measurement.low, as_position, -jnp.inf),
        high=converted(measurement.high, as_position, jnp.inf),
    )
