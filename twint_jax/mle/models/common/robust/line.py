"""The rounds that fit a line and its noise in turn, and the choice among three such fits.

A round is weighted least squares, a step in the noise, and new weights from the residuals. The
weights say only how far out in its own law each row is. They do not favour the quiet rows, since a
line that is only an approximation would then depend on which rows happen to be quiet.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.families.tuned import Discounting
from twint_jax.mle.models.common.designs import LEAST_ROOM, Basis
from twint_jax.mle.models.common.robust import degrees_of_freedom, spread
from twint_jax.mle.models.common.robust.noise import Noise, NoiseModel
from twint_jax.mle.optimize.linalg import dot, gram, solve_definite
from twint_jax.mle.optimize.objective import Box, choose, flatten
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, while_loop

_RIDGE = 4.0  # for each direction in which the rows vary

# The floors under df, and the log-likelihood by which each fit must beat the best before it.
# Heavier tails than the first mistake skew and curvature for outliers, but can discount only a
# quarter of the rows. The second is for a table that is plainly more spoiled than that. It has a
# constant spread, since so many outliers could otherwise make a spread of their own.
_USUAL_FLOOR = 2.6
_USUAL_CHARGE = 0.35
_CHARGE_FOR_CROWDING = 2.0  # times (k / (n - k))^2, as a crowded design's rows line up by chance
_LOWEST_FLOOR = 1.0
# The lowest floor pays for each row that it discounts, and more for those that it only half
# discounts, as it does many in a long tail.
_CHARGE_FOR_A_DISCOUNTED_ROW = 0.5
_CHARGE_FOR_A_DOUBTFUL_ROW = 5.5
_LEAST_DOUBTFUL_ROWS = 2  # that it pays for
_DOUBTFUL_WEIGHTS = (0.05, 0.6)
_FLOOR_FOR_EXACT_ROWS = 3.0  # times the squared odds that a row can be fitted exactly
_LEAST_RESIDUAL_DF = 3  # with fewer, an outlier cannot be told from noise
_WILD = 5.0  # typical residuals
_SPOILED_SHARE = 1 / 6  # of the rows; with fewer that are wild, the usual floor can discount them
_DISCOUNTED = 0.5  # a weight; a fit that has none so low has no cause to leave least squares

_SIZE_PER_MEAN_ROOT = 1.48  # a normal's deviation, over the square of its mean root size
DEVIATION_PER_MEDIAN = 1.4826  # of a normal's absolute values
_MEDIAN_RANGE = 32.0  # powers of 2 under the unit, in which the median residual is sought
_BISECTIONS = 8  # which find it to a tenth
_INFLATED = 0.25  # the unit is, if the deviation from that median is a smaller share of it
_HALF = 0.499  # of the rows, which rounding cannot tip
# The change in a round, in log weights and spreads, at which fits are compared. A log-likelihood is
# then within about its square for each row, so a short series can do with the looser one.
_ROUGH = 1e-3
_ROUGH_FOR_ONE_ROW = 0.03
_FINE = (1e-5, 2e-3)  # and at which the best is finished, in float64 and float32
_FULL_STEPS = 25  # later rounds take half steps, which ends any see-saw
_MOST_ROUNDS = 150
# Bits kept of each weight. Rows that the data cannot tell apart, such as a group's only two, must
# keep equal weights, or rounding error would grow until it had chosen between them.
_WEIGHT_BITS = (23, 10)


class Weighted(NamedTuple):
    """A weighted least squares."""

    coordinates: Array
    residuals: Array
    inverse_gram: Array


class Fit(NamedTuple):
    weights: Array
    noise: Noise
    box: Box[Noise]  # the range that the noise is sought in
    log_likelihood: Array  # with the ridge's penalty
    rounds: Array


@dataclass(frozen=True, kw_only=True)
class Line:
    """A linear model in standard units. A row that does not count is 0 throughout."""

    basis: Basis
    y: Array  # the residuals from a resistant line
    counts: Array
    is_sampled: bool  # so each row is one observation, however much it counts
    leverage: Array  # of one observation in each row
    stretch: Array  # see `studentised`
    coefficients: Array  # the number that are free
    repeats: Array  # see `Ties`
    held_log_scale: Array  # NaN if it is free
    noise_model: NoiseModel
    dimension: Array  # see `spread.Frame`
    term_means: Array  # which have been taken from the noise model's terms

    @staticmethod
    def of(
        basis: Basis,
        y: Array,
        counts: Array,
        *,
        is_sampled: bool,
        spread_follows: Basis,
        family: Discounting,
        coefficients: Array,
        repeats: Array,
        held_log_scale: Array,
        blur: Array,
    ) -> "Line":
        columns = basis.columns
        of_one = degrees_of_freedom.weight_of_one(counts, is_sampled)
        leverage = of_one * jnp.sum(columns * columns, axis=0) / jnp.sum(counts)
        is_alone = leverage > 1 - by_precision(y, LEAST_ROOM, 1e-4)
        with_residual = jnp.where(is_alone, 0, counts)

        frame = spread.frame_of(spread_follows.columns, basis.share)
        terms = spread.terms_at(spread_follows.columns, frame)
        if family.is_least_squares or family.holds_scale:  # the spread is then constant
            terms = terms[:1]
        is_slope = jnp.arange(len(terms)) > 0
        term_means = jnp.where(is_slope, dot(terms, with_residual) / jnp.sum(with_residual), 0)
        is_counted = with_residual[None] > 0
        noise_model = NoiseModel(
            family=family,
            terms=jnp.where(is_counted, terms - term_means[:, None], ~is_slope[:, None]),
            ridge=jnp.where(is_slope, _RIDGE * frame.dimension[0, 0], 0),
            counts=with_residual,
            blur=blur,
        )
        return Line(
            basis=basis,
            y=y,
            counts=counts,
            is_sampled=is_sampled,
            leverage=jnp.where(is_alone, 1, leverage),
            stretch=jnp.where(is_alone, 0, lax.rsqrt(1 - leverage)),
            coefficients=coefficients,
            repeats=repeats,
            held_log_scale=held_log_scale,
            noise_model=noise_model,
            dimension=frame.dimension[0, 0],
            term_means=term_means,
        )

    @property
    def family(self) -> Discounting:
        return self.noise_model.family

    @property
    def residual_df(self) -> Array:
        return jnp.sum(self.counts) - self.coefficients

    @property
    def observations(self) -> Array:
        """How many each row holds."""
        return degrees_of_freedom.observations(self.counts, self.is_sampled)

    @property
    def emphasis(self) -> Array:
        """The weight of each of them."""
        return self.counts if self.is_sampled else jnp.ones_like(self.counts)

    @property
    def is_textbook(self) -> Array:
        return degrees_of_freedom.is_textbook(self.observations, self.leverage)

    def weighted(self, weights: Array) -> Weighted:
        columns = self.basis.columns
        weights = self.counts * weights
        identity = jnp.eye(len(columns), dtype=columns.dtype)
        is_spanned = jnp.diagonal(self.basis.transform) != 0
        inverse_gram, _ = solve_definite(gram(columns, weights), identity, is_spanned)
        coordinates = dot(inverse_gram, dot(columns, weights * self.y))
        return Weighted(coordinates, self.y - dot(coordinates, columns), inverse_gram)

    def studentised(self, residuals: Array) -> Array:
        """Residuals with the spread of the noise itself, which a row's own pull had shrunk."""
        return residuals * self.stretch

    # One fit

    def _one_round(self, fit: Fit, stride: Array) -> Fit:
        model = self.noise_model
        box = fit.box
        residuals = self.studentised(self.weighted(fit.weights).residuals)
        derivatives = model.derivatives(fit.noise, residuals)
        step = model.step(fit.noise, derivatives, box)
        noise = box.clip(jax.tree.map(lambda at, by: at + stride * by, fit.noise, step))
        weights = model.discounts(noise, residuals)
        weights = jnp.where(stride < 1, (weights + fit.weights) / 2, weights)
        return Fit(rounded(weights), noise, box, derivatives.value, fit.rounds + 1)

    def _settled(self, start: Fit, tolerance: Array, is_wanted: Array) -> Fit:
        def unsettled(state: tuple[Fit, Array]) -> Array:
            fit, change = state
            return is_wanted & (change > tolerance) & (fit.rounds < _MOST_ROUNDS)

        def advance(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
            last, _ = state
            stride = jnp.where(last.rounds < _FULL_STEPS, 1, 0.5).astype(self.y.dtype)
            fit = self._one_round(last, stride)
            of_noise = jnp.max(jnp.abs(flatten(fit.noise) - flatten(last.noise)))
            return fit, jnp.maximum(of_noise, change_in(last.weights, fit.weights))

        begun = start._replace(rounds=jnp.int32(0))
        fit, _ = while_loop(unsettled, advance, (begun, jnp.full_like(tolerance, jnp.inf)))
        return fit

    # The starts

    def _start(self, deviation: Array, tails: Box[Array], spread_may_vary: bool = True) -> Fit:
        """With equal weights, a constant spread, and the heaviest of these tails."""
        is_typical = jnp.arange(len(self.term_means)) == 0
        log_scale = self.held_log_scale if self.family.holds_scale else jnp.log(deviation)
        constant = jnp.where(is_typical, log_scale, 0)
        is_free = (is_typical | (spread_may_vary & ~self.is_textbook)) & (
            not self.family.holds_scale
        )
        return Fit(
            weights=jnp.ones_like(self.y),
            noise=Noise(constant, tails.upper),
            box=Box(
                lower=Noise(jnp.where(is_free, -jnp.inf, constant), tails.lower),
                upper=Noise(jnp.where(is_free, jnp.inf, constant), tails.upper),
            ),
            log_likelihood=jnp.full_like(deviation, -jnp.inf),
            rounds=jnp.int32(0),
        )

    def _sizes(self, residuals: Array) -> Array:
        return jnp.maximum(jnp.abs(self.studentised(residuals)), self.noise_model.blur)

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.noise_model.counts * values) / jnp.sum(self.noise_model.counts)

    def _deviation_of_the_majority(self) -> Array:
        """From the median residual, since a third of the rows can inflate the unit itself."""

        def bisect(done: Array, log_size: Array) -> Array:
            share_beyond = jnp.sum(self.basis.share * (jnp.abs(self.y) > jnp.exp2(log_size)))
            step = _MEDIAN_RANGE * jnp.exp2(-2 - done.astype(log_size.dtype))
            return log_size + jnp.where(share_beyond > _HALF, step, -step)

        log_median = fori_loop(_BISECTIONS, bisect, jnp.asarray(-_MEDIAN_RANGE / 2, self.y.dtype))
        return DEVIATION_PER_MEDIAN * jnp.exp2(log_median)

    def tail_of(self, df: Array | float) -> Array:
        return self.family.coordinates_with_held(
            self.family.vector(self.family.shapes_like_twin(df))
        )

    def from_least_squares(self) -> Fit:
        residuals = self.weighted(jnp.ones_like(self.y)).residuals
        normal = self.tail_of(math.inf)
        return self._start(jnp.sqrt(self._mean(self._sizes(residuals) ** 2)), Box(normal, normal))

    def _from_resistant_line(self, deviation: Array, floor: float, spread_may_vary: bool) -> Fit:
        """The scale would collapse onto a share p of the rows if df fell below p / (1 - p)."""
        inexact = jnp.maximum(self.residual_df - self.repeats, 1)
        odds = jnp.maximum(jnp.sum(self.noise_model.counts) / inexact - 1, 0)
        heaviest = self.tail_of(jnp.maximum(floor, _FLOOR_FOR_EXACT_ROWS * odds**2))
        start = self._start(deviation, Box(self.tail_of(math.inf), heaviest), spread_may_vary)
        weights = self.noise_model.discounts(start.noise, self.studentised(self.y))
        return start._replace(weights=rounded(weights))

    # The choice

    def _charge_for_lowest_floor(self, fit: Fit) -> Array:
        least, most = _DOUBTFUL_WEIGHTS
        discounted = jnp.sum(self.counts * (fit.weights < least))
        doubtful = jnp.sum(self.counts * (fit.weights < most)) - discounted
        for_doubt = _CHARGE_FOR_A_DOUBTFUL_ROW * jnp.maximum(doubtful, _LEAST_DOUBTFUL_ROWS)
        return _CHARGE_FOR_A_DISCOUNTED_ROW * discounted + for_doubt

    def best_fit(self, so_far: Fit, must_choose: Array, is_sound: Array) -> Fit:
        """The best of the three fits, or else `so_far`, once it has settled."""
        crowding = self.coefficients / self.residual_df
        df_is_held = jnp.any(self.family.held)
        may_discount = must_choose & ~df_is_held & (self.residual_df >= _LEAST_RESIDUAL_DF)
        rough = _SIZE_PER_MEAN_ROOT * self._mean(jnp.sqrt(self._sizes(self.y))) ** 2
        deviation = jnp.minimum(rough, jnp.ones_like(rough))  # a wild row inflates the first
        of_majority = self._deviation_of_the_majority()
        typical = jnp.where(of_majority < _INFLATED, of_majority, 1)
        is_wild = jnp.abs(self.y) > _WILD * typical
        is_spoiled = jnp.sum(self.basis.share * is_wild) > _SPOILED_SHARE

        # The last turn finishes the winner. All four share one loop, which is compiled once.
        usual = self._from_resistant_line(deviation, _USUAL_FLOOR, spread_may_vary=True)
        lowest = self._from_resistant_line(
            jnp.minimum(deviation, typical), _LOWEST_FLOOR, spread_may_vary=False
        )
        is_wanted = jnp.stack([must_choose, may_discount | (must_choose & df_is_held)])
        is_wanted = jnp.append(is_wanted, jnp.stack([may_discount & is_spoiled, is_sound]))
        usual_charge = jnp.where(df_is_held, 0, _USUAL_CHARGE + _CHARGE_FOR_CROWDING * crowding**2)
        charges = self.family.vector([-jnp.inf, usual_charge, 0, -jnp.inf])
        to_compare = jnp.maximum(_ROUGH, _ROUGH_FOR_ONE_ROW / jnp.sqrt(jnp.sum(self.counts)))
        tolerances = self.family.vector([to_compare] * 3 + [by_precision(self.y, *_FINE)])
        least_squares = self.from_least_squares()

        def take_turn(turn: Array, best: Fit) -> Fit:
            start = choose(turn == 0, least_squares, choose(turn == 1, usual, lowest))
            is_taken = is_wanted[turn] & is_sound
            fit = self._settled(choose(turn == 3, best, start), tolerances[turn], is_taken)
            gain = jnp.nan_to_num(fit.log_likelihood - best.log_likelihood, nan=0)
            charge = jnp.where(turn == 2, self._charge_for_lowest_floor(fit), charges[turn])
            wins = is_taken & (gain > charge) & ~jnp.isnan(fit.log_likelihood)
            discounts = jnp.any((fit.weights < _DISCOUNTED) & (self.counts > 0))
            wins &= discounts | df_is_held | (turn == 0) | (turn == 3)
            return choose(wins, fit, best)._replace(rounds=best.rounds + fit.rounds)

        return fori_loop(len(charges), take_turn, so_far)

    def fitted(self, is_sound: Array) -> Fit:
        start = self.from_least_squares()
        if self.family.is_least_squares:
            return start
        return self.best_fit(start, must_choose=jnp.asarray(True), is_sound=is_sound)


def rounded(weights: Array) -> Array:
    bits = int(by_precision(weights, *_WEIGHT_BITS))
    return lax.reduce_precision(weights, jnp.finfo(weights.dtype).nexp, bits)


def change_in(weights: Array, new_weights: Array) -> Array:
    """The largest relative change."""
    return jnp.max(jnp.abs(new_weights - weights) / jnp.maximum(weights, new_weights))
