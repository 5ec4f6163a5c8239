"""A family that the library does not have, written as CONTRIBUTING.md says to."""

import math

import jax
import jax.numpy as jnp
from scipy.special import bernoulli

from twint_jax.stats._family import Univariate


def _logistic_moment(order):
    return jnp.asarray(abs((2**order - 2) * float(bernoulli(order)[-1])) * math.pi**order)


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
    is_symmetric=True,
)
