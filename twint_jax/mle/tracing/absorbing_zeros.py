"""Derivatives in which 0 times anything is 0, even infinity or NaN.

The chain rule multiplies a slope of 0 by an infinite one wherever the data put a function at the
end of its range, as in (0 / s)^c or exp(-(inf / s)^c). Nothing there moves with the parameters, so
the derivative is 0, but floating point makes it NaN. Here the traced derivatives are rewritten, so
that each product and quotient knows that. A derivative that is truly infinite stays so.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from twint_jax.mle.optimize.objective import Tree
from twint_jax.mle.tracing.programs import rewritten


def _product(first: Array, second: Array) -> Array:
    return jnp.where((first == 0) | (second == 0), 0, first * second)


def _quotient(top: Array, bottom: Array) -> Array:
    return jnp.where((top == 0) | jnp.isinf(bottom), 0, top / bottom)


_REPLACEMENTS = {"mul": jax.jit(_product), "div": jax.jit(_quotient)}


def _absorbing(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name not in _REPLACEMENTS:
        return None
    is_real = jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
    return _REPLACEMENTS[equation.primitive.name] if is_real else None


def evaluate(derivatives: Callable[[Array], Tree], point: Array) -> Tree:
    """`derivatives(point)` under that rule. Any value among them follows it too."""
    traced, outputs = jax.make_jaxpr(derivatives, return_shape=True)(point)
    values = core.jaxpr_as_fun(rewritten(traced, _absorbing))(point)
    return jax.tree.unflatten(jax.tree.structure(outputs), values)
