"""One series of a batch whose series share the law of their noise.

They share its tail weight, and how its spread varies over the design. Each has a scale of its own,
whose square has a scaled inverse chi-squared prior, as in Smyth (2004). A series is fitted at the
peak of its restricted likelihood times that prior. With normal noise that is the moderated t.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.families.base import LOCATION, LOG_SCALE
from twint_jax.mle.models.common.robust.line import Fit, Line, change_in, rounded
from twint_jax.mle.models.common.robust.noise import Noise
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Box, choose
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, only_if, while_loop
from twint_jax.stats._family import Values

_FINE = (1e-6, 2e-3)  # the change in a round at which a fit ends, in float64 and float32
ROUGH = 1e-2  # and at which fits are compared; the likelihood is then within about its square
_MOST_ROUNDS = 200

# The prior's density in the log scale, for a series that does not belong with the rest: one in a
# thousand, over four decades. Such a series gets least squares, and teaches the others nothing.
_LOG_DENSITY_OF_A_STRANGER = math.log(1e-3 / 10)

# Points at which the log scale is integrated out, in its standard deviations about the peak.
_NODES = 1.1 * np.arange(-4, 7)
# The midpoint rule in asinh(z), for the noise's information. Its error is under 1e-3 from df = 1.
_ASINH_Z = 0.25 * (np.arange(24) + 0.5)


class Prior(NamedTuple, Generic[Values]):
    """What the series share, beside the tail weight, which is held as any shape may be."""

    log_scale: Values  # of the body of a typical series' noise
    df: Values  # the rows that this is worth; with 0, each series stands alone
    is_learning: Values  # 1 if only `PooledLine.scores` are wanted, and otherwise 0
    pattern: Values  # the coefficients of `spread.terms_at`, but for the constant

    @staticmethod
    def from_vector(vector: Values) -> "Prior[Values]":
        return Prior(vector[..., 0], vector[..., 1], vector[..., 2], vector[..., 3:])


# The weights, the log scale, the residuals, the last change and the number of rounds.
_Round: TypeAlias = tuple[Array, Array, Array, Array, Array]


class Constraint(NamedTuple):
    """`direction @ coordinates = value`. With a direction of 0 there is none."""

    direction: Array
    value: Array


@dataclass(frozen=True, kw_only=True)
class PooledLine(Line):
    """A fit's `weights` include the shared pattern, so that they give its line."""

    prior: Prior[Array]  # in standard units
    tail: Array  # the family's coordinates
    body_curvature: Array  # that of the log density at its centre, which is 1 for the twin-t
    log_spreads: Array  # each row's, over the series' typical one
    precisions: Array  # those that go with them

    @staticmethod
    def from_line(line: Line, vector: Array, log_unit: Array) -> "PooledLine":
        prior = Prior.from_vector(vector)
        tail = line.tail_of(math.inf)  # which gives way to the one that is held
        zero = jnp.zeros_like(log_unit)
        at_centre = line.family.row_derivatives(zero, zero, tail, zero)
        log_spreads = dot(prior.pattern[: len(line.term_means) - 1], line.noise_model.terms[1:])
        return PooledLine(
            **{field.name: getattr(line, field.name) for field in dataclasses.fields(line)},
            prior=prior._replace(log_scale=prior.log_scale - log_unit),
            tail=tail,
            body_curvature=-at_centre.curvature(LOCATION, LOCATION),
            log_spreads=log_spreads,
            precisions=jnp.exp(-2 * log_spreads),
        )

    @property
    def _pattern(self) -> Array:
        return self.prior.pattern[: len(self.term_means) - 1]

    @property
    def moderated_df(self) -> Array:
        return self.residual_df + self.prior.df

    def _blurred(self, residuals: Array) -> Array:
        """Tied values are taken as rounded. Once the prior is learnt, the step is at most its
        scale, since the only step between two constant groups is the effect itself."""
        most = jnp.where(self.prior.is_learning > 0, jnp.inf, jnp.exp(self.prior.log_scale) / 2)
        return jnp.maximum(jnp.abs(residuals), jnp.minimum(self.noise_model.blur, most))

    def _log_densities(self, residuals: Array, log_scale: Array, tail: Array) -> Jet:
        sizes = self._blurred(residuals)
        no_smoothing = jnp.zeros_like(log_scale)
        return self.family.row_derivatives(sizes, log_scale + self.log_spreads, tail, no_smoothing)

    def weights_at(self, residuals: Array, log_scale: Array) -> Array:
        z = residuals * jnp.exp(-log_scale - self.log_spreads)
        return self.family.discount(z, self.tail) * self.precisions

    def _squares(self, residuals: Array, weights: Array) -> Array:
        sizes = self._blurred(residuals)
        return jnp.sum(self.counts * weights * sizes * sizes)

    def _log_scale(self, residuals: Array, weights: Array) -> Array:
        """The prior and the residuals, averaged by their degrees of freedom."""
        own = self.body_curvature * self._squares(residuals, weights) / self.moderated_df
        prior_share = self.prior.df / self.moderated_df
        return jnp.log(own + prior_share * jnp.exp(2 * self.prior.log_scale)) / 2

    def _log_prior_kernel(self, log_scale: Array) -> Array:
        log_ratio = 2 * (self.prior.log_scale - log_scale)
        return self.prior.df / 2 * (log_ratio - jnp.expm1(log_ratio))

    def _restricted(self, rows: Jet, log_scale: Array) -> Array:
        """The log-likelihood with the line integrated out, up to the design's own factor."""
        return jnp.sum(self.counts * rows.value) + self.coefficients * log_scale

    def _fit_at(self, weights: Array, log_scale: Array) -> Fit:
        noise = Noise(jnp.append(log_scale, self._pattern), self.tail)
        only_scale_is_free = Box(
            *(noise._replace(spread=noise.spread.at[0].set(end)) for end in (-jnp.inf, jnp.inf))
        )
        return Fit(weights, noise, only_scale_is_free, -jnp.inf + log_scale, jnp.int32(0))

    def from_least_squares(self) -> Fit:
        residuals = self.weighted(self.precisions).residuals
        return self._fit_at(self.precisions, self._log_scale(residuals, self.precisions))

    def _residuals(self, weights: Array, constraint: Constraint) -> Array:
        coordinates, residuals, inverse_gram = self.weighted(weights)
        move = dot(inverse_gram, constraint.direction)
        variance = dot(constraint.direction, move)
        excess = dot(constraint.direction, coordinates) - constraint.value
        share = jnp.where(variance > 0, excess / jnp.where(variance > 0, variance, 1), 0)
        return residuals + share * self.basis.combine(move)

    def climbed(
        self, start: Fit, constraint: Constraint, tolerance: Array, is_wanted: Array
    ) -> Fit:
        """Each round is a step of the EM algorithm, and so can only raise the posterior."""

        def unsettled(state: _Round) -> Array:
            *_, change, rounds = state
            return is_wanted & (change > tolerance) & (rounds < _MOST_ROUNDS)

        def advance(state: _Round) -> _Round:
            last_weights, last_log_scale, _, _, rounds = state
            residuals = self._residuals(last_weights, constraint)
            log_scale = self._log_scale(residuals, self.weights_at(residuals, last_log_scale))
            weights = rounded(self.weights_at(residuals, log_scale))
            change = jnp.maximum(change_in(last_weights, weights), abs(log_scale - last_log_scale))
            return weights, log_scale, residuals, change, rounds + 1

        first = (start.weights, start.noise.spread[0], self.y, jnp.inf + tolerance, jnp.int32(0))
        weights, log_scale, residuals, _, rounds = while_loop(unsettled, advance, first)
        rows = self._log_densities(residuals, log_scale, self.tail)
        posterior = self._restricted(rows, log_scale) + self._log_prior_kernel(log_scale)
        found = self._fit_at(weights, log_scale)._replace(log_likelihood=posterior, rounds=rounds)
        return choose(is_wanted, found, start)

    def _as_stranger(self, pooled: Fit) -> Fit:
        """Least squares with the series' own scale, if that is likelier; and else `pooled`."""
        residuals = self.weighted(self.precisions).residuals
        log_scale = jnp.log(self._squares(residuals, self.precisions) / self.residual_df) / 2
        normal = jnp.zeros_like(self.tail)
        alone = self._restricted(self._log_densities(residuals, log_scale, normal), log_scale)
        alone += _LOG_DENSITY_OF_A_STRANGER - jnp.log(self.residual_df) / 2

        half = self.prior.df / 2
        log_height = math.log(2) + half * (jnp.log(half) - 1) - gammaln(half)
        together = pooled.log_likelihood + log_height - jnp.log(self.moderated_df) / 2
        is_stranger = (
            (alone > together) & (log_scale > self.prior.log_scale) & (self.residual_df > 0)
        )
        fit = self._fit_at(self.precisions, log_scale)._replace(log_likelihood=jnp.nan * alone)
        return choose(is_stranger, fit, pooled)

    def best_fit(self, so_far: Fit, must_choose: Array, is_sound: Array) -> Fit:
        """The better of the climbs from least squares and the resistant line, or else `so_far`."""
        free = Constraint(jnp.zeros_like(self.basis.transform[0]), jnp.zeros((), self.y.dtype))
        least_squares = self.from_least_squares()
        typical = jnp.minimum(self.prior.log_scale, least_squares.noise.spread[0])
        resistant = self._fit_at(rounded(self.weights_at(self.y, typical)), typical)
        may_differ = jnp.any(resistant.weights < self.precisions / 2)
        is_wanted = jnp.stack([must_choose, must_choose & may_differ, is_sound]) & is_sound
        fine = jnp.where(self.prior.is_learning > 0, ROUGH, by_precision(self.y, *_FINE))
        tolerances = self.family.vector([ROUGH, ROUGH, fine])

        def take_turn(turn: Array, best: Fit) -> Fit:
            start = choose(turn == 0, least_squares, choose(turn == 1, resistant, best))
            fit = self.climbed(start, free, tolerances[turn], is_wanted[turn])
            wins = is_wanted[turn] & ((turn != 1) | (fit.log_likelihood > best.log_likelihood))
            return choose(wins, fit, best)._replace(rounds=best.rounds + fit.rounds)

        return self._as_stranger(fori_loop(len(tolerances), take_turn, so_far))

    def _slope_of_log_information(self) -> Array:
        """That in the tail, of the log of what one row says about its location.

        Each coefficient's posterior is wider by the root of this information. Leaving it out of
        the restricted likelihood would make the tails of a short series seem far too light.
        """
        z, widths = (jnp.asarray(each(_ASINH_Z), self.y.dtype) for each in (np.sinh, np.cosh))
        zero = jnp.zeros_like(self.body_curvature)
        (shape,) = self.family.shape_variables
        rows = self.family.row_derivatives(z, zero, self.tail, zero)
        masses, pulls = widths * jnp.exp(rows.value), rows.slope(LOCATION)
        slopes = pulls * (2 * rows.curvature(LOCATION, shape) + pulls * rows.slope(shape))
        return dot(masses, slopes) / dot(masses, pulls * pulls)

    def _gains(self) -> Array:
        """The variance of each fitted value, over that of a row with a weight of 1."""
        columns = self.basis.columns
        return jnp.sum(dot(self.weighted(self.precisions).inverse_gram, columns) * columns, axis=0)

    def scores(self, fit: Fit) -> Array:
        """What the series teaches: a column of means, over the posterior of its scale.

        They are those of u and log u, where u is the prior's squared scale over the series' own;
        and of the log-likelihood's slopes in the tail and the pattern. A stranger's are NaN.
        """
        residuals = self.weighted(fit.weights).residuals
        (shape,) = self.family.shape_variables
        of_line = -self.coefficients / 2 * self._slope_of_log_information()
        hidden = self.counts * self.precisions * self._gains()  # by the line
        nodes = jnp.asarray(_NODES, self.y.dtype)
        log_scales = fit.noise.spread[0] + nodes / jnp.sqrt(2 * self.moderated_df)

        def add_node(k: Array, sums: Array) -> Array:
            log_scale = log_scales[k]
            rows = self._log_densities(residuals, log_scale, self.tail)
            posterior = self._restricted(rows, log_scale) + self._log_prior_kernel(log_scale)
            log_u = 2 * (self.prior.log_scale - log_scale)
            of_tail = dot(self.counts, rows.slope(shape)) + of_line
            of_pattern = dot(
                self.noise_model.terms[1:], self.counts * rows.slope(LOG_SCALE) + hidden
            )
            values = jnp.append(self.family.vector([1, jnp.exp(log_u), log_u, of_tail]), of_pattern)
            return sums + jnp.exp(posterior - fit.log_likelihood) * values

        blank = jnp.zeros(3 + len(self.tail) + len(self._pattern), self.y.dtype)
        sums = only_if(
            self.prior.is_learning > 0, lambda: fori_loop(len(_NODES), add_node, blank), blank
        )
        return sums[1:] / sums[0]


def is_stranger(fit: Fit) -> Array:
    """Its likelihood under the prior is no measure of it, and so is NaN."""
    return jnp.isnan(fit.log_likelihood)
