"""A family and a model that the library does not have, written as CONTRIBUTING.md says to."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from scipy.special import bernoulli

from twint_jax.mle._parameters import SCALE, Parameter
from twint_jax.mle.models.automatic import AutomaticModel
from twint_jax.stats import twint
from twint_jax.stats._family import Domain, Univariate


def _logistic_moment(order):
    return jnp.asarray(abs((2**order - 2) * bernoulli(order)[-1]) * math.pi**order)


logistic = Univariate(
    name="logistic",
    shapes=(),
    log_pdf=lambda x: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
    log_cdf=jax.nn.log_sigmoid,
    mirror=lambda: (),
    quantile=lambda p, log_p: log_p - jnp.log1p(-p),
    shortfall=lambda x, log_p: x - jax.nn.softplus(x) * jnp.exp(-log_p),
    tail_indices=lambda: (jnp.asarray(math.inf), jnp.asarray(math.inf)),
    moment=_logistic_moment,
    mode=lambda: jnp.asarray(0.0),
)


@dataclass(frozen=True)
class Autoregression(AutomaticModel, kind="autoregression"):
    """y[t] = rho y[t - 1] + a twin-t error, from y[-1] = 0."""

    family: str = "twint"

    def parameters(self):
        return [*self.shape_parameters(), Parameter("rho", Domain(-1.0, 1.0)), SCALE]

    def log_density(self, parameters, data):
        mean = parameters["rho"] * jnp.append(0, data.y[:-1])
        return twint.logpdf(data.y, parameters["df"], mean, parameters["scale"])

    def starts(self, data):
        size = jnp.average(jnp.abs(data.y), weights=data.weights)
        return [{"df": 4.0, "rho": 0.0, "scale": size}]
