"""What a plain fit and a linear regression share: standardised residuals, and a first guess."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.status import DEGENERATE, first_status
from twint_jax.mle.families.base import BodyFrame, Parametrisation
from twint_jax.mle.models.common.location_scale import LocationScaleLikelihood
from twint_jax.mle.models.common.measured import Measured
from twint_jax.mle.models.common.probabilities import Law
from twint_jax.mle.models.common.standardise import Summary
from twint_jax.mle.models.common.starts import Guess, PlacedShapes, Placement
from twint_jax.mle.models.interface.rows import Rows
from twint_jax.mle.optimize.covariance import inverse_curvature
from twint_jax.mle.optimize.objective import Objective, Peak, flatten, unflatten
from twint_jax.special._arrays import by_precision

HOPELESS_DEVIATION = 1e4  # in spreads; a run from least squares would not come back from there
HARMLESS_DISTANCE = 1e3  # a row of weight 0 is kept, for its derivative, only if it is this near

# A normal's log(deviation / mean deviation) is 0.226, and its mean deviation / deviation is 0.80.
_NORMAL_LOG_RATIO = 0.227
_FLAT_RATIO = 0.83
_LOPSIDED = 0.3  # spreads between the mean and the resistant centre

# The guess for data whose summaries are too wild for `_df_and_scale` to read.
_WILD_DF = 1.3
_WILD_SCALE = 0.85

# For rows with intervals, whose likelihood is bounded, and may only level off.
_RUNAWAY = 1e4  # spreads; no data could place a peak so far off
_FLAT_ERROR = (100.0, 10.0)  # scales, in float64 and float32; a level approach ends far above it
_INTERVAL_TERM_SIZE = 300.0  # a probability is a difference of tails that may be this much larger
_ON_CUSP = (1e-5, 1e-3)  # spreads from an exact observation


def least_log_scale(like: Array) -> float:
    """A log scale below this, in standard units, is on its way to zero."""
    return by_precision(like, -20.0, -9.0)


def centre_and_spread(summary: Summary, family: Parametrisation) -> tuple[Array, Array]:
    """With light tails an outlier sets the scale, so it must set the unit too."""
    light = family.has_light_tails()
    centre = jnp.where(light, summary.mean, summary.centre)
    return centre, jnp.where(light, summary.deviation, summary.spread)


def standardised(residual: Array, centre: Array | float, spread: Array, rows: Rows) -> Array:
    """(residual - centre) / spread, with no overflow on the way; 0 for an unusable row."""
    largest = jnp.finfo(spread.dtype).max / 1024
    y = jnp.clip((residual / 2 - centre / 2) / spread, -largest, largest) * 2
    return jnp.where(rows.usable & ((rows.weights > 0) | (jnp.abs(y) < HARMLESS_DISTANCE)), y, 0)


def _df_and_scale(summary: Summary) -> tuple[Array, Array]:
    """A twin-t df, and a scale for its body in spreads, that match the data's summaries.

    The coefficients are a least-squares fit to the estimates from samples of Student t's.
    """
    excess = jnp.log(summary.deviation / summary.mean_deviation) - _NORMAL_LOG_RATIO
    excess = jnp.maximum(excess, 1e-3)
    body_ratio = summary.spread / summary.mean_deviation
    heaviness = (0.867 - 0.48 * body_ratio) * jnp.sqrt(excess / (excess + 0.083))
    heaviness = jnp.clip(heaviness, 0.03, 0.4)
    scale = jnp.maximum(1.26 - heaviness * heaviness * (5.5 - 1.6 * body_ratio), 0.5) / body_ratio
    readable = (summary.rounds == 1) & (body_ratio > 0.8)
    return jnp.where(readable, 1 / heaviness - 1, _WILD_DF), jnp.where(readable, scale, _WILD_SCALE)


def first_guess(
    summary: Summary, line: Array, deviation: Array, constant: Placement, is_rough: Array | bool
) -> Guess:
    """`line` and `deviation` are those of least squares, in standard units."""
    df, scale = _df_and_scale(summary)
    log_deviation = jnp.log(jnp.where(deviation > 0, deviation, 1))
    lopsided = jnp.abs(summary.mean - summary.centre) > _LOPSIDED * summary.spread
    flat = summary.mean_deviation > _FLAT_RATIO * summary.deviation
    return Guess(
        resistant=Placement(jnp.zeros_like(constant.location), jnp.log(scale) * constant.scale),
        df=df,
        least_squares=Placement(line, log_deviation * constant.scale),
        least_squares_is_hopeless=deviation > HOPELESS_DEVIATION,
        is_unusual=lopsided | flat | is_rough,
    )


@dataclass(frozen=True, kw_only=True)
class UnivariateLikelihood(LocationScaleLikelihood):
    """The location and the log scale are each linear in their coordinates."""

    y: Array  # in standard units
    constant: Placement  # the coordinates that make each of those 1 in every row
    measured: Measured | None

    @abstractmethod
    def row_placement(self, point: PlacedShapes) -> tuple[Array, Array]:
        """Each row's location and log scale, or one for all of them."""

    def row_derivatives(
        self,
        family: Parametrisation,
        point: PlacedShapes,
        smoothing: Array,
        rise: Array | float = 0.0,
    ) -> Jet:
        """Each row's log-likelihood, with its location moved up by `rise`."""
        location, log_scale = self.row_placement(point)
        location += rise
        if self.measured is None:
            return family.row_derivatives(self.y - location, log_scale, point.shapes, smoothing)
        law = Law(family, log_scale, point.shapes)
        return self.measured.row_derivatives(law, self.y, location, smoothing)

    def log_width_in(self, frame: BodyFrame) -> Array:
        """By how much the scale coordinates exceed those of the scale of x."""
        log_width = 0.0 if self.family.holds_scale else frame.log_width
        return log_width * self.constant.scale

    def _typical_scale(self, scale_coordinates: Array) -> Array:
        return jnp.exp(jnp.sum(scale_coordinates * self.constant.scale))

    def moved(self, placement: Placement, move: Array, stretch: Array) -> Placement:
        distance = move * self._typical_scale(placement.scale)
        return Placement(
            location=placement.location + distance * self.constant.location,
            scale=placement.scale + jnp.log(stretch) * self.constant.scale,
        )

    def placement_step_limits(self, point: PlacedShapes) -> Placement:
        # A held scale may be tiny, so the location may always move a fair part of the spread.
        reach = 2 * self._typical_scale(point.scale) + (0.3 if self.family.holds_scale else 0.0)
        return Placement(jnp.full_like(point.location, reach), jnp.full_like(point.scale, 1.5))

    # Where rows are intervals

    @property
    def exact_weights(self) -> Array:
        """The weights of the rows that have a density, and so may have a cusp."""
        if self.measured is None:
            return self.rows.weights
        return jnp.where(self.measured.is_exact(self.y), self.rows.weights, 0)

    def log_jacobian(self) -> Array:
        if self.measured is None and jnp.ndim(self.units.log_jacobian) == 0:
            return super().log_jacobian()
        return jnp.sum(self.exact_weights * self.units.log_jacobian)  # a probability has no units

    def is_on_cusp(self, point: PlacedShapes) -> Array:
        if self.measured is None or self.family.cusps is None:
            return super().is_on_cusp(point)
        location, _ = self.row_placement(point)
        is_near = jnp.abs(self.y - location) < by_precision(self.y, *_ON_CUSP)
        return super().is_on_cusp(point) & jnp.any(is_near & (self.exact_weights > 0))

    def objective(self) -> Objective[PlacedShapes]:
        plain = super().objective()
        if self.measured is None:
            return plain

        def diverging(point: PlacedShapes) -> Array:
            can_widen = jnp.any(jnp.isnan(self.held_placement.scale))
            widest = _RUNAWAY * jnp.maximum(self._typical_scale(self.guess.least_squares.scale), 1)
            size = jnp.maximum(jnp.max(jnp.abs(point.location)), self._typical_scale(point.scale))
            return plain.diverging(point) | (can_widen & (size > widest))

        return dataclasses.replace(
            plain,
            diverging=diverging,
            term_size=lambda point: plain.term_size(point) + _INTERVAL_TERM_SIZE,
            converges_quadratically=False,
        )

    def status_at(self, peak: Peak[PlacedShapes]) -> Array:
        status = super().status_at(peak)
        if self.measured is None:
            return status
        return first_status((self._has_levelled_off(peak), DEGENERATE), (True, status))

    def _has_levelled_off(self, peak: Peak[PlacedShapes]) -> Array:
        """Whether the likelihood rises for ever, if too slowly for the search to see."""
        point = peak.point
        interior = unflatten(self.interior(point), point)
        placing = flatten(interior._replace(shapes=jnp.zeros_like(interior.shapes)))
        variances = unflatten(jnp.diagonal(inverse_curvature(peak.hessian, placing).matrix), point)
        of_location = jnp.max(variances.location) / self._typical_scale(point.scale) ** 2
        worst = jnp.maximum(of_location, jnp.max(variances.scale))
        is_blank = jnp.any(placing & (jnp.diagonal(peak.hessian) == 0))
        return ~peak.exists | is_blank | ~(worst < by_precision(worst, *_FLAT_ERROR) ** 2)
