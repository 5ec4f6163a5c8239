"""Functions that the fixtures name, so they must stay here as they are."""

import jax.numpy as jnp


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


def laplace_like(params, y):
    return -jnp.logaddexp(y - params["loc"], params["loc"] - y)


def by_level(level, first, second):
    return jnp.array([first, second])[level]
