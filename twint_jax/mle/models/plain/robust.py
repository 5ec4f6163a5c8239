"""A plain fit by the robust estimator, which is a regression on a constant."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.models.common.robust import report
from twint_jax.mle.models.common.robust.linear import solve_line
from twint_jax.mle.models.interface.abilities import SolvesItself
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.models.plain.model import PlainModel


@dataclass(frozen=True)
class RobustPlainModel(PlainModel, SolvesItself, kind="robust_plain"):
    @property
    def workload(self) -> Workload:
        return report.workload(super().workload)

    @property
    def detail_sizes(self) -> dict[str, int]:
        return {"df": report.detail_sizes(self, coefficients=1, spread_columns=1)["df"]}

    def solution(self, problem: Problem, kind: ErrorKind) -> Solution[Array]:
        constant = jnp.ones_like(problem.data.y)[:, None]
        solution = solve_line(self, problem, kind, "loc", constant)
        return solution._replace(details={"df": solution.details["df"]})
