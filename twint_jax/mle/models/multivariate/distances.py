"""A multivariate likelihood as a function of the shapes and one overall scale.

For a given centre and scatter it depends on the data only through their distances, so maximising
it is cheap. The scale is measured by the law's typical distance, which the shapes would otherwise
move by large factors in many dimensions.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, scalars_by_autodiff
from twint_jax.mle.families.base import Spherical
from twint_jax.mle.models.common.assembly import as_derivatives
from twint_jax.mle.optimize import restarts
from twint_jax.mle.optimize.objective import Box, Derivatives, Objective, Search, Starts, stack

_SIZE = "size"
_SQUARE = "log_square"
_SIZE_STEP_LIMIT = 3.0  # the scale then changes by a factor of at most 4.5 in one step


class Radius(NamedTuple):
    size: Array  # the log of the squared distance that is typical, among those given
    shapes: Array  # the family's coordinates


@dataclass(frozen=True, kw_only=True)
class Distances:
    family: Spherical
    log_squares: Array
    weights: Array
    shape_box: Box[Array]

    @property
    def variables(self) -> list[str]:
        return [_SIZE, *self.family.shape_variables]

    def log_typical_square(self, shapes: Array) -> Array:
        """The typical log |z|^2; or 0 if the scale is held, so that size 0 changes nothing."""
        if self.family.holds_scale:
            return jnp.zeros((), shapes.dtype)
        return self.family.log_typical_square(shapes)

    def log_stretch(self, radius: Radius) -> Array:
        """The log of the factor on the scatter's root that this radius stands for."""
        return (radius.size - self.log_typical_square(radius.shapes)) / 2

    def row_derivatives(self, radius: Radius) -> Jet:
        (typical,) = scalars_by_autodiff(
            lambda shapes: [self.log_typical_square(shapes)],
            radius.shapes,
            self.family.shape_variables,
        )
        shift = typical - Jet.variable(_SIZE, radius.size)
        log_density = self.family.radial_log_density(radius.shapes)
        return log_density(shift + self.log_squares) + shift * (self.family.dim / 2)

    def in_log_square(self, radius: Radius) -> tuple[Array, Array]:
        """Each row's log density's slope and curvature in the log of its squared distance."""
        log_square = Jet.variable(_SQUARE, self.log_squares - 2 * self.log_stretch(radius))
        rows = self.family.radial_log_density(radius.shapes)(log_square)
        return rows.slope(_SQUARE), rows.curvature(_SQUARE, _SQUARE)

    def _derivatives(self, radius: Radius, smoothing: Array) -> Derivatives:
        total = (self.row_derivatives(radius) * self.weights).summed()
        return as_derivatives(total, self.variables)

    def box(self) -> Box[Radius]:
        reach = jnp.asarray(0.0 if self.family.holds_scale else jnp.inf, self.weights.dtype)
        return Box(Radius(-reach, self.shape_box.lower), Radius(reach, self.shape_box.upper))

    def objective(self) -> Objective[Radius]:
        family = self.family
        size_limit = jnp.asarray(_SIZE_STEP_LIMIT, self.weights.dtype)
        return Objective(
            evaluate=self._derivatives,
            box=self.box(),
            terms=jnp.sum(self.weights),
            step_limits=lambda at: Radius(size_limit, family.step_limits(at.shapes)),
            diverging=lambda at: family.is_spike(at.shapes),
            term_size=lambda at: family.dim * (1 + jnp.abs(at.size)),
        )

    def mean_size(self) -> Array:
        """A size to start from. A row at the very centre counts as merely near it."""
        share = self.weights / jnp.sum(self.weights)
        rough = jnp.sum(share * self.log_squares)
        return jnp.sum(share * jnp.maximum(self.log_squares, rough - _SIZE_STEP_LIMIT))

    def best_radius(self, start: Radius) -> Search[Radius]:
        return restarts.maximize(self.objective(), Starts.always(stack([start])))

    def at(self, log_squares: Array, weights: Array) -> "Distances":
        return dataclasses.replace(self, log_squares=log_squares, weights=weights)
