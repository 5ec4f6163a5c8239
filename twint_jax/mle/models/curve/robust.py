"""A user's curve by the robust estimator."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.models.common.model import Problem
from twint_jax.mle.models.common.robust import ROBUST_STARTS, RobustLikelihood
from twint_jax.mle.models.common.starts import PlacedShapes
from twint_jax.mle.models.curve.first_curves import SHORT_PATIENCE
from twint_jax.mle.models.curve.likelihood import CurveLikelihood
from twint_jax.mle.models.curve.model import CurveModel
from twint_jax.mle.models.curve.sample import Sample

_NORMAL_QUARTILE = 0.6745


@dataclass(frozen=True, kw_only=True)
class RobustCurveLikelihood(RobustLikelihood, CurveLikelihood):
    start_list = ROBUST_STARTS

    def _location_slopes(self, point: PlacedShapes) -> Array:
        return self._tangent(point).jacobian


@dataclass(frozen=True)
class RobustCurveModel(CurveModel, kind="robust_curve"):
    title = "robust curve"
    likelihood_class = RobustCurveLikelihood
    usual_patience = SHORT_PATIENCE

    def _spread_of(self, residuals: Array, sample: Sample) -> Array:
        """A curve can pass through k points, so this is from the median of the other residuals."""
        counts = sample.weights > 0
        sizes = jnp.sort(jnp.where(counts, jnp.abs(residuals), jnp.inf))
        middle = jnp.minimum((jnp.sum(counts) + jnp.sum(sample.free)) // 2, jnp.sum(counts) - 1)
        return sizes[middle] / _NORMAL_QUARTILE

    def _unit(self, spread: Array, residuals: Array, sample: Sample) -> Array:
        return jnp.maximum(spread, self._spread_of(residuals, sample))

    def likelihood(self, problem: Problem) -> CurveLikelihood:
        likelihood = super().likelihood(problem)
        assert isinstance(likelihood, RobustCurveLikelihood) and problem.bounds is not None
        return dataclasses.replace(likelihood, least_df=problem.bounds.lower.get("df", 0.0))
