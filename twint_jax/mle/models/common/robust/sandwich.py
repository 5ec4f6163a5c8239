"""The covariance of a robust fit, from how far each row moves it.

It holds where the spread is unequal, and where the line is only an approximation. With few rows a
plain sandwich is too small and too noisy, since a row draws the line towards itself and so hides
the share `leverage` of its own variance. The default borrows that share from the model of the
spread. The other kinds of error restore it from the residuals, as Bell and McCaffrey's do.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from twint_jax.mle.models.common.robust import degrees_of_freedom, spread
from twint_jax.mle.models.common.robust.line import Fit, Line, Weighted
from twint_jax.mle.models.common.solution import ErrorKind
from twint_jax.mle.optimize import dependence
from twint_jax.mle.optimize.covariance import inverse_curvature
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import Box, flatten, unflatten
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop

_LEAST_ROOM = (1e-12, 1e-5)  # one less a weighted leverage, in float64 and float32
_TERMS_OF_INVERSE_ROOT = 16  # within 3% up to a cluster's leverage of 0.85, and finite at 1
_LEAST_MEAN_SLOPE = 0.3  # of the pulls, which a held scale that is far too small would take to 0


@dataclass(frozen=True)
class Sandwich:
    """Its covariance is that of the line's coordinates, and then of the flattened noise."""

    line: Line
    fit: Fit
    kind: ErrorKind
    least_variance: Array  # of a row, if the values lie on a grid

    @functools.cached_property
    def weighted(self) -> Weighted:
        return self.line.weighted(self.fit.weights)

    @functools.cached_property
    def _studentised(self) -> Array:
        return self.line.studentised(self.weighted.residuals)

    @functools.cached_property
    def _weighted_leverage(self) -> Array:
        columns = self.line.basis.columns
        gains = jnp.sum(dot(columns, self.weighted.inverse_gram) * columns, axis=1)
        of_one = degrees_of_freedom.weight_of_one(self.line.counts, self.line.is_sampled)
        return jnp.minimum(of_one * self.fit.weights * gains, 1)

    @functools.cached_property
    def _relative_spreads(self) -> Array:
        model = self.line.noise_model
        return jnp.exp(dot(model.terms, self.fit.noise.spread) - self.fit.noise.spread[0])

    @functools.cached_property
    def _assumed_spreads(self) -> Array:
        return spread.for_errors(self._relative_spreads, self.line.dimension)

    @functools.cached_property
    def is_least_squares(self) -> Array:
        return jnp.all(self.fit.noise.tail == 0)

    @functools.cached_property
    def textbook_variance(self) -> Array:
        squares = jnp.sum(self.line.counts * self.weighted.residuals**2)
        return jnp.maximum(squares / self.line.residual_df, jnp.mean(self.least_variance))

    def _gram(self, factors: Array) -> Array:
        columns = self.line.basis.columns
        return dot(columns.T * (self.line.counts * factors)[None], columns)

    # The bread

    @functools.cached_property
    def _pull_slopes(self) -> Array:
        """The slope of each row's pull, its weight times its residual, in that residual."""

        def pulls(residuals: Array) -> Array:
            return residuals * self.line.noise_model.discounts(self.fit.noise, residuals)

        _, slopes = jax.jvp(pulls, (self._studentised,), (jnp.ones_like(self._studentised),))
        return slopes

    @functools.cached_property
    def _bread(self) -> Array:
        """The inverse of the pulls' Gram matrix, by three terms of its series about the weights'.

        An outlier's pull has a negative slope, so with few rows the exact inverse may not exist.
        """
        inverse = self.weighted.inverse_gram
        shortfall = dot(inverse, self._gram(self.fit.weights - self._pull_slopes))
        return inverse + dot(shortfall, inverse + dot(shortfall, inverse))

    # The noise

    @functools.cached_property
    def varies(self) -> Array:
        """Which elements of the flattened noise are neither held nor on a bound."""
        box = self.fit.box
        return Box(flatten(box.lower), flatten(box.upper)).interior(flatten(self.fit.noise))

    @functools.cached_property
    def _noise_covariance(self) -> Array:
        hessian = self.line.noise_model.derivatives(self.fit.noise, self._studentised).hessian
        return inverse_curvature(hessian, self.varies).matrix

    @functools.cached_property
    def _moves_of_noise(self) -> Array:
        """How far each row moves the noise."""
        scores = self.line.noise_model.scores(self.fit.noise, self._studentised)
        return dot(jnp.where(self.varies[None], scores, 0), self._noise_covariance)

    def _moves_of_line(self, pulls: Array) -> Array:
        """Each row moves the line by its own pull, and by what its noise does to the others'."""
        line = self.line

        def total_pull(noise: Array) -> Array:
            discounts = line.noise_model.discounts(
                unflatten(noise, self.fit.noise), self._studentised
            )
            return dot(line.counts * discounts * self.weighted.residuals, line.basis.columns)

        direct = line.basis.columns * pulls[:, None]
        if line.family.is_least_squares:
            return dot(direct, self._bread.T)
        by_noise = jax.jacrev(total_pull)(flatten(self.fit.noise))
        by_noise = jnp.where(self.varies[None], by_noise, 0)
        return dot(direct + dot(self._moves_of_noise, by_noise.T), self._bread.T)

    # The meat

    @functools.cached_property
    def _pulls(self) -> Array:
        """Each row's weight times its residual, which is enlarged if the row stands nearly alone.

        It does if the only rows that could contradict it have been discounted. Its residual is then
        near 0, and what counts is how far the line would move without it.
        """
        leverage = self._weighted_leverage
        room = jnp.maximum(1 - leverage, by_precision(self.line.y, *_LEAST_ROOM))
        enlargement = ((1 - self.line.leverage) / room) ** leverage
        return self.fit.weights * self.weighted.residuals * enlargement

    @functools.cached_property
    def _modelled_variances(self) -> Array:
        """Those of the pulls."""
        weights = self.fit.weights
        counts = self.line.noise_model.counts
        relative_pulls = weights * self.weighted.residuals / self._relative_spreads
        typical = jnp.sum(counts * relative_pulls**2) / jnp.sum(
            counts * weights * (1 - self._weighted_leverage)
        )
        variances = typical * self._assumed_spreads**2
        return weights * jnp.maximum(variances, self.least_variance)

    def _from_the_model(self, variances: Array) -> Array:
        return dot(dot(self._bread, self._gram(self.line.emphasis * variances)), self._bread.T)

    def _with_neighbours(self, values: Array) -> Array:
        """For each row, the sum of the values of the rows that it may depend on."""
        if self.kind.cov_type == "sandwich":
            return values * self.line.emphasis[None]
        counted = values * self.line.counts[None]
        if self.kind.clusters is None:
            return dependence.within_lags(counted, self.kind.lags)
        return dependence.within_clusters(counted, self.kind.clusters)

    def _shown_share(self) -> Array:
        """The share of each row's variance that its residual shows, under sampling weights.

        A heavy row is no more precise than the rest, so it hides more than its leverage.
        """
        line = self.line
        gains = dot(line.basis.columns, line.weighted(jnp.ones_like(line.y)).inverse_gram)
        of_fitted = jnp.sum(dot(gains, self._gram(line.emphasis)) * gains, axis=1)
        return jnp.maximum(1 - 2 * line.leverage + of_fitted, (1 - line.leverage) ** 2)

    def _restored_pulls(self) -> Array:
        """(1 - H)^(-1/2) times the pulls, where H is the hat matrix between dependent rows."""
        line = self.line
        if self.kind.cov_type == "sandwich" and line.is_sampled:
            return jnp.where(line.leverage < 1, self._pulls * lax.rsqrt(self._shown_share()), 0)
        if self.kind.cov_type == "sandwich":
            return line.studentised(self._pulls)
        columns = line.basis.columns
        gains = dot(columns, self.weighted.inverse_gram) * self.fit.weights[:, None]

        def add_term(done: Array, later: Array) -> Array:
            order = (_TERMS_OF_INVERSE_ROOT - done).astype(later.dtype)
            hidden = jnp.sum(gains.T * self._with_neighbours(columns.T * later[None]), axis=0)
            return self._pulls + (1 - 0.5 / order) * hidden  # the binomial series, by Horner's rule

        return fori_loop(_TERMS_OF_INVERSE_ROOT, add_term, self._pulls)

    def _by_default(self) -> Array:
        line = self.line
        if line.family.holds_scale:
            mean_slope = jnp.sum(line.basis.share * self._pull_slopes)
            variance = jnp.exp(2 * line.noise_model.log_spreads(self.fit.noise))
            return self._from_the_model(variance * jnp.maximum(mean_slope, _LEAST_MEAN_SLOPE))
        textbook = self.textbook_variance * self.weighted.inverse_gram
        if line.family.is_least_squares:
            return textbook
        moves = self._moves_of_line(self._pulls)
        borrowed = self._from_the_model(self._weighted_leverage * self._modelled_variances)
        sandwich = dot(moves.T * line.counts[None], moves) + borrowed
        return jnp.where(line.is_textbook & self.is_least_squares, textbook, sandwich)

    def covariance(self) -> Array:
        line = self.line
        if self.kind.cov_type == "observed":
            # The noise's curvature counts every residual, but they are not all free.
            inflation = jnp.sum(line.noise_model.counts) / line.residual_df
            return block_diag(self._by_default(), inflation * self._noise_covariance)

        moves = [self._moves_of_line(self._restored_pulls()), self._moves_of_noise]
        columns = jnp.concatenate(moves, axis=1).T
        covariance = dot(columns * line.counts[None], self._with_neighbours(columns).T)
        of_lone_rows = self._from_the_model((line.leverage == 1) * self._modelled_variances)
        covariance += jnp.pad(of_lone_rows, (0, len(self.varies)))
        if self.kind.clusters is None:
            return covariance
        is_counted = line.counts > 0
        first = jnp.min(jnp.where(is_counted, self.kind.clusters, jnp.inf))
        return jnp.where(jnp.any(is_counted & (self.kind.clusters > first)), covariance, jnp.nan)

    def details(self) -> dict[str, Array]:
        """Any that its fit has, beyond those of `report.detail_sizes`."""
        return {}

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """First the noise's, and then those of each row of `contrasts`, in the coordinates."""
        line = self.line
        # A row that is discounted tells little of the noise.
        discounted = jnp.sum(line.counts * (1 - self.fit.weights**2))
        residual_df = jnp.maximum(line.residual_df - discounted, 1)[None, None]
        moves = (
            dot(contrasts, line.basis.columns.T)
            * degrees_of_freedom.stressed(self._assumed_spreads)[None]
        )
        of_mean = jnp.ones_like(moves[:1])
        parts = jnp.concatenate([of_mean, moves * moves]) * line.emphasis[None]
        counts = line.counts[None]
        if self.kind.cov_type != "observed":
            overlap = degrees_of_freedom.overlap_of_lags(self.kind.lags)
            in_term = overlap * self._with_neighbours(parts)
            return degrees_of_freedom.without_borrowing(parts, counts, in_term, residual_df)
        if line.family.holds_scale:
            return jnp.full_like(parts[:, 0], jnp.inf)
        if line.family.is_least_squares:
            return jnp.full_like(parts[:, 0], line.residual_df)
        found = degrees_of_freedom.with_borrowing(parts, counts, line.leverage[None], residual_df)
        return found.at[0].set(residual_df[0, 0])
