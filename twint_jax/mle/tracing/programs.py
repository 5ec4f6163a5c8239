"""Reading and rewriting the operations of a traced program."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
from jax import Array
from jax.extend import core

from twint_jax.mle.optimize.objective import Tree

# For an operation, the function that is to take its place; or None, to keep it.
Rule: TypeAlias = Callable[[core.JaxprEqn], Callable[..., Array] | None]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every operation of a traced program, with those in its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _rewritten_equation(equation: core.JaxprEqn, rule: Rule) -> core.JaxprEqn:
    replacement = rule(equation)
    if replacement is None:
        options = {name: rewritten(value, rule) for name, value in equation.params.items()}
        return equation.replace(params=options)
    (call,) = jax.make_jaxpr(replacement)(*(variable.aval for variable in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def rewritten(traced: Tree, rule: Rule) -> Tree:
    """A program, with its calls, loops and branches, under a rule that gives jitted functions."""
    if isinstance(traced, core.Jaxpr):
        return traced.replace(eqns=[_rewritten_equation(each, rule) for each in traced.eqns])
    if isinstance(traced, core.ClosedJaxpr):
        return traced.replace(jaxpr=rewritten(traced.jaxpr, rule))
    if type(traced) is tuple:
        return tuple(rewritten(part, rule) for part in traced)  # type: ignore[attr-defined, return-value]
    return traced
