"""GARCH(1,1) with a constant mean: y = mu + sqrt(h) times an innovation of mean 0 and variance 1.

`variances` has the recursion for h. A missing row is left out, and its neighbours joined.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import Closed, Parameter
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.tuned import Innovation
from twint_jax.mle.models.common.standardise import summarise
from twint_jax.mle.models.garch.likelihood import LEAST_DF, WEIGHT_NAMES, GarchLikelihood
from twint_jax.mle.models.garch.variances import Dynamics, Returns, without_gaps
from twint_jax.mle.models.garch.weights import are_allowed
from twint_jax.mle.models.interface.model import Model, Problem
from twint_jax.mle.models.interface.rows import count_free, read_rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.stats._family import POSITIVE, Domain

_ROWS_A_PARAMETER = 2  # with no more, the status is too_few
_LEAST_SPREAD = 1e-3  # mean deviations; most of a series may be all but equal


def _dynamics_of(parameters: Mapping[str, Array]) -> Dynamics:
    """A symmetric model has no gamma among its parameters."""
    mu = parameters["mu"]
    weights = (parameters.get(name, jnp.zeros_like(mu)) for name in WEIGHT_NAMES)
    return Dynamics(mu, parameters["omega"], *weights)


@dataclass(frozen=True)
class GarchModel(Model, kind="garch"):
    asymmetric: bool
    initial: str  # the presample variance: "backcast" or "sample"

    title = "GARCH(1,1)"

    def _shape_parameters(self) -> list[Parameter]:
        domain = Domain(2, math.inf, allows_inf=True)
        searched = (LEAST_DF, math.inf)
        return [
            dataclasses.replace(shape, domain=domain, searched=searched)
            if shape.name == "df"
            else shape
            for shape in FAMILIES[self.family].shape_parameters()
        ]

    def parameters(self) -> Sequence[Parameter]:
        alpha = Closed("alpha[1]", Domain(0, 2 if self.asymmetric else 1))
        gamma = [Closed("gamma[1]", Domain(-2, 2))] if self.asymmetric else []
        weights = [alpha, *gamma, Closed("beta[1]", Domain(0, 1))]
        return [Parameter("mu"), Parameter("omega", POSITIVE), *weights, *self._shape_parameters()]

    def inconsistency(self, held: Mapping[str, Array | np.ndarray]) -> str:
        if np.any(held.get("df", np.inf) <= 2):
            return "needs a df above 2, or the innovations have no variance"
        free = {"alpha[1]": np.nan, "gamma[1]": np.nan if self.asymmetric else 0, "beta[1]": np.nan}
        weights = (np.asarray(held.get(name, default)) for name, default in free.items())
        if np.all(are_allowed(*weights)):
            return ""
        return "must leave alpha + gamma at least 0, and alpha + gamma / 2 + beta at most 1"

    def likelihood(self, problem: Problem) -> GarchLikelihood:
        data, fixed, *_ = problem
        rows = read_rows(data)
        present = rows.usable.astype(data.y.dtype)
        summary = summarise(rows.zeroed(data.y), present)
        spread = jnp.where(summary.spread > 0, summary.spread, 1)
        spread = jnp.maximum(spread, _LEAST_SPREAD * summary.mean_deviation)
        y = without_gaps((data.y - summary.centre) / spread, rows.usable)
        count = jnp.sum(present)
        rows = rows._replace(
            usable=jnp.arange(len(y), dtype=y.dtype) < count,
            weights=without_gaps(rows.weights, rows.usable),
        )
        units = Units(
            origin={"mu": summary.centre},
            unit={"mu": spread, "omega": spread * spread},
            log_jacobian=jnp.log(spread),
        )

        family = FAMILIES[self.family].holding(fixed)
        assert isinstance(family, Innovation)
        held = _dynamics_of(units.to_standard(fixed))
        is_allowed = are_allowed(held.alpha, held.gamma, held.beta)
        is_degenerate = ~(summary.spread > 0) | ~is_allowed
        return GarchLikelihood(
            rows=rows,
            defect=rows.defect(_ROWS_A_PARAMETER * count_free(fixed), is_degenerate),
            units=units,
            returns=Returns.of(y, count, self.initial),
            variance=(summary.deviation / spread) ** 2,
            family=family,
            asymmetric=self.asymmetric,
            held_dynamics=held,
        )
