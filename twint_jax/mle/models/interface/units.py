"""Between the data's own units and the standard ones in which a likelihood is maximised."""

from typing import NamedTuple

from jax import Array

from twint_jax.mle.core.parameters import Parameters


class Units(NamedTuple):
    """A parameter is origin + unit times its standard value, where it has either."""

    origin: Parameters
    unit: Parameters
    log_jacobian: Array | float  # what standardising adds to each observation's log density

    def to_data(self, standard: Parameters) -> Parameters:
        return {
            name: self.origin.get(name, 0) + self.unit.get(name, 1) * value
            for name, value in standard.items()
        }

    def errors_to_data(self, standard: Parameters) -> Parameters:
        return self._replace(origin={}).to_data(standard)

    def to_standard(self, parameters: Parameters) -> Parameters:
        return {
            name: (value - self.origin.get(name, 0)) / self.unit.get(name, 1)
            for name, value in parameters.items()
        }
