"""Derivative rules that make forward-mode formulas differentiable in every mode.

Forward mode passes through `while` loops and never leaks a NaN out of the unused branch of a
`where`; reverse mode does neither. These wrappers take partial derivatives in forward mode and
hand JAX a rule that is linear in the tangents, which it can transpose.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from twint_jax.special._blocks import in_blocks
from twint_jax.special._loops import varying_like

Result = TypeVar("Result")  # an array, or a pytree of them

# One for each argument. That of an argument which is not being differentiated is a SymbolicZero.
Tangents: TypeAlias = Sequence[Array]


def perturbed(tangents: Sequence[Array | SymbolicZero]) -> tuple[int, ...]:
    """Positions of the arguments that are really being differentiated."""
    return tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))


def chain_rule(slopes: Sequence[Array], tangents: Tangents) -> Array:
    """The sum of slope times tangent, over the arguments that are really being differentiated."""
    return functools.reduce(operator.add, (slopes[i] * tangents[i] for i in perturbed(tangents)))


def elementwise(
    function: Callable[..., Result],
    *,
    heavy: bool = False,
    value: Callable[..., Result] | None = None,
) -> Callable[..., Result]:
    """Differentiate a broadcasting, elementwise `function` in forward mode only, to any order.

    `heavy` pushes all directions through one pass, so that loops run and compile once.
    `value` replaces `function` for the value alone.
    """
    if value is None:
        return _with_partials(function, heavy, blocked=heavy)
    wrapped = jax.custom_jvp(lambda *args: value(*args))

    def rule(args: Sequence[Array], tangents: Tangents) -> tuple[Result, Result]:
        _, tangent = _linear_rule(function, heavy, args, tangents)
        return wrapped(*args), tangent

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_partials(
    function: Callable[..., Result], heavy: bool, blocked: bool = True
) -> Callable[..., Result]:
    @jax.custom_jvp
    def wrapped(*args: Array) -> Result:
        return varying_like(in_blocks(function, *args) if blocked else function(*args), *args)

    wrapped.defjvp(functools.partial(_linear_rule, function, heavy), symbolic_zeros=True)
    return wrapped


def _linear_rule(
    function: Callable[..., Result], heavy: bool, args: Sequence[Array], tangents: Tangents
) -> tuple[Result, Result]:
    """The value and its tangent. The partials get a rule of the same kind, for higher orders."""
    moving = perturbed(tangents)
    partials = functools.partial(_value_and_partials, function, heavy, moving)
    value, slopes = _with_partials(partials, heavy)(*args)

    def tangent(*own_slopes: Array) -> Array:
        pairs = zip(moving, own_slopes)
        terms = (slope * jnp.broadcast_to(tangents[i], slope.shape) for i, slope in pairs)
        return functools.reduce(jnp.add, terms)

    return value, jax.tree.map(tangent, *slopes)


def _value_and_partials(
    function: Callable[..., Result], heavy: bool, moving: tuple[int, ...], *args: Array
) -> tuple[Result, list[Result]]:
    def along(indices: Sequence[int], direction: Array | Sequence[float]) -> tuple[Result, Result]:
        def restricted(*moved: Array) -> Result:
            replaced = dict(zip(indices, moved))
            return function(*(replaced.get(i, arg) for i, arg in enumerate(args)))

        tangents = [jnp.full_like(args[i], direction[k]) for k, i in enumerate(indices)]
        value, slope = jax.jvp(restricted, [args[i] for i in indices], tangents)
        if heavy:  # an infinite value has no slope; a NaN would spoil a gradient that masks it out
            slope = jax.tree.map(lambda v, s: jnp.where(jnp.isinf(v), 0, s), value, slope)
        return value, slope

    if heavy and len(moving) > 1:
        basis = jnp.eye(len(moving), dtype=args[moving[0]].dtype)
        value, stacked = jax.vmap(functools.partial(along, moving), out_axes=(None, 0))(basis)
        return value, [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(moving))]
    values, slopes = zip(*(along((i,), (1.0,)) for i in moving))
    return values[0], list(slopes)


def with_derivatives(
    derivative: Callable[[int, Array], Array], order: int = 0
) -> Callable[[Array], Array]:
    """A function from `derivative(order, x)`, which is far less to compile than nested autodiff."""
    wrapped = jax.custom_jvp(jax.jit(functools.partial(derivative, order), inline=True))
    following = functools.cache(lambda: with_derivatives(derivative, order + 1))
    wrapped.defjvp(lambda args, tangents: (wrapped(*args), following()(*args) * tangents[0]))
    return jax.jit(wrapped)
