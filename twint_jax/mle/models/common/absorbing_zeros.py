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


def _product(first: Array, second: Array) -> Array:
    return jnp.where((first == 0) | (second == 0), 0, first * second)


def _quotient(top: Array, bottom: Array) -> Array:
    return jnp.where((top == 0) | jnp.isinf(bottom), 0, top / bottom)


_REPLACEMENTS = {"mul": jax.jit(_product), "div": jax.jit(_quotient)}


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    replacement = _REPLACEMENTS.get(equation.primitive.name)
    if replacement is None:
        options = {name: _rewritten(value) for name, value in equation.params.items()}
        return equation.replace(params=options)
    operands = [variable.aval for variable in equation.invars]
    if not jnp.issubdtype(operands[0].dtype, jnp.floating):  # type: ignore[attr-defined]
        return equation
    (call,) = jax.make_jaxpr(replacement)(*operands).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _rewritten(traced: Tree) -> Tree:
    """A traced program, with the bodies of its calls, loops and branches; all else is kept."""
    if isinstance(traced, core.Jaxpr):
        return traced.replace(eqns=[_rewritten_equation(equation) for equation in traced.eqns])
    if isinstance(traced, core.ClosedJaxpr):
        return traced.replace(jaxpr=_rewritten(traced.jaxpr))
    if type(traced) is tuple:
        return tuple(map(_rewritten, traced))  # type: ignore[call-overload, return-value]
    return traced


def evaluate(derivatives: Callable[[Array], Tree], point: Array) -> Tree:
    """`derivatives(point)` under that rule. Any value among them follows it too."""
    traced, outputs = jax.make_jaxpr(derivatives, return_shape=True)(point)
    values = core.jaxpr_as_fun(_rewritten(traced))(point)
    return jax.tree.unflatten(jax.tree.structure(outputs), values)
