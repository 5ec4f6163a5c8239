"""The covariance of a robust fit, from how far each row moves it.

It holds where the spread is unequal, and where the line is only an approximation. With few rows a
plain sandwich is too small and too noisy, since a row draws the line towards itself and so hides
the share `leverage` of its own variance. The default borrows that share from the model of the
spread. The other kinds of error restore it from the residuals, as Bell and McCaffrey's do.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from twint_jax.mle.models.common.robust import degrees_of_freedom, spread
from twint_jax.mle.models.common.robust.line import Fit, Line, Weighted
from twint_jax.mle.models.common.robust.noise import Noise
from twint_jax.mle.models.interface.solution import COV_TYPES, ErrorKind
from twint_jax.mle.optimize import dependence
from twint_jax.mle.optimize.covariance import inverse_curvature
from twint_jax.mle.optimize.linalg import cross_products, dot, gram
from twint_jax.mle.optimize.objective import Box, flatten
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import log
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
        gains = jnp.sum(dot(self.weighted.inverse_gram, columns) * columns, axis=0)
        of_one = degrees_of_freedom.weight_of_one(self.line.counts, self.line.is_sampled)
        return jnp.minimum(of_one * self.fit.weights * gains, 1)

    @functools.cached_property
    def _relative_spreads(self) -> Array:
        model = self.line.noise_model
        return jnp.exp(dot(self.fit.noise.spread, model.terms) - self.fit.noise.spread[0])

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

    def _by_kind(self, **ways: Callable[["Sandwich"], Array]) -> Array:
        """What the way named for this `cov_type` gives, or else the one named `otherwise`."""
        names = [name if name in ways else "otherwise" for name in COV_TYPES]
        cov_type = self.kind.cov_type
        if isinstance(cov_type, str):
            return ways[names[COV_TYPES.index(cov_type)]](self)
        # Each way has a copy, since what it works out and keeps may not leave its own branch.
        branches = [functools.partial(way, copy.copy(self)) for way in ways.values()]
        places = jnp.array([list(ways).index(name) for name in names])
        return lax.switch(places[cov_type], branches)

    def _gram(self, factors: Array) -> Array:
        return gram(self.line.basis.columns, self.line.counts * factors)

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
        return dot(self._noise_covariance.T, jnp.where(self.varies[:, None], scores, 0))

    def _pull_by_noise(self) -> Array:
        """The derivatives of the rows' total pull on each coordinate, in the flattened noise."""
        line = self.line
        columns = line.basis.columns
        spread, tail = self.fit.noise

        def slopes_of_pulls(direction: Noise) -> Array:
            discounts = functools.partial(line.noise_model.discounts, residuals=self._studentised)
            _, slopes = jax.jvp(discounts, (self.fit.noise,), (direction,))
            return line.counts * slopes * self.weighted.residuals

        typical = jnp.eye(len(spread), dtype=spread.dtype)[0]  # which moves every row's alike
        in_spread = slopes_of_pulls(Noise(typical, jnp.zeros_like(tail)))
        in_tail = slopes_of_pulls(Noise(jnp.zeros_like(spread), jnp.ones_like(tail)))
        by_spread = cross_products(columns, line.noise_model.terms, in_spread)
        by_noise = jnp.concatenate([by_spread, dot(columns, in_tail)[:, None]], axis=1)
        return jnp.where(self.varies[None], by_noise, 0)

    def _moves_of_line(self, pulls: Array) -> Array:
        """Each row moves the line by its own pull, and by what its noise does to the others'."""
        direct = self.line.basis.columns * pulls[None]
        if self.line.family.is_least_squares:
            return dot(self._bread, direct)
        return dot(self._bread, direct + dot(self._pull_by_noise(), self._moves_of_noise))

    # The meat

    @functools.cached_property
    def _pulls(self) -> Array:
        """Each row's weight times its residual, which is enlarged if the row stands nearly alone.

        It does if the only rows that could contradict it have been discounted. Its residual is then
        near 0, and what counts is how far the line would move without it.
        """
        leverage = self._weighted_leverage
        room = jnp.maximum(1 - leverage, by_precision(self.line.y, *_LEAST_ROOM))
        enlargement = jnp.exp(leverage * log((1 - self.line.leverage) / room))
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

    @functools.cached_property
    def _cluster_codes(self) -> Array:
        assert self.kind.clusters is not None
        return dependence.numbered(self.kind.clusters)

    def _with_neighbours(self, values: Array) -> Array:
        """For each row, the sum of the values of the rows that it may depend on."""
        counted = values * self.line.counts[None]
        codes = self.line.counts if self.kind.clusters is None else self._cluster_codes
        return self._by_kind(
            cluster=lambda _: dependence.within_clusters(counted, codes),
            hac=lambda _: dependence.within_lags(counted, self.kind.lags),
            otherwise=lambda _: values * self.line.emphasis[None],
        )

    def _shown_share(self) -> Array:
        """The share of each row's variance that its residual shows, under sampling weights.

        A heavy row is no more precise than the rest, so it hides more than its leverage.
        """
        line = self.line
        gains = dot(line.weighted(jnp.ones_like(line.y)).inverse_gram, line.basis.columns)
        of_fitted = jnp.sum(dot(self._gram(line.emphasis), gains) * gains, axis=0)
        return jnp.maximum(1 - 2 * line.leverage + of_fitted, (1 - line.leverage) ** 2)

    def _pulls_restored_alone(self) -> Array:
        line = self.line
        if line.is_sampled:
            return jnp.where(line.leverage < 1, self._pulls * lax.rsqrt(self._shown_share()), 0)
        return line.studentised(self._pulls)

    def _pulls_restored_together(self) -> Array:
        """(1 - H)^(-1/2) times the pulls, where H is the hat matrix between dependent rows."""
        columns = self.line.basis.columns
        gains = dot(self.weighted.inverse_gram, columns) * self.fit.weights[None]

        def add_term(done: Array, later: Array) -> Array:
            order = (_TERMS_OF_INVERSE_ROOT - done).astype(later.dtype)
            hidden = jnp.sum(gains * self._with_neighbours(columns * later[None]), axis=0)
            return self._pulls + (1 - 0.5 / order) * hidden  # the binomial series, by Horner's rule

        return fori_loop(_TERMS_OF_INVERSE_ROOT, add_term, self._pulls)

    def _of_line_by_default(self, moves: Array, borrowed: Array) -> Array:
        line = self.line
        if line.family.holds_scale:
            mean_slope = jnp.sum(line.basis.share * self._pull_slopes)
            variance = jnp.exp(2 * line.noise_model.log_spreads(self.fit.noise))
            return self._from_the_model(variance * jnp.maximum(mean_slope, _LEAST_MEAN_SLOPE))
        textbook = self.textbook_variance * self.weighted.inverse_gram
        if line.family.is_least_squares:
            return textbook
        sandwich = gram(moves, line.counts) + borrowed
        return jnp.where(line.is_textbook & self.is_least_squares, textbook, sandwich)

    def _by_default(self, moves: Array, borrowed: Array) -> Array:
        # The noise's curvature counts every residual, but they are not all free.
        inflation = jnp.sum(self.line.noise_model.counts) / self.line.residual_df
        of_line = self._of_line_by_default(moves, borrowed)
        return block_diag(of_line, inflation * self._noise_covariance)

    def _from_residuals(self, moves: Array, borrowed: Array) -> Array:
        moves = jnp.concatenate([moves, self._moves_of_noise])
        covariance = cross_products(moves, self._with_neighbours(moves), self.line.counts)
        covariance += jnp.pad(borrowed, (0, len(self.varies)))
        return self._by_kind(
            cluster=lambda own: jnp.where(own._has_one_cluster(), jnp.nan, covariance),
            otherwise=lambda _: covariance,
        )

    def _has_one_cluster(self) -> Array:
        is_counted = self.line.counts > 0
        first = jnp.min(jnp.where(is_counted, self._cluster_codes, len(is_counted)))
        return ~jnp.any(is_counted & (self._cluster_codes > first))

    def covariance(self) -> Array:
        pulls = self._pulls
        if self.kind.clusters is not None:
            _ = self._cluster_codes  # once, for every branch
        moves = self._moves_of_line(
            self._by_kind(
                observed=lambda _: pulls,
                sandwich=Sandwich._pulls_restored_alone,
                otherwise=Sandwich._pulls_restored_together,
            )
        )
        # A row that has a coefficient to itself has no residual to restore.
        hidden_share = self._by_kind(
            observed=lambda own: own._weighted_leverage,
            otherwise=lambda own: (own.line.leverage == 1).astype(pulls.dtype),
        )
        borrowed = self._from_the_model(hidden_share * self._modelled_variances)
        return self._by_kind(
            observed=lambda own: own._by_default(moves, borrowed),
            otherwise=lambda own: own._from_residuals(moves, borrowed),
        )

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
            dot(contrasts, line.basis.columns)
            * degrees_of_freedom.stressed(self._assumed_spreads)[None]
        )
        of_mean = jnp.ones_like(moves[:1])
        parts = jnp.concatenate([of_mean, moves * moves]) * line.emphasis[None]
        counts = line.counts[None]

        def without_borrowing(own: Sandwich) -> Array:
            overlap = degrees_of_freedom.overlap_of_lags(jnp.asarray(own.kind.lags, parts.dtype))
            in_term = overlap * own._with_neighbours(parts)
            return degrees_of_freedom.without_borrowing(parts, counts, in_term, residual_df)

        def by_default(_: Sandwich) -> Array:
            if line.family.holds_scale:
                return jnp.full_like(parts[:, 0], jnp.inf)
            if line.family.is_least_squares:
                return jnp.full_like(parts[:, 0], line.residual_df)
            leverage = line.leverage[None]
            found = degrees_of_freedom.with_borrowing(parts, counts, leverage, residual_df)
            return found.at[0].set(residual_df[0, 0])

        return self._by_kind(observed=by_default, otherwise=without_borrowing)
