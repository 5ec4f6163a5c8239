"""The noise about a line: its spread near each row, and the weight of its tails."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.sums import fused_sums
from twint_jax.mle.families.base import LOG_SCALE
from twint_jax.mle.families.tuned import Discounting
from twint_jax.mle.optimize.linalg import dot, gram
from twint_jax.mle.optimize.newton import newton_direction
from twint_jax.mle.optimize.objective import Box, Derivatives, flatten, unflatten

# Newton's steps have no line search, so they are kept short, and no row counts as flat.
_LEAST_CURVATURE = 0.3  # of one row's log density in its log spread; a normal row averages 2
_LONGEST_STEP = 1.0  # in any row's log spread
_LONGEST_TAIL_STEP = 0.6  # of the family's own limit


class Noise(NamedTuple):
    spread: Array  # the coefficients of `NoiseModel.terms`; the first is the typical log spread
    tail: Array  # the family's coordinates, which are 0 for a normal


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """A likelihood for residuals, with a ridge that draws the spread towards a constant."""

    family: Discounting
    terms: Array  # (term, row); all but the constant are centred
    ridge: Array  # on each term
    counts: Array  # 0 for a row that has a coefficient to itself, and so no residual
    blur: Array  # a residual is not known to be any smaller than this

    def log_spreads(self, noise: Noise) -> Array:
        """Each row's, for the body of its law."""
        return self.family.log_scale_of_body(dot(noise.spread, self.terms), noise.tail)

    def discounts(self, noise: Noise, residuals: Array) -> Array:
        return self.family.discount(residuals * jnp.exp(-self.log_spreads(noise)), noise.tail)

    def _log_densities(self, noise: Noise, residuals: Array) -> Jet:
        sizes = jnp.where(self.counts > 0, jnp.maximum(jnp.abs(residuals), self.blur), 0)
        no_smoothing = jnp.zeros((), sizes.dtype)
        log_scales = dot(noise.spread, self.terms)
        return self.family.row_derivatives(sizes, log_scales, noise.tail, no_smoothing)

    def scores(self, noise: Noise, residuals: Array) -> Array:
        """Each row's gradient, as a column, less their mean."""
        rows = self._log_densities(noise, residuals)
        of_tail = [rows.slope(shape)[None] for shape in self.family.shape_variables]
        scores = jnp.concatenate([self.terms * rows.slope(LOG_SCALE)[None], *of_tail])
        return scores - dot(scores, self.counts)[:, None] / jnp.sum(self.counts)

    def derivatives(self, noise: Noise, residuals: Array) -> Derivatives:
        rows = self._log_densities(noise, residuals)
        counts = self.counts
        shapes = self.family.shape_variables  # of which there is one, or none
        of_tail = [term for k in shapes for term in (rows.slope(k), rows.curvature(k, k))]
        value, *of_tail = fused_sums([counts * term for term in (rows.value, *of_tail)])

        pull = self.ridge * noise.spread
        gradient = dot(self.terms, counts * rows.slope(LOG_SCALE)) - pull
        in_spread = jnp.minimum(rows.curvature(LOG_SCALE, LOG_SCALE), -_LEAST_CURVATURE)
        hessian = gram(self.terms, counts * in_spread) - jnp.diag(self.ridge)
        for shape in shapes:
            slope, curvature = of_tail
            mixed = dot(self.terms, counts * rows.curvature(LOG_SCALE, shape))
            gradient = jnp.append(gradient, slope)
            hessian = jnp.block([[hessian, mixed[:, None]], [mixed[None], curvature[None, None]]])
        return Derivatives(value - jnp.sum(pull * noise.spread) / 2, gradient, hessian)

    def step(self, noise: Noise, derivatives: Derivatives, box: Box[Noise]) -> Noise:
        """Newton's step from a noise that has these derivatives."""
        flat_box = Box(flatten(box.lower), flatten(box.upper))
        direction, _ = newton_direction(flatten(noise), derivatives, flat_box)
        step = unflatten(direction, noise)
        of_spread = jnp.where(self.counts > 0, jnp.abs(dot(step.spread, self.terms)), 0)
        tail_limits = _LONGEST_TAIL_STEP * self.family.step_limits(noise.tail)
        excess = jnp.concatenate([of_spread / _LONGEST_STEP, jnp.abs(step.tail) / tail_limits])
        return unflatten(direction / jnp.max(excess, initial=1), noise)
