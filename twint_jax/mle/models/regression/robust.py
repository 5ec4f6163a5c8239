"""Linear regression by the robust estimator."""

from dataclasses import dataclass

from jax import Array

from twint_jax.mle.models.common.robust import ROBUST_STARTS, RobustLikelihood
from twint_jax.mle.models.common.starts import PlacedShapes
from twint_jax.mle.models.regression.linear import LinearLikelihood, LinearModel


@dataclass(frozen=True, kw_only=True)
class RobustLinearLikelihood(RobustLikelihood, LinearLikelihood):
    start_list = ROBUST_STARTS

    def _location_slopes(self, point: PlacedShapes) -> Array:
        return self.basis.columns


@dataclass(frozen=True)
class RobustLinearModel(LinearModel, kind="robust_linear"):
    title = "robust regression"
    likelihood_class = RobustLinearLikelihood

    @property
    def reads_start_weights(self) -> bool:
        return False
