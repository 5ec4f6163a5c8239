"""A user's optax optimiser, in a form that compiled programs can be keyed by.

Each call of `optax.lbfgs()` makes new functions, so a loop of fits would compile every time. Here
two optimisers are equal if one step of each lowers to the same program.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    import optax  # imported when it is used, since most fits never need it

# Programs that hold a user's optimiser take some 50 MB each, so only this many are kept.
PROGRAMS_KEPT = 4


@dataclass(frozen=True)
class UserOptimizer:
    transformation: optax.GradientTransformationExtraArgs = field(compare=False)
    identity: Hashable


class _LookaheadState(NamedTuple):
    inner: optax.LookaheadState
    slow: Array


def _on_plain_parameters(
    lookahead: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """`optax.lookahead` wants fast and slow parameters; this keeps the slow ones in its state."""
    import optax

    def init(params: Array) -> _LookaheadState:
        return _LookaheadState(lookahead.init(optax.LookaheadParams(params, params)), slow=params)

    def update(
        gradient: Array, state: _LookaheadState, params: Array, **extra: object
    ) -> tuple[Array, _LookaheadState]:
        both = optax.LookaheadParams(fast=params, slow=state.slow)
        steps, inner = lookahead.update(gradient, state.inner, both, **extra)
        return steps.fast, _LookaheadState(inner, slow=state.slow + steps.slow)

    return optax.GradientTransformationExtraArgs(init, update)


def _is_lookahead(transformation: optax.GradientTransformation, like: jax.ShapeDtypeStruct) -> bool:
    import optax

    try:
        state = jax.eval_shape(transformation.init, optax.LookaheadParams(like, like))
    except (TypeError, ValueError, AttributeError):  # it takes a plain vector only
        return False
    return isinstance(state, optax.LookaheadState)


def _identity(
    transformation: optax.GradientTransformationExtraArgs, like: jax.ShapeDtypeStruct
) -> Hashable:
    def loss(point: Array) -> Array:
        return jnp.sum(jnp.cos(point))

    def one_step(point: Array, state: optax.OptState) -> object:
        value, gradient = jax.value_and_grad(loss)(point)
        step = transformation.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        return transformation.init(point), step

    traced = jax.jit(one_step).trace(like, jax.eval_shape(transformation.init, like))
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.jaxpr.consts):
        return object()
    text = traced.lower().as_text()
    # The text of a callback does not say which Python function it calls.
    return object() if "callback" in text else hashlib.sha256(text.encode()).hexdigest()


@functools.lru_cache(maxsize=16)
def _prepared(
    transformation: optax.GradientTransformation, like: jax.ShapeDtypeStruct
) -> UserOptimizer:
    import optax

    extended = optax.with_extra_args_support(transformation)
    if _is_lookahead(transformation, like):
        extended = _on_plain_parameters(extended)
    try:
        return UserOptimizer(extended, _identity(extended, like))
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise TypeError(
            "optimizer must be able to step a plain vector of parameters from its gradient, with "
            f"no more than optax.lbfgs is given; choose another. {type(error).__name__}: {error}"
        ) from error


def prepare(optimizer: object, size: int, dtype: jnp.dtype) -> UserOptimizer | None:
    """The user's `optimizer`, if any, once it is seen to work on vectors of this size and type."""
    if optimizer is None:
        return None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}."
        )
    return _prepared(optimizer, jax.ShapeDtypeStruct((size,), dtype))
