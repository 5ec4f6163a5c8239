"""The likelihood of one series under a user's density, by automatic differentiation."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Layout, Parameters
from twint_jax.mle.core.sums import computed_once
from twint_jax.mle.models.common.designs import entangled, orthonormalise
from twint_jax.mle.models.custom.stretched import Stretch
from twint_jax.mle.models.interface.likelihood import Effort, Likelihood
from twint_jax.mle.optimize.linalg import solve_definite
from twint_jax.mle.optimize.objective import (
    GAIN_LEFT,
    Box,
    Damping,
    Derivatives,
    Objective,
    Peak,
    Search,
    Starts,
)
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import only_if

# Pairs are for float64 and float32.
_MOST_LEFT_IF_SMOOTH = (5e-8, 5e-3)  # a hundred times `GAIN_LEFT`
_FLAT = 1e-9  # a curvature; a median of an even number of values has none
_DEPENDENT_SCORES = (1e-9, 1e-4)  # the share of a parameter's scores that is its own
_NEARLY_SINGULAR = 1e-3  # a pivot; along a curved ridge it is only as near 0 as the gradient is
_MOST_STEPS = 1000
_LOG_STEP_LIMIT = 2.0


@dataclass(frozen=True, kw_only=True)
class CustomLikelihood(Likelihood[Array]):
    """A point is a flat vector of the coordinates of `Stretch`."""

    layout: Layout
    ask: Callable[..., Sequence[Array]]  # one of the questions of `CustomModel`, on this series
    stretch: Stretch
    fixed: Array
    is_redundant: Array  # the data cannot tell these from the others, so they stay where they are
    has_no_error: Array

    def _values(self, point: Array) -> Array:
        return jnp.where(jnp.isnan(self.fixed), self.stretch.values(point), self.fixed)

    def _values_and_strides(self, point: Array) -> tuple[Array, Array]:
        """The parameters, and their slopes in the coordinates, as if the stretch were linear."""
        slopes, _ = self.stretch.slopes(point)
        slopes = jnp.where(jnp.isnan(self.fixed), slopes, 0)
        return computed_once((self._values(point), slopes))

    def _term_scores(self, point: Array) -> Array:
        """A row for each term's gradient, which is 0 if the term does not count."""
        (scores,) = self.ask("scores", *self._values_and_strides(point))
        return jnp.where((self.rows.weights > 0)[:, None], scores, 0)

    def derivatives(self, point: Array, weights: Array, smoothing: Array) -> Derivatives:
        straight = Derivatives(*self.ask("sums", *self._values_and_strides(point), weights))
        _, bends = self.stretch.slopes(point)
        return straight._replace(hessian=straight.hessian + jnp.diag(straight.gradient * bends))

    def scores(self, point: Array) -> Array:
        return self._term_scores(point).T

    def _units(self, point: Array) -> Array:
        slopes, _ = self.stretch.slopes(point)
        return jnp.where(slopes > 0, slopes, 1)

    def parameters(self, point: Array) -> Parameters:
        return self.layout.unflatten(self._values(point) / self._flat_unit)

    @property
    def _flat_unit(self) -> Array:
        return self.layout.flatten_given(self.units.unit, jnp.ones((), self.fixed.dtype))

    def estimates(self, point: Array) -> Parameters:
        return self.layout.unflatten(self.stretch.with_bounds_reached(point))

    def coordinates(self, parameters: Parameters, usual: Array) -> Array:
        raise NotImplementedError("Only the user's start is climbed from, and it is the origin.")

    def held(self) -> Array:
        return jnp.where(jnp.isnan(self.fixed), self.fixed, 0)

    def bounds(self) -> Box[Array]:
        infinite = jnp.full_like(self.fixed, jnp.inf)
        return Box(-infinite, infinite)

    def starts(self) -> Starts[Array]:
        return Starts.always(jnp.zeros_like(self.fixed)[None])

    def objective(self) -> Objective[Array]:
        stretch = self.stretch
        limits = jnp.where(stretch.is_bounded, _LOG_STEP_LIMIT, jnp.full_like(self.fixed, jnp.inf))
        return dataclasses.replace(
            super().objective(),
            step_limits=lambda point: limits,
            diverging=lambda point: jnp.any(stretch.is_on_bound(point)),
            newton_steps=_MOST_STEPS,
            damping=Damping(tolerance=by_precision(self.fixed, *GAIN_LEFT), limit=stretch.limit),
        )

    def interior(self, point: Array) -> Array:
        return jnp.isnan(self.fixed) & ~self.stretch.is_on_bound(point) & ~self.is_redundant

    def parameters_on_edge(self, point: Array) -> dict[str, Array]:
        return self.layout.unflatten(~self.interior(point) | self.has_no_error)

    def for_errors(self, peak: Peak[Array]) -> tuple[Self, Peak[Array]]:
        """The new units cannot overflow, and what the data cannot tell apart is left out."""
        point = peak.point
        interior = self.interior(point)

        def dependence() -> tuple[Array, Array]:
            scores = jnp.where(interior[None], self._term_scores(point), 0)
            tolerance = by_precision(point, *_DEPENDENT_SCORES)
            basis = orthonormalise(scores, self.rows.weights, interior, tolerance)
            return jnp.diagonal(basis.transform) == 0, entangled(scores, basis, interior)

        _, least_pivot = solve_definite(-peak.hessian, point[:, None], interior)
        is_doubtful = peak.exists & (least_pivot < _NEARLY_SINGULAR)
        none = jnp.zeros(point.shape, bool)
        is_redundant, has_no_error = only_if(is_doubtful, dependence, (none, none))
        units = self.units._replace(unit=self.layout.unflatten(self._units(point)))
        rescaled = dataclasses.replace(
            self, units=units, is_redundant=is_redundant, has_no_error=has_no_error
        )
        return rescaled, peak


@dataclass(frozen=True, kw_only=True)
class SmoothLikelihood(CustomLikelihood):
    """In this first attempt, a peak that may be on a kink counts as not found; see `kinks`."""

    def objective(self) -> Objective[Array]:
        objective = super().objective()
        assert objective.damping is not None
        most_left = by_precision(self.fixed, *_MOST_LEFT_IF_SMOOTH)
        strict = objective.damping._replace(most_left=most_left)
        return dataclasses.replace(objective, damping=strict)

    def search(self, start: Parameters | None, effort: Effort) -> Search[Array]:
        search = super().search(start, effort)
        point, value, hessian = search.best
        # Over the distance from the start, since the data may be in far larger units than that.
        curvatures = -jnp.diagonal(hessian) * (1 + point * point)
        is_between_kinks = jnp.any(self.interior(point) & (curvatures < _FLAT))
        best = search.best._replace(value=jnp.where(is_between_kinks, -jnp.inf, value))
        return search._replace(best=best)
