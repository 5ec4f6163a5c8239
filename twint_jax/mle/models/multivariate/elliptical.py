"""The fit of a multivariate family by Newton's method. For many dimensions, see `reweighted`.

The coordinates are a vector m and a lower triangular matrix T, with z = T y - m. As z is linear in
them, the Hessian is one weighted Gram matrix plus a block for each row of T.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.parameters import CholeskyFactor, Parameter, Parameters
from twint_jax.mle.core.triangles import lower_entries, lower_matrix
from twint_jax.mle.families.base import BodyFrame, Spherical
from twint_jax.mle.models.common import starts
from twint_jax.mle.models.common.assembly import as_derivatives
from twint_jax.mle.models.common.location_scale import LocationScaleLikelihood, LocationScaleModel
from twint_jax.mle.models.common.starts import Guess, PlacedShapes, Placement, StartList
from twint_jax.mle.models.common.univariate import HOPELESS_DEVIATION
from twint_jax.mle.models.interface.model import Problem
from twint_jax.mle.models.interface.rows import read_rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.models.multivariate.scatter import (
    Scatter,
    invert,
    moments,
    resistant_scatter,
    standardise_coordinates,
)
from twint_jax.mle.optimize.linalg import matmul
from twint_jax.mle.optimize.objective import Derivatives
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import log

_BLOCK = 4096  # rows whose derivatives in each coordinate are held at once
_FIRST_DF = 4.0


def least_square(like: Array) -> float:
    """What is added to a squared distance, so that a row at the very centre has a finite log."""
    return by_precision(like, 1e-100, 1e-15)


def _sum_in_blocks(sums: Callable[..., Derivatives], *tables: Array) -> Derivatives:
    length = len(tables[0])
    if length <= _BLOCK:
        return sums(*tables)
    whole = length // _BLOCK * _BLOCK
    blocks = [table[:whole].reshape(-1, _BLOCK, *table.shape[1:]) for table in tables]

    def add_block(total: Derivatives, block: Sequence[Array]) -> tuple[Derivatives, None]:
        return jax.tree.map(jnp.add, total, sums(*block)), None

    total, _ = lax.scan(add_block, sums(*(table[whole:] for table in tables)), blocks)
    return total


@dataclass(frozen=True, kw_only=True)
class EllipticalLikelihood(LocationScaleLikelihood):
    family: Spherical
    y: Array  # whitened
    log_excess: Array
    root: Array  # what it was whitened by

    start_list = StartList(starts.FROM_RESISTANT[:1], starts.FROM_LEAST_SQUARES[:1])

    def derivatives(self, point: PlacedShapes, weights: Array, smoothing: Array) -> Derivatives:
        dim = self.family.dim
        whitening = lower_matrix(point.scale, dim)
        log_density = self.family.radial_log_density(point.shapes)
        shapes = self.family.shape_variables
        # Each coordinate is the coefficient of one column of [y, -1] in one element of z.
        tril_rows, tril_columns = np.tril_indices(dim)
        element = np.concatenate([np.arange(dim), tril_rows])
        column = np.concatenate([np.full(dim, dim), tril_columns])

        def sums(y: Array, weights: Array, log_excess: Array) -> Derivatives:
            z = matmul(y, whitening.T) - point.location[None]
            square = jnp.sum(z * z, axis=1) + smoothing**2 + least_square(y)
            log_square = Jet.variable("square", square).log(log(square) + 2 * log_excess)
            rows = log_density(log_square) * weights

            extended = jnp.concatenate([y, -jnp.ones_like(y[:, :1])], axis=1)
            square_slopes = 2 * z[:, element] * extended[:, column]
            gram = 2 * matmul(extended.T * rows.slope("square")[None], extended)
            placing = jnp.where(element[:, None] == element[None], gram[column][:, column], 0)
            placing += matmul(
                square_slopes.T * rows.curvature("square", "square")[None], square_slopes
            )
            mixed = matmul(jnp.stack([rows.curvature("square", s) for s in shapes]), square_slopes)
            of_shapes = as_derivatives(jax.tree.map(jnp.sum, rows), shapes)
            placing_gradient = matmul(rows.slope("square"), square_slopes)
            return Derivatives(
                value=of_shapes.value,
                gradient=jnp.concatenate([placing_gradient, of_shapes.gradient]),
                hessian=jnp.block([[placing, mixed.T], [mixed, of_shapes.hessian]]),
            )

        value, gradient, hessian = _sum_in_blocks(sums, self.y, weights, self.log_excess)
        # And the log determinant of T, once for each observation.
        count = jnp.sum(weights)
        diagonal = jnp.diagonal(whitening)
        places = np.flatnonzero(element == column)
        return Derivatives(
            value=value + count * jnp.sum(jnp.log(diagonal)),
            gradient=gradient.at[places].add(count / diagonal),
            hessian=hessian.at[places, places].add(-count / diagonal**2),
        )

    def _width(self, frame: BodyFrame) -> Array | float:
        return 1.0 if self.family.holds_scale else jnp.exp(frame.log_width)

    def placing_parameters(self, placement: Placement, frame: BodyFrame) -> Parameters:
        tril = matmul(self.root, invert(lower_matrix(placement.scale, self.family.dim)))
        return {"loc": matmul(tril, placement.location), "scale_tril": tril / self._width(frame)}

    def placement(self, parameters: Parameters, frame: BodyFrame) -> Placement:
        given = parameters["scale_tril"]
        tril = jnp.where(jnp.isnan(given[0, 0]), self.root, given * self._width(frame))
        inverse = invert(tril)
        location = matmul(inverse, parameters["loc"])
        return Placement(location, lower_entries(matmul(inverse, self.root)))

    def moved(self, placement: Placement, move: Array, stretch: Array) -> Placement:
        location = placement.location + move / self.family.dim**0.5
        return Placement(location / stretch, placement.scale / stretch)

    def placement_step_limits(self, point: PlacedShapes) -> Placement:
        reach = 2 * jnp.max(jnp.abs(point.scale))
        return Placement(
            jnp.full_like(point.location, reach + 2), jnp.full_like(point.scale, reach)
        )

    def scale_is_collapsing(self, point: PlacedShapes) -> Array:
        return jnp.max(jnp.abs(point.scale)) > by_precision(self.y, 1e5, 3e2)


@dataclass(frozen=True)
class EllipticalModel(LocationScaleModel, kind="elliptical"):
    dim: int

    event_rank = 1
    lengths = ("loc", "scale_tril")
    likelihood_class: ClassVar[type[EllipticalLikelihood]] = EllipticalLikelihood
    resistant_rounds: ClassVar[int] = 12  # for the first guess

    def parameters(self) -> Sequence[Parameter]:
        return [
            *self._shape_parameters(),
            Parameter("loc", shape=(self.dim,), labels="coordinates", has_profile=False),
            CholeskyFactor(
                "scale_tril", shape=(self.dim, self.dim), labels="coordinates", has_profile=False
            ),
        ]

    @property
    def calls_lapack(self) -> bool:
        return True

    def wants_every_start(self, nobs: Array) -> Array:
        return jnp.asarray(True)

    def likelihood(self, problem: Problem) -> EllipticalLikelihood:
        data, fixed, *_ = problem
        family = self.parametrisation(fixed, dim=self.dim)
        assert isinstance(family, Spherical)
        rows = read_rows(data)
        held_loc = fixed["loc"]
        y, centre, spread, log_excess = standardise_coordinates(rows.zeroed(data.y), rows, held_loc)
        held_tril = fixed["scale_tril"] / spread[:, None]

        weights = lax.stop_gradient(rows.weights)
        held_centre = jnp.where(jnp.isnan(held_loc), jnp.nan, jnp.zeros_like(held_loc))
        resistant = resistant_scatter(
            lax.stop_gradient(y), weights, held_centre, self.resistant_rounds
        )
        is_flat = ~(jnp.min(jnp.diagonal(resistant.root)) > by_precision(y, 1e-6, 1e-3))
        root = lax.stop_gradient(held_tril) if self.holds_scale else resistant.root
        # Both of these are 0 or the identity, but carry the derivatives in the held values.
        loc_offset = jnp.where(jnp.isnan(held_loc), 0, (held_loc - centre) / spread)
        held_whitening = matmul(invert(held_tril), root) if self.holds_scale else held_tril
        y = Scatter(resistant.centre + loc_offset, root).whiten(y)

        least_squares = moments(lax.stop_gradient(y), weights, held_centre)
        identity = jnp.eye(self.dim, dtype=y.dtype)
        # A scatter matrix needs a row for each coordinate, and not for each of its entries.
        needed = jnp.sum(~family.held) + jnp.isnan(held_loc[0])
        needed += self.dim * jnp.isnan(held_tril[0, 0])
        return self.likelihood_class(
            rows=rows,
            defect=rows.defect(needed, degenerate=is_flat & (not self.holds_scale)),
            units=Units(
                origin={"loc": centre + spread * resistant.centre},
                unit={"loc": spread, "scale_tril": spread[:, None]},
                log_jacobian=jnp.sum(jnp.log(jnp.diagonal(root)) + jnp.log(spread)),
            ),
            family=family,
            held_placement=Placement(held_centre, lower_entries(held_whitening)),
            guess=Guess(
                resistant=Placement(jnp.zeros_like(centre), lower_entries(identity)),
                df=jnp.asarray(_FIRST_DF, y.dtype),
                least_squares=least_squares.placement(),
                least_squares_is_hopeless=~(
                    jnp.max(jnp.abs(least_squares.root)) < HOPELESS_DEVIATION
                ),
                is_unusual=self.wants_every_start(rows.nobs),
            ),
            y=y,
            log_excess=log_excess,
            root=root,
        )
