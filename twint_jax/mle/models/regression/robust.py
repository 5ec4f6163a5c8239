"""Linear regression by the robust estimator."""

from dataclasses import dataclass

from jax import Array

from twint_jax.mle.models.common.abilities import SolvesItself
from twint_jax.mle.models.common.model import Problem, Workload
from twint_jax.mle.models.common.robust import report
from twint_jax.mle.models.common.robust.linear import solve_line
from twint_jax.mle.models.common.solution import ErrorKind, Solution
from twint_jax.mle.models.regression.linear import LinearModel


@dataclass(frozen=True)
class RobustLinearModel(LinearModel, SolvesItself, kind="robust_linear"):
    @property
    def reads_start_weights(self) -> bool:
        return False

    @property
    def workload(self) -> Workload:
        return report.workload(super().workload)

    @property
    def detail_sizes(self) -> dict[str, int]:
        return report.detail_sizes(self, self.columns, spread_columns=self.columns)

    def solution(self, problem: Problem, kind: ErrorKind) -> Solution[Array]:
        return solve_line(self, problem, kind, "coef", problem.data.covariates["design"])


@dataclass(frozen=True)
class PooledLinearModel(RobustLinearModel, kind="pooled_linear"):
    @property
    def detail_sizes(self) -> dict[str, int]:
        return report.pooled_detail_sizes(super().detail_sizes)
