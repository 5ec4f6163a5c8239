"""The likelihood of one series under a GARCH model: its derivatives, starts and edges."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import BOUNDARY, DEGENERATE, GAUSSIAN_LIMIT, first_status
from twint_jax.mle.core.sums import computed_once
from twint_jax.mle.families.tuned import ClippedZ, Innovation
from twint_jax.mle.models.common.assembly import as_derivatives
from twint_jax.mle.models.garch.variances import Dynamics, Returns, Variances, variances
from twint_jax.mle.models.garch.weights import Weights, from_shares, to_shares
from twint_jax.mle.models.interface.likelihood import Likelihood
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import (
    GAIN_LEFT,
    Box,
    Damping,
    Derivatives,
    Objective,
    Peak,
    Starts,
    flatten,
    unflatten,
)
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import positive_log

LEAST_DF = 2.05  # as in the arch package; at 2 there is no variance to standardise by
WEIGHT_NAMES = ("alpha[1]", "gamma[1]", "beta[1]")

# In standard units, where the body of the data has a variance of about 1.
_LEAST_OMEGA = 1e-10
_COLLAPSED = 1e-7  # a variance this small is shrinking onto a run of equal returns
_MOST_START_VARIANCE = 4.0  # more than this comes of a few outliers

# Pairs of alpha + gamma / 2 and beta. The first is usual in daily returns.
_STARTS = ((0.08, 0.9), (0.015, 0.98), (0.2, 0.55), (0.1, 0.0), (0.0, 0.999))
_START_DF = 4.0  # a twin-t's
# About 1% of stocks' 1,000-day windows have a better peak than the first. So all the starts are
# tried in a series shorter than this,
_FEW_ROWS = 1500
# or if its reaction to shocks is below this many standard errors, or its beta is below this.
_CLEAR_REACTION = 3.0
_USUAL_BETA = 0.7


class GarchPoint(NamedTuple):
    mu: Array
    omega: Array
    shares: Weights  # see `weights`
    shapes: Array


@dataclass(frozen=True, kw_only=True)
class GarchLikelihood(Likelihood[GarchPoint]):
    returns: Returns  # in standard units
    variance: Array  # of those
    family: Innovation
    asymmetric: bool
    held_dynamics: Dynamics  # NaN where free

    @property
    def _held_weights(self) -> Weights:
        held = self.held_dynamics
        return Weights(held.alpha, held.gamma, held.beta)

    def _dynamics(self, point: GarchPoint) -> Dynamics:
        weights = from_shares(point.shares, self._held_weights)
        return Dynamics(point.mu, point.omega, *weights)

    def _row_derivatives(self, point: GarchPoint, variance: Array) -> Jet:
        """Each row's log density, in "mu", its own "variance", and the shapes."""
        family = self.family

        def constants(coordinates: Array) -> Sequence[Array]:
            mean, spread = family.mean_and_deviation(coordinates)
            return mean, spread, jnp.log(spread)

        mean, deviation, log_deviation = family.jets_of(constants, point.shapes)
        inverse_root = lax.rsqrt(variance)
        inverse = inverse_root * inverse_root
        h = Jet.variable("variance", variance)
        shock = Jet(self.returns.y - point.mu, {"mu": -1.0})
        inverse_root_h = h.apply(
            inverse_root, -0.5 * inverse_root * inverse, 0.75 * inverse_root * inverse * inverse
        )
        log_h = h.apply(positive_log(variance), inverse, -inverse * inverse)
        z = shock * inverse_root_h * deviation + mean
        shapes = {name: Jet.variable(name, point.mu) for name in family.shape_variables}
        of_z = family.log_density(ClippedZ.of(z.value), point.shapes, jnp.zeros_like(point.mu))
        return of_z.at(z=z, **shapes) + log_deviation + log_h * -0.5

    @property
    def _variables(self) -> list[str]:
        return [*Dynamics._fields, *self.family.shape_variables]

    def _values_of_variables(self, coordinates: Array) -> Array:
        point = unflatten(coordinates, self.held())
        return flatten((self._dynamics(point), point.shapes))

    def _with_variance(self, rows: Jet, variance: Jet) -> Jet:
        """The chain rule, less the terms in the second derivatives of the variance."""
        others = {name: Jet.variable(name, self.variance) for name in self._variables}
        return rows.at(variance=variance, **others)

    def derivatives(self, point: GarchPoint, weights: Array, smoothing: Array) -> Derivatives:
        h = Variances.of(self.returns, computed_once(self._dynamics(point)), self.asymmetric)
        rows = self._row_derivatives(point, h.jet.value) * weights
        total = (self._with_variance(rows, h.jet) + h.bends(rows.slope("variance"))).summed()
        value, gradient, hessian = as_derivatives(computed_once(total), self._variables)

        coordinates = flatten(point)
        jacobian = jax.jacfwd(self._values_of_variables)(coordinates)
        bend = jax.hessian(lambda at: dot(gradient, self._values_of_variables(at)))(coordinates)
        return Derivatives(
            value=value,
            gradient=dot(gradient, jacobian),
            hessian=dot(jacobian.T, dot(hessian, jacobian)) + bend,
        )

    def scores(self, point: GarchPoint) -> Array:
        h = Variances.of(self.returns, computed_once(self._dynamics(point)), self.asymmetric)
        rows = self._with_variance(self._row_derivatives(point, h.jet.value), h.jet)
        jacobian = jax.jacfwd(self._values_of_variables)(flatten(point))
        return dot(jacobian.T, jnp.stack([rows.slope(name) for name in self._variables]))

    # Coordinates

    def parameters(self, point: GarchPoint) -> Parameters:
        mu, omega, *weights = self._dynamics(point)
        shapes = zip(self.family.declaration.shape_names, self.family.shapes(point.shapes))
        return {"mu": mu, "omega": omega, **dict(zip(WEIGHT_NAMES, weights)), **dict(shapes)}

    def coordinates(self, parameters: Parameters, usual: GarchPoint) -> GarchPoint:
        whole = self.parameters(usual)
        for name, value in parameters.items():
            whole[name] = jnp.where(jnp.isnan(value), whole[name], value)
        weights = Weights(*(whole[name] for name in WEIGHT_NAMES))
        shapes = self.family.vector([whole[name] for name in self.family.declaration.shape_names])
        return GarchPoint(
            mu=whole["mu"],
            omega=whole["omega"],
            shares=to_shares(weights, self._held_weights),
            shapes=self.family.coordinates_with_held(shapes),
        )

    def held(self) -> GarchPoint:
        family = self.family
        shapes = family.coordinates_with_held(jnp.ones_like(family.held_shapes))
        return GarchPoint(
            mu=self.held_dynamics.mu,
            omega=self.held_dynamics.omega,
            shares=jax.tree.map(
                lambda held: jnp.where(jnp.isnan(held), held, 0), self._held_weights
            ),
            shapes=jnp.where(family.held, shapes, jnp.nan),
        )

    def bounds(self) -> Box[GarchPoint]:
        family = self.family
        zero = jnp.zeros_like(self.variance)
        lower, upper = family.bounds()
        names = family.declaration.shape_names
        heaviest = family.coordinates(family.vector([LEAST_DF] * len(names)))
        upper = jnp.where(np.array([name == "df" for name in names], bool), heaviest, upper)
        return Box(
            GarchPoint(zero - jnp.inf, zero + _LEAST_OMEGA, Weights(*[zero] * 3), lower),
            GarchPoint(zero + jnp.inf, zero + jnp.inf, Weights(*[zero + 1] * 3), upper),
        )

    # The search

    def _is_doubtful(self, best: Peak[GarchPoint]) -> Array:
        """Whether there may be a better peak, as there often is if volatility hardly clusters."""
        weights = from_shares(best.point.shares, self._held_weights)
        error = jnp.sqrt((1 - weights.beta**2) / self.rows.nobs)  # roughly, if nothing clusters
        is_clear = (weights.reaction > _CLEAR_REACTION * error) & (weights.beta > _USUAL_BETA)
        return ~(best.exists & is_clear) | (self.rows.nobs < _FEW_ROWS)

    def starts(self) -> Starts[GarchPoint]:
        family = self.family
        shapes = family.coordinates_with_held(family.vector(family.shapes_like_twin(_START_DF)))
        variance = jnp.minimum(self.variance, _MOST_START_VARIANCE)

        def point(reaction: Array, beta: Array) -> GarchPoint:
            gamma = reaction if self.asymmetric else jnp.zeros_like(reaction)
            held = self._held_weights
            shares = to_shares(Weights(reaction - gamma / 2, gamma, beta), held)
            persistence = from_shares(shares, held).persistence
            omega = variance * jnp.maximum(1 - persistence, 1e-3)
            return GarchPoint(jnp.zeros_like(omega), omega, shares, shapes)

        def wanted(best: Peak[GarchPoint], first_value: Array) -> Array:
            return (jnp.arange(len(_STARTS)) == 0) | self._is_doubtful(best)

        return Starts(jax.vmap(point)(*jnp.asarray(_STARTS, variance.dtype).T), wanted)

    def objective(self) -> Objective[GarchPoint]:
        def step_limits(point: GarchPoint) -> GarchPoint:
            unlimited = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), point)
            return unlimited._replace(shapes=self.family.step_limits(point.shapes))

        return dataclasses.replace(
            super().objective(),
            step_limits=step_limits,
            damping=Damping(tolerance=by_precision(self.variance, *GAIN_LEFT)),
        )

    # The peak

    def _has_no_reaction(self, point: GarchPoint) -> Array:
        """Then beta and omega say only how the presample variance fades."""
        dynamics = self._dynamics(point)
        return (dynamics.alpha == 0) & (dynamics.gamma == 0)

    def interior(self, point: GarchPoint) -> Array:
        interior = unflatten(super().interior(point), point)
        beta = interior.shares.beta & ~self._has_no_reaction(point)
        return flatten(interior._replace(shares=interior.shares._replace(beta=beta)))

    def status_at(self, peak: Peak[GarchPoint]) -> Array:
        point = peak.point
        h = variances(self.returns, self._dynamics(point))
        has_collapsed = jnp.any((h < _COLLAPSED) & (self.rows.weights > 0))
        on_edge = unflatten(jnp.isnan(flatten(self.held())) & ~self._box().interior(point), point)
        is_normal = self.family.is_normal_limit(point.shapes) & ~self.family.has_light_tails()
        is_on_other_edge = jnp.sum(flatten(on_edge), dtype=jnp.int32) > is_normal.astype(jnp.int32)
        return first_status(
            (has_collapsed & on_edge.omega, DEGENERATE),
            (is_on_other_edge, BOUNDARY),
            (is_normal, GAUSSIAN_LIMIT),
        )

    def parameters_on_edge(self, point: GarchPoint) -> dict[str, Array]:
        interior = unflatten(self.interior(point), point)
        dynamics = self._dynamics(point)
        is_adrift = self._has_no_reaction(point) & jnp.isnan(self.held_dynamics.beta)
        return {
            "omega": ~interior.omega | is_adrift,
            "alpha[1]": ~interior.shares.alpha,
            "gamma[1]": ~interior.shares.gamma & ~interior.shares.alpha,
            "beta[1]": (dynamics.beta == 0) | is_adrift,
            **dict(zip(self.family.declaration.shape_names, ~interior.shapes)),
        }
