"""The plain fit: y = loc + scale x."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.core.parameters import LOC, SCALE, Parameter
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.common import measured, univariate
from twint_jax.mle.models.common.location_scale import LocationScaleModel
from twint_jax.mle.models.common.standardise import Summary, summarise
from twint_jax.mle.models.common.starts import Placement
from twint_jax.mle.models.interface.abilities import HasRowLaws, RowLaw
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.rows import Rows, Series, count_free, read_rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.models.plain.likelihood import PlainLikelihood


class _Summaries(NamedTuple):
    summary: Summary  # whose spreads are those of a row with the typical sigma
    deviations: Summary  # of the rows from its centre, each over its own sigma
    log_sigma: Array | None
    typical_sigma: Array | float


def _summaries(y: Array, sigma: Array | None, rows: Rows) -> _Summaries:
    if sigma is None:
        summary = summarise(y, rows.weights)
        return _Summaries(summary, deviations=summary, log_sigma=None, typical_sigma=1.0)
    log_sigma = rows.zeroed(jnp.log(sigma))
    log_typical = lax.stop_gradient(jnp.sum(rows.weights * log_sigma) / rows.nobs)
    log_sigma = rows.zeroed(log_sigma - log_typical)
    precision = jnp.exp(-log_sigma)
    placed = summarise(y, rows.weights * precision**2)
    deviations = summarise((y - placed.centre) * precision, rows.weights)
    summary = deviations._replace(
        centre=placed.centre,
        mean=placed.mean,
        spread=jnp.where(placed.spread > 0, jnp.hypot(deviations.spread, deviations.centre), 0),
        deviation=jnp.hypot(deviations.deviation, deviations.mean),
    )
    return _Summaries(summary, deviations, log_sigma, typical_sigma=jnp.exp(log_typical))


@dataclass(frozen=True)
class PlainModel(LocationScaleModel, HasRowLaws, kind="plain"):
    holds_loc: bool = False  # loc is held, and is not the mode

    reads_measurement = True
    lengths = ("loc", "scale")

    def parameters(self) -> Sequence[Parameter]:
        return [*self._shape_parameters(), LOC, SCALE]

    def holding(self, names: Collection[str], series: Series[np.ndarray] | None = None) -> Self:
        off_mode = "loc" in names and not FAMILIES[self.family].parametrisation.mode_is_loc
        return dataclasses.replace(super().holding(names), holds_loc=self.holds_loc or off_mode)

    @property
    def workload(self) -> Workload:
        return super().workload._replace(numbers_per_row=1)

    def law_of_rows(
        self, estimates: Mapping[str, np.ndarray], lines: Mapping[str, np.ndarray]
    ) -> RowLaw:
        shapes = self._shapes_among(estimates)
        return RowLaw(shapes, estimates["scale"], estimates["loc"], centre_is_mode=False)

    def likelihood(self, problem: Problem) -> PlainLikelihood:
        data, fixed, *_ = problem
        family = self.parametrisation(fixed, holds_loc=self.holds_loc)
        rows = read_rows(data)
        y = rows.zeroed(data.y)
        held_loc = fixed["loc"]
        summary, deviations, log_sigma, typical_sigma = _summaries(y, data.measurement.sigma, rows)
        precision = 1.0 if log_sigma is None else jnp.exp(-log_sigma)
        summary = measured.allowing_for_ties(
            summary,
            (y - summary.centre) * precision,
            data.measurement,
            rows,
            as_length=lambda length: length * precision,
        )
        held_scale = fixed["scale"] * typical_sigma

        # A held loc is the origin, and the unit then spans its distance from the data.
        centre, spread = univariate.centre_and_spread(summary, family)
        given = lax.stop_gradient(held_loc)
        spread = jnp.where(jnp.isnan(given), spread, jnp.hypot(spread, (given - centre) / 2))
        spread = jnp.where(spread > 0, spread, 1)
        centre = jnp.where(jnp.isnan(given), centre, given)

        one = jnp.ones(1, y.dtype)
        constant = Placement(location=one, scale=one)
        mean = (summary.mean - centre) / spread
        degenerate = ~(summary.spread > 0) & jnp.isnan(held_scale)
        intervals = measured.in_standard_units(
            data.measurement,
            rows,
            as_length=lambda length: length / spread,
            as_position=lambda value: (value / 2 - centre / 2) / spread * 2,
        )
        is_rough: Array | bool = False
        if intervals is not None:
            degenerate |= intervals.is_one_sided(rows) & jnp.isnan(held_loc)
            is_rough = intervals.misleads_summaries(rows)
        deviation = summary.deviation / spread
        return PlainLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate),
            units=Units(
                origin={"loc": centre},
                unit={"loc": spread, "scale": spread / typical_sigma},
                log_jacobian=jnp.log(spread),
            ),
            family=family,
            held_placement=Placement(
                location=((held_loc - centre) / spread)[None],
                scale=jnp.log(held_scale / spread)[None],
            ),
            guess=univariate.first_guess(deviations, mean[None], deviation, constant, is_rough),
            y=univariate.standardised(y, centre, spread, rows),
            constant=constant,
            measured=intervals,
            observed=data.y,
            log_sigma=log_sigma,
        )
