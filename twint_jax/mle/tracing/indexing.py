"""Whether a function indexes past the end of an array, where JAX would take the nearest element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend import core

from twint_jax.mle.tracing.programs import equations, rewritten

# With these the user has said what such an index means, as in jnp.take(..., mode="fill").
_OWN_MEANINGS = (lax.GatherScatterMode.FILL_OR_DROP, lax.GatherScatterMode.CLIP)
_INDEXING = ("dynamic_slice", "gather", "scatter")


def _within_range(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name != "gather" or equation.params["mode"] not in _OWN_MEANINGS:
        return None

    def at_first_element(operand: Array, indices: Array) -> Array:
        return equation.primitive.bind(operand, jnp.zeros_like(indices), **equation.params)

    return jax.jit(at_first_element)


def indexes_past_the_end(function: Callable[[Array], Array], arguments: np.ndarray) -> bool:
    """Whether it does for any of these arguments, which lie along their first axis."""
    traced = jax.make_jaxpr(function)(arguments[0])
    if not any(step.primitive.name.startswith(_INDEXING) for step in equations(traced.jaxpr)):
        return False
    evaluate = core.jaxpr_as_fun(rewritten(traced, _within_range))
    faults, _ = jax.jit(jax.vmap(checkify.checkify(evaluate, checkify.index_checks)))(arguments)
    return faults.get() is not None
