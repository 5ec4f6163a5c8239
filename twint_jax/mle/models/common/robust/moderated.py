"""The errors of a series that shares a prior with others.

With heavy tails and few rows a likelihood may have several peaks, and the curvature at one of them
says nothing of the others. Two outliers that happen to agree would then pass for an effect. So each
coefficient is also held at 0, and its error is adjusted until its t statistic claims what the fall
in likelihood does. With normal noise the two agree already.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from twint_jax.mle.models.common.designs import gain_of
from twint_jax.mle.models.common.robust.pooled import ROUGH, Constraint, PooledLine, is_stranger
from twint_jax.mle.models.common.robust.sandwich import Sandwich
from twint_jax.mle.optimize.linalg import dot
from twint_jax.special._loops import fori_loop

_WORTH_CHECKING = 1.0  # a t statistic; the widening is phased in from there to twice that
# From this fall in log-likelihood, which has a p-value near 1e-6, an effect is beyond doubt. The
# widening is then phased out, since a heavy tail would make it grow with the effect itself.
_BEYOND_DOUBT = 12.0
# An error may grow freely, but shrinks by at most this factor, so that a large effect is still
# covered by its interval.
_MOST_NARROWING = 1.2
_NO_PART = 1e-3  # of a coefficient in the constant, which is then only rounding
_ROUNDING = 1e-4  # relative, in a variance


@dataclass(frozen=True)
class Moderated(Sandwich):
    line: PooledLine
    origin: Array  # the coefficients at coordinates of 0, in standard units

    @property
    def is_least_squares(self) -> Array:
        return jnp.asarray(False)  # its scale is never the textbook's

    @property
    def _pull_slopes(self) -> Array:
        def pulls(residuals: Array) -> Array:
            return residuals * self.line.weights_at(residuals, self.fit.noise.spread[0])

        residuals = self.weighted.residuals
        _, slopes = jax.jvp(pulls, (residuals,), (jnp.ones_like(residuals),))
        return jnp.where(is_stranger(self.fit), self.fit.weights, slopes)

    @property
    def _df(self) -> Array:
        return jnp.where(is_stranger(self.fit), self.line.residual_df, self.line.moderated_df)

    def _agreeing_with_likelihood(self, t: Array, at_zero: Constraint, is_wanted: Array) -> Array:
        """The statistic that normal noise would give, for the same fall when a coefficient is 0."""
        held = self.line.climbed(self.fit, at_zero, jnp.full_like(self._df, ROUGH), is_wanted)
        fall = jnp.maximum(self.fit.log_likelihood - held.log_likelihood, 0)
        by_likelihood = jnp.sqrt(self._df * jnp.expm1(2 * fall / self._df))
        beyond_doubt = jnp.maximum(fall / _BEYOND_DOUBT, 1) ** 2
        agreed = jnp.clip(t, by_likelihood / beyond_doubt, by_likelihood * beyond_doubt)
        return jnp.clip(agreed, _WORTH_CHECKING, _MOST_NARROWING * t)

    def _is_tested(self, directions: Array, gain: Array) -> Array:
        """An intercept that stands beside other coefficients is not, so it costs them nothing."""
        line = self.line
        is_free = jnp.diagonal(directions) != 0
        of_constant = dot(directions, line.basis.constant()) * gain  # the coefficients that give 1
        is_alone_in_it = jnp.sum(jnp.abs(of_constant) > _NO_PART) == 1
        is_intercept = (jnp.abs(of_constant - 1) < _NO_PART) & is_alone_in_it
        needs_tests = (
            ~is_stranger(self.fit) & (line.prior.is_learning == 0) & jnp.any(line.tail != 0)
        )
        return needs_tests & is_free & ~(is_intercept & (jnp.sum(is_free) > 1))

    def _adjusted(self, covariance: Array) -> Array:
        """Each coefficient's own variance changes, and the others' as far as they move with it."""
        gain = gain_of(self.line.basis.transform)
        directions = self.line.basis.transform / gain[:, None]
        estimates = self.origin / gain + dot(directions, self.weighted.coordinates)
        is_tested = self._is_tested(directions, gain)

        def adjust(k: Array, wider: Array) -> Array:
            variance = dot(directions[k], dot(covariance, directions[k]))
            t = jnp.abs(estimates[k]) / jnp.sqrt(variance)
            is_wanted = is_tested[k] & (t > _WORTH_CHECKING)
            at_zero = Constraint(directions[k], -self.origin[k] / gain[k])
            overstatement = t / self._agreeing_with_likelihood(t, at_zero, is_wanted)
            wanted = variance * overstatement ** (2 * jnp.clip(t / _WORTH_CHECKING - 1, 0, 1))
            with_it = dot(wider, directions[k])
            so_far = dot(directions[k], with_it)
            gained = jnp.outer(with_it / so_far, with_it / so_far) * (wanted - so_far)
            # What an earlier coefficient's test has widened is never narrowed again.
            may_change = (wanted > so_far) | (so_far <= variance * (1 + _ROUNDING))
            return jnp.where(is_wanted & may_change, wider + gained, wider)

        return fori_loop(len(directions), adjust, covariance)

    def covariance(self) -> Array:
        line = self.line
        variance = jnp.exp(2 * self.fit.noise.spread[0])
        of_line = variance * self._bread / jnp.where(is_stranger(self.fit), 1, line.body_curvature)
        if not line.family.is_least_squares:
            of_line = self._adjusted(of_line)
        return block_diag(of_line, jnp.diag(self.varies / (2 * self._df)))

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        return jnp.full(1 + len(contrasts), self._df)

    def details(self) -> dict[str, Array]:
        if self.line.family.is_least_squares:
            return {}
        return {"scores": self.line.scores(self.fit)}
