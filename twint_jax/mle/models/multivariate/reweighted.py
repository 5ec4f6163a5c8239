"""The fit of a multivariate family in many dimensions, in memory linear in the data plus d^2.

A round moves the centre and scatter to the weighted mean and scatter of the rows, and then finds
the best shapes and overall scale for the new distances. Where the log kernel is convex in the
squared distance (the twin-t's, and the generalised one's for beta <= 2) no round can lower the
likelihood. Elsewhere the move is damped, and one that fails is tried again at half the length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import CONVERGED
from twint_jax.mle.models.common.starts import PlacedShapes, Placement
from twint_jax.mle.models.interface.abilities import DefersCovariance
from twint_jax.mle.models.interface.likelihood import Likelihood
from twint_jax.mle.models.interface.model import Model, Workload
from twint_jax.mle.models.multivariate import expected_information
from twint_jax.mle.models.multivariate.distances import Distances, Radius
from twint_jax.mle.models.multivariate.elliptical import (
    EllipticalLikelihood,
    EllipticalModel,
    least_square,
)
from twint_jax.mle.models.multivariate.scatter import Scatter, weighted_gram
from twint_jax.mle.optimize.linalg import matmul
from twint_jax.mle.optimize.objective import Box, Peak, Search, Starts, choose
from twint_jax.mle.optimize.restarts import UNLIMITED
from twint_jax.mle.optimize.user_optimizer import UserOptimizer
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import log
from twint_jax.special._loops import fori_loop, only_if, while_loop

LEAST_DIMENSION = 11  # in fewer, Newton's method is as quick
MAX_DIMENSION = 1000

_MAX_ROUNDS = 500  # ordinary data take about 12
_SHORTEST_FRACTION = 1e-4  # of a move; if even this much of it fails, the run is stuck
_RECOVERY = 1.5  # of that fraction, after each round that succeeds
_ROWS_PER_COORDINATE = 5  # with fewer, a second peak is common enough to try every start
_WINNING_MARGIN = 1e-6  # a later run must win by this, so that equal peaks resolve the same way


class _Reweighting(NamedTuple):
    """A move of the centre and the scatter, in the coordinates that they whiten."""

    centre: Array
    scatter: Array
    gain: Array  # the rise in log-likelihood to expect


class _Position(NamedTuple):
    scatter: Scatter
    radius: Radius
    value: Array  # -inf where the distances have no best shapes
    move: _Reweighting


class _Run(NamedTuple):
    position: _Position
    fraction: Array  # of its move, to try next
    rounds: Array
    settled: Array
    diverged: Array
    is_over: Array


def _moved(position: _Position, fraction: Array) -> Scatter:
    centre, root = position.scatter
    identity = jnp.eye(len(root), dtype=root.dtype)
    change = jnp.linalg.cholesky(identity + fraction * position.move.scatter)
    return Scatter(centre + fraction * matmul(root, position.move.centre), matmul(root, change))


@dataclass(frozen=True, kw_only=True)
class ReweightedLikelihood(EllipticalLikelihood):
    def _distances(self, squares: Array) -> Distances:
        lower, upper = self._box()
        return Distances(
            family=self.family,
            log_squares=log(squares) + 2 * self.log_excess,
            weights=self.rows.weights,
            shape_box=Box(lower.shapes, upper.shapes),
        )

    def _move(self, z: Array, squares: Array, distances: Distances, radius: Radius) -> _Reweighting:
        """Each part is its gradient over the larger of reweighting's curvature and the true one.

        The true one is averaged over directions, which is all that needs no Hessian.
        """
        dim = self.family.dim
        weights = self.rows.weights
        nobs = self.rows.nobs
        slope, curvature = distances.in_log_square(radius)
        shrink = jnp.exp(-distances.log_stretch(radius))  # put on the weights, as z is far larger
        squares *= shrink**2
        emphasis = weights * -2 * slope / squares  # that of reweighting
        steepening = weights * 4 * (slope - curvature)  # negative where the kernel is convex

        pull = jnp.where(jnp.isnan(self.held_placement.location), matmul(emphasis * shrink, z), 0)
        stiffness = jnp.sum(emphasis) + jnp.maximum(jnp.sum(steepening / squares), 0) / dim
        centre = pull / stiffness
        centre_gain = jnp.sum(pull * centre) / 2
        identity = jnp.eye(dim, dtype=z.dtype)
        if self.family.holds_scale:
            return _Reweighting(centre=centre, scatter=jnp.zeros_like(identity), gain=centre_gain)

        excess = weighted_gram(z, emphasis * shrink**2 / nobs) - identity
        damping = 1 + jnp.maximum(jnp.sum(steepening), 0) / (nobs * dim * (dim + 2))
        about_new_centre = excess - jnp.outer(pull, centre) / nobs
        gain = centre_gain + nobs * jnp.sum(excess * excess) / (4 * damping)
        return _Reweighting(centre=centre, scatter=about_new_centre / damping, gain=gain)

    def _position(
        self, scatter: Scatter, shapes: Array, is_first: Array
    ) -> tuple[_Position, Array]:
        """This scatter with its best shapes and overall scale; and whether those ran off."""
        z = scatter.whiten(self.y)
        squares = jnp.sum(z * z, axis=1) + least_square(z)
        distances = self._distances(squares)
        size = jnp.where(is_first, distances.mean_size(), distances.log_typical_square(shapes))
        search = distances.best_radius(Radius(size, shapes))
        radius = search.best.point
        stretch = jnp.exp(distances.log_stretch(radius))
        log_determinant = jnp.sum(jnp.log(jnp.diagonal(scatter.root)))
        position = _Position(
            scatter=scatter._replace(root=scatter.root * stretch),
            radius=radius,
            value=search.best.value - self.rows.nobs * log_determinant,
            move=self._move(z, squares, distances, radius),
        )
        return position, search.diverged

    def _is_collapsing(self, scatter: Scatter) -> Array:
        return jnp.min(jnp.diagonal(scatter.root)) < by_precision(self.y, 1e-5, 3e-3)

    def _round(self, run: _Run) -> _Run:
        last = run.position
        is_first = run.rounds == 0
        trial, ran_off = self._position(_moved(last, run.fraction), last.radius.shapes, is_first)
        eps = jnp.finfo(self.y.dtype).eps
        rounding = 64 * eps * (jnp.abs(trial.value) + self.rows.nobs * self.family.dim)
        is_finite = jnp.isfinite(trial.value + trial.move.gain)
        accepted = is_finite & (trial.value >= last.value - rounding)

        # A gain of g leaves the estimates sqrt(2 g) standard errors away, over all directions.
        noise = self.rows.nobs * (32 * eps * self.family.dim) ** 2
        tolerance = by_precision(self.y, 1e-8, 1e-3) + noise
        diverged = ran_off | (accepted & self._is_collapsing(trial.scatter))
        settled = accepted & ~diverged & (trial.move.gain < tolerance)
        fraction = jnp.where(accepted, jnp.minimum(_RECOVERY * run.fraction, 1), run.fraction / 2)
        stuck = ~accepted & (is_first | (fraction < _SHORTEST_FRACTION))
        return _Run(
            position=choose(accepted, trial, last),
            fraction=fraction,
            rounds=run.rounds + 1,
            settled=settled,
            diverged=diverged,
            is_over=settled | diverged | stuck | (run.rounds >= _MAX_ROUNDS),
        )

    def _run_from(self, start: PlacedShapes) -> _Run:
        scatter = Scatter.of(Placement(start.location, start.scale))
        zero = jnp.zeros((), self.y.dtype)
        stay = _Reweighting(jnp.zeros_like(scatter.centre), jnp.zeros_like(scatter.root), gain=zero)
        first = _Run(
            position=_Position(scatter, Radius(zero, start.shapes), zero - jnp.inf, stay),
            fraction=zero + 1,
            rounds=jnp.int32(0),
            settled=jnp.asarray(False),
            diverged=jnp.asarray(False),
            is_over=jnp.asarray(False),
        )
        return while_loop(lambda run: ~run.is_over, self._round, first)

    def _climb(
        self,
        starts: Starts[PlacedShapes],
        optimizer: UserOptimizer | None,
        step_budget: Array | int = UNLIMITED,
    ) -> Search[PlacedShapes]:
        def start_at(index: Array | int) -> PlacedShapes:
            return self._box().clip(jax.tree.map(lambda listed: listed[index], starts.points))

        def is_wanted(index: Array, best: Peak[PlacedShapes]) -> Array:
            # In many dimensions every run gains much, so its gain says nothing of other peaks.
            return starts.wanted(best, best.value)[index] & (self.defect == CONVERGED)

        def try_start(index: Array, search: Search[PlacedShapes]) -> Search[PlacedShapes]:
            run = self._run_from(start_at(index))
            scatter, radius, value, _ = run.position
            point = self.tied_to_data(PlacedShapes(*scatter.placement(), radius.shapes))
            wins = run.settled & (value > search.best.value + _WINNING_MARGIN)
            return search._replace(
                best=choose(wins, search.best._replace(point=point, value=value), search.best),
                diverged=search.diverged | run.diverged,
                steps=search.steps + run.rounds,
            )

        def if_wanted(index: Array, search: Search[PlacedShapes]) -> Search[PlacedShapes]:
            return only_if(is_wanted(index, search.best), lambda: try_start(index, search), search)

        dtype = self.y.dtype
        no_peak = Peak(start_at(0), jnp.asarray(-jnp.inf, dtype), hessian=jnp.zeros((0, 0), dtype))
        return fori_loop(len(starts.points.shapes), if_wanted, Search.before_any_step(no_peak))

    def without_smoothing(self, peak: Peak[PlacedShapes]) -> Peak[PlacedShapes]:
        return peak

    def expected_errors(self, point: PlacedShapes) -> Parameters:
        scatter = Scatter.of(Placement(point.location, point.scale))
        return expected_information.standard_errors(
            self._distances(jnp.ones_like(self.log_excess)),
            shapes=point.shapes,
            body_root=matmul(self.root, scatter.root),
            nobs=self.rows.nobs,
        )


@dataclass(frozen=True)
class ReweightedModel(EllipticalModel, DefersCovariance, kind="reweighted"):
    likelihood_class = ReweightedLikelihood
    resistant_rounds = 1
    most_coordinates_with_hessian = 50  # where it has 1,327 rows

    def wants_every_start(self, nobs: Array) -> Array:
        return nobs < _ROWS_PER_COORDINATE * self.dim

    @property
    def workload(self) -> Workload:
        return Workload(numbers_per_row=self.dim, takes_many_steps=False)

    def with_hessian(self) -> Model | None:
        if self.dim > self.most_coordinates_with_hessian:
            return None
        return EllipticalModel(self.family, dim=self.dim, holds_scale=self.holds_scale)

    def for_second_attempt(self, cov_type: str) -> Model | None:
        return self.with_hessian()

    def errors_without_covariance(self, likelihood: Likelihood, peak: Peak) -> Parameters:
        assert isinstance(likelihood, ReweightedLikelihood)
        return likelihood.expected_errors(peak.point)
