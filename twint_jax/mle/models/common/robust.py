"""The robust estimator: a change to a regression's objective, starts and covariance.

A line passes through any k rows, so with few rows maximum likelihood shrinks its scale onto some
that happen to line up, and calls the rest outliers. Three changes stop that: the k log(scale) of
restricted maximum likelihood, in the scale of the body; a penalty on heavy tails; and a floor under
df. The covariance is that of weighted least squares, so at df = inf all is ordinary least squares.

The constants here were chosen by the simulations in benchmarks/robust.py.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from twint_jax.mle.core.jets import second_order
from twint_jax.mle.families.tuned import ClippedZ, Penalised, Tuned
from twint_jax.mle.models.common.starts import PlacedShapes, StartList, TwinStart
from twint_jax.mle.models.common.univariate import UnivariateLikelihood
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Box, Derivatives, Peak, Starts, flatten

# The floor under df is 1 until there are this many rows for each coefficient and the scale. Then it
# falls in proportion, since so many rows cannot line up by chance.
_ROWS_TO_LIFT_FLOOR = 20

# Above the floor there are few peaks: one with a narrow body, and one near least squares.
ROBUST_STARTS = StartList(
    from_resistant=[TwinStart(df=1.0, stretch=0.5)],
    from_least_squares=[TwinStart(df=math.inf)],
    always_from_least_squares=True,
)

_NODES = 0.125 * (np.arange(64) + 0.5)  # asinh(z) at midpoints, out to z = 1,500


def _information(family: Tuned, shapes: Array) -> Array:
    """The information on the location of z in one observation, by the midpoint rule."""
    z, lengths = np.sinh(_NODES), 2 * (_NODES[1] - _NODES[0]) * np.cosh(_NODES)
    nodes = ClippedZ.of(jnp.asarray(z, shapes.dtype))
    density = family.log_density(nodes, shapes, jnp.zeros((), shapes.dtype))
    return jnp.sum(lengths.astype(shapes.dtype) * jnp.exp(density.value) * density.slope("z") ** 2)


@dataclass(frozen=True, kw_only=True)
class RobustLikelihood(UnivariateLikelihood):
    """A subclass names this first among its bases, and then the likelihood that it changes."""

    least_df: Array | float = 0.0  # a floor, where it is above the usual one

    @abstractmethod
    def _location_slopes(self, point: PlacedShapes) -> Array:
        """Each row's location's derivative in each coordinate."""

    @property
    def _coefficient_count(self) -> Array:
        return jnp.sum(jnp.isnan(self.held_placement.location), dtype=self.y.dtype)

    def _penalty(self, point: PlacedShapes) -> Array:
        family = self.family
        assert isinstance(family, Penalised)
        of_scale = 0 if family.holds_scale else -self._coefficient_count * point.scale[0]
        return of_scale + jnp.where(jnp.all(family.held), 0, family.tail_penalty(point.shapes))

    def derivatives(self, point: PlacedShapes, weights: Array, smoothing: Array) -> Derivatives:
        def gain(others: Array) -> Array:
            return -self._penalty(point._replace(scale=others[:1], shapes=others[1:]))

        value, gradient, hessian = second_order(gain, flatten((point.scale, point.shapes)))
        before = (len(point.location), 0)
        added = Derivatives(value, jnp.pad(gradient, before), jnp.pad(hessian, before))
        plain = super().derivatives(point, weights, smoothing)  # type: ignore[safe-super]
        return jax.tree.map(jnp.add, plain, added)

    def bounds(self) -> Box[PlacedShapes]:
        lower, upper = super().bounds()
        floor = _ROWS_TO_LIFT_FLOOR * (self._coefficient_count + 1) / self.rows.nobs
        floor = jnp.maximum(jnp.minimum(floor, 1), self.least_df)
        heaviest = self.family.coordinates(jnp.full_like(upper.shapes, floor))
        return Box(lower, upper._replace(shapes=jnp.minimum(upper.shapes, heaviest)))

    def starts(self) -> Starts[PlacedShapes]:
        """Each start's scale allows for the rows that the coefficients use up."""
        points, wanted = super().starts()
        widening = -jnp.log1p(-self._coefficient_count / self.rows.nobs) / 2
        return Starts(points._replace(scale=points.scale + widening), wanted)

    def without_smoothing(self, peak: Peak[PlacedShapes]) -> Peak[PlacedShapes]:
        """The log-likelihood is reported without the penalty."""
        return (
            super().without_smoothing(peak)._replace(value=peak.value + self._penalty(peak.point))
        )

    def for_errors(self, peak: Peak[PlacedShapes]) -> tuple[Self, Peak[PlacedShapes]]:
        """The coefficients' curvature is what the family expects, shared out by the rows' weights.

        The observed curvature is that of the few rows nearest the line, and is far too noisy.
        """
        likelihood, (point, value, hessian) = super().for_errors(peak)
        family = self.family
        assert isinstance(family, Tuned)
        weights = self.rows.weights * likelihood._robustness_weights(point)
        precision = jnp.exp(-2 * family.log_scale_of_body(point.scale[0], point.shapes))
        per_weight = (
            precision * _information(family, point.shapes) * self.rows.nobs / jnp.sum(weights)
        )
        slopes = likelihood._location_slopes(point)
        of_location = -per_weight * dot(slopes.T * weights[None], slopes)
        size = len(point.location)
        return likelihood, Peak(point, value, block_diag(of_location, hessian[size:, size:]))
