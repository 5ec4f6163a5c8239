"""Linear regression by the robust estimator."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.models.common.robust import remoteness, report
from twint_jax.mle.models.common.robust.linear import solve_line
from twint_jax.mle.models.interface.abilities import SolvesItself
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.rows import read_rows
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.models.regression.linear import LinearModel


@dataclass(frozen=True)
class RobustLinearModel(LinearModel, SolvesItself, kind="robust_linear"):
    has_triage: bool = field(default=False, kw_only=True)

    @property
    def reads_start_weights(self) -> bool:
        return False

    def with_triage(self) -> Self:
        return replace(self, has_triage=True)

    @property
    def workload(self) -> Workload:
        return report.workload(super().workload)

    @property
    def detail_sizes(self) -> dict[str, int]:
        sizes = report.detail_sizes(self, self.columns, spread_columns=self.columns)
        return sizes | {"is_worth_screening": 1} if self.has_triage else sizes

    def solution(self, problem: Problem, kind: ErrorKind) -> Solution[Array]:
        design = problem.data.covariates["design"]
        solution = solve_line(self, problem, kind, "coef", design)
        if not self.has_triage:
            return solution
        counts = read_rows(problem.data).weights
        is_read = (counts > 0)[:, None] & jnp.isnan(problem.fixed["coef"])[None]
        verdict = remoteness.is_worth_screening(jnp.where(is_read, design, 0), counts)
        return solution._replace(details=solution.details | {"is_worth_screening": verdict})


@dataclass(frozen=True)
class PooledLinearModel(RobustLinearModel, kind="pooled_linear"):
    @property
    def detail_sizes(self) -> dict[str, int]:
        return report.pooled_detail_sizes(super().detail_sizes)
