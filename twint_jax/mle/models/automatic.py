"""The short way to add a model: name its parameters, and give its log density and some starts.

Derivatives are automatic. A positive parameter is fitted as its log, and any other as itself within
its domain. CONTRIBUTING.md has an example.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle._jets import second_order
from twint_jax.mle._parameters import Parameter, Parameters
from twint_jax.mle.models.base import Guide, Likelihood, Model
from twint_jax.mle.models.rows import Data, count_free, read_rows
from twint_jax.mle.models.units import Units
from twint_jax.mle.optimize.objective import (
    Box,
    Derivatives,
    Objective,
    Starts,
    flatten,
    stack,
    unflatten,
)

_LOG_STEP_LIMIT = 1.5  # so a positive parameter changes by a factor of at most 4.5 in one step


def _coordinate(parameter: Parameter, value: Array) -> Array:
    return jnp.log(value) if parameter.domain.is_positive else value


@dataclass(frozen=True, kw_only=True)
class AutomaticLikelihood(Likelihood[Parameters]):
    """A point is a dict with the keys of the parameters."""

    model: "AutomaticModel"
    data: Data[Array]
    fixed: Parameters

    def parameters(self, point: Parameters) -> Parameters:
        def value(parameter: Parameter) -> Array:
            coordinate = point[parameter.name]
            free = jnp.exp(coordinate) if parameter.domain.is_positive else coordinate
            held = self.fixed[parameter.name]
            return jnp.where(jnp.isnan(held), free, held)

        return {parameter.name: value(parameter) for parameter in self.model.layout}

    def coordinates(self, parameters: Parameters, usual: Parameters) -> Parameters:
        return {p.name: _coordinate(p, parameters[p.name]) for p in self.model.layout}

    def held(self) -> Parameters:
        # A held value may be infinite, so `parameters` reads it directly, whatever its coordinate.
        return {name: jnp.where(jnp.isnan(held), held, 0) for name, held in self.fixed.items()}

    def _filled(self, parameter: Parameter, value: float | Array) -> Array:
        return jnp.full(parameter.shape, value, self.data.y.dtype)

    def bounds(self) -> Box[Parameters]:
        lower = {}
        upper = {}
        for parameter in self.model.layout:
            low, high = parameter.searched or (parameter.domain.low, parameter.domain.high)
            lower[parameter.name] = _coordinate(parameter, self._filled(parameter, low))
            upper[parameter.name] = _coordinate(parameter, self._filled(parameter, high))
        return Box(lower, upper)

    def starts(self) -> Starts[Parameters]:
        points = [
            {p.name: _coordinate(p, self._filled(p, start[p.name])) for p in self.model.layout}
            for start in self.model.starts(self.data)
        ]
        return Starts.always(stack(points))

    def derivatives(self, point: Parameters, weights: Array, smoothing: Array) -> Derivatives:
        def log_likelihood(vector: Array) -> Array:
            terms = self.model.log_density(self.parameters(unflatten(vector, point)), self.data)
            return jnp.sum(weights * jnp.where(self.rows.usable, terms, 0))

        return Derivatives(*second_order(log_likelihood, flatten(point)))

    def objective(self) -> Objective[Parameters]:
        limits = {
            p.name: self._filled(p, _LOG_STEP_LIMIT if p.domain.is_positive else jnp.inf)
            for p in self.model.layout
        }
        return dataclasses.replace(super().objective(), step_limits=lambda point: limits)

    def parameters_on_edge(self, point: Parameters) -> dict[str, Array]:
        return jax.tree.map(jnp.logical_not, unflatten(self.interior(point), point))


@dataclass(frozen=True)
class AutomaticModel(Model):
    """A subclass gives `parameters`, `log_density` and `starts`.

    In the data that those two get, a row that is missing, or is padding, is all 0 and has weight 0.
    """

    @abstractmethod
    def log_density(self, parameters: Parameters, data: Data[Array]) -> Array:
        """That of each row of one series."""

    @abstractmethod
    def starts(self, data: Data[Array]) -> Sequence[dict[str, Array | float]]:
        """Values of every parameter. Each is climbed from, and the best peak is kept."""

    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> AutomaticLikelihood:
        rows = read_rows(data)
        covariates = {name: rows.zeroed(table) for name, table in data.covariates.items()}
        return AutomaticLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed)),
            units=Units.unchanged(),
            model=self,
            data=Data(y=rows.zeroed(data.y), weights=rows.weights, covariates=covariates),
            fixed=fixed,
        )
