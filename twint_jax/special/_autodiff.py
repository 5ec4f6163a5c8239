"""Derivative rules that make forward-mode formulas differentiable in every mode.

Forward mode passes through `while` loops and never leaks a NaN out of the unused branch of a
`where`; reverse mode does neither. These wrappers take partial derivatives in forward mode and
hand JAX a rule that is linear in the tangents, which it can transpose.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from twint_jax.special._blocks import in_blocks
from twint_jax.special._loops import varying_like

Elementwise = Callable[..., Array]


def perturbed(tangents: tuple[Any, ...]) -> tuple[int, ...]:
    """Positions of the arguments that are really being differentiated."""
    return tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))


def tangent(slopes: tuple[Array, ...], dots: tuple[Any, ...]) -> Array:
    """The chain rule, over the arguments that are really being differentiated."""
    return functools.reduce(operator.add, (slopes[i] * dots[i] for i in perturbed(dots)))


def elementwise(
    fn: Callable[..., Any], *, heavy: bool = False, value: Elementwise | None = None
) -> Any:
    """Differentiate a broadcasting, elementwise `fn` in forward mode only, to any order.

    `heavy` pushes all directions through one pass, so that loops run and compile once.
    `value` replaces `fn` for the value alone.
    """
    if value is None:
        return _with_partials(fn, heavy, blocked=heavy)
    wrapped = jax.custom_jvp(lambda *args: value(*args))

    def rule(args: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        return wrapped(*args), _push(fn, heavy, args, tangents)[1]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_partials(fn: Callable[..., Any], heavy: bool, blocked: bool = True) -> Any:
    @jax.custom_jvp
    def wrapped(*args: Array) -> Any:
        return varying_like(in_blocks(fn, *args) if blocked else fn(*args), *args)

    wrapped.defjvp(functools.partial(_push, fn, heavy), symbolic_zeros=True)
    return wrapped


def _push(fn: Callable[..., Any], heavy: bool, args: Any, tangents: Any) -> tuple[Any, Any]:
    active = perturbed(tangents)
    out, slopes = _with_partials(functools.partial(_partials, fn, heavy, active), heavy)(*args)

    def combine(*parts: Array) -> Array:
        terms = (part * jnp.broadcast_to(tangents[i], part.shape) for i, part in zip(active, parts))
        return functools.reduce(jnp.add, terms)

    return out, jax.tree.map(combine, *slopes)


def _partials(
    fn: Callable[..., Any], heavy: bool, active: tuple[int, ...], *args: Array
) -> tuple[Any, list[Any]]:
    def along(indices: tuple[int, ...], weights: Any) -> tuple[Any, Any]:
        def restricted(*moved: Array) -> Any:
            replaced = dict(zip(indices, moved))
            return fn(*(replaced.get(i, arg) for i, arg in enumerate(args)))

        directions = [jnp.full_like(args[i], weights[k]) for k, i in enumerate(indices)]
        out, slope = jax.jvp(restricted, [args[i] for i in indices], directions)
        if heavy:  # an infinite value has no slope; a NaN would spoil a gradient that masks it out
            slope = jax.tree.map(lambda v, s: jnp.where(jnp.isinf(v), 0, s), out, slope)
        return out, slope

    if heavy and len(active) > 1:
        basis = jnp.eye(len(active), dtype=args[active[0]].dtype)
        out, stacked = jax.vmap(functools.partial(along, active), out_axes=(None, 0))(basis)
        return out, [jax.tree.map(lambda s, k=k: s[k], stacked) for k in range(len(active))]
    pairs = [along((i,), (1.0,)) for i in active]
    return pairs[0][0], [slope for _, slope in pairs]


def with_derivatives(fn: Callable[[int, Array], Array], order: int = 0) -> Callable[[Array], Array]:
    """`fn(order, x)` is a derivative in closed form: far less to compile than nested autodiff."""
    wrapped = jax.custom_jvp(jax.jit(functools.partial(fn, order), inline=True))
    following = functools.cache(lambda: with_derivatives(fn, order + 1))
    wrapped.defjvp(lambda args, dots: (wrapped(*args), following()(*args) * dots[0]))
    return jax.jit(wrapped)
