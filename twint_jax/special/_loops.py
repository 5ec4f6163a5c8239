"""JAX's loops, in a form that also runs under `shard_map`.

There each value is typed by the mesh axes along which it differs between devices, and a loop's
state must keep its type. A state that starts as a constant and then meets the data would not, so
it is cast beforehand. Outside `shard_map` these are exactly the loops of `jax.lax`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def is_under_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying_axes(value: Array | jax.ShapeDtypeStruct) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def _cast(value: Array, axes: frozenset[str]) -> Array:
    gained = axes - _varying_axes(value)
    return lax.pcast(value, tuple(gained), to="varying") if gained else value


def varying_like(results: State, *inputs: Array) -> State:
    """`results`, typed as varying wherever an input does, even if they are constants."""
    if not is_under_shard_map():
        return results
    axes = frozenset().union(*map(_varying_axes, inputs))
    return jax.tree.map(lambda result: _cast(result, axes), results)


def _with_steady_type(step: Callable[[State], State], state: State) -> State:
    """`state`, cast so that `step` returns the type that it is given."""
    if not is_under_shard_map():
        return state
    while True:  # a round adds an axis to some leaf or is the last, so there are few
        before = jax.tree.map(_varying_axes, state)
        state = jax.tree.map(varying_like, state, jax.eval_shape(step, state))
        if jax.tree.map(_varying_axes, state) == before:
            return state


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    return lax.while_loop(unfinished, step, _with_steady_type(step, state))


def fori_loop(count: int | Array, step: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop` from 0 to `count`."""
    state = _with_steady_type(lambda state: step(jnp.zeros_like(count), state), state)
    first = 0 if isinstance(count, int) else jnp.zeros_like(count)
    return lax.fori_loop(first, count, step, state)


def only_if(condition: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`lax.cond`, except that under `vmap` it computes nothing unless some member needs it."""

    def once(state: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.zeros_like(condition), compute()

    _, result = while_loop(lambda state: state[0], once, (condition, otherwise))
    return result
