"""The way in to a public special function."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

import jax
from jax import Array

from twint_jax.special._arrays import as_array
from twint_jax.special._modes import Batched, keeping_batch_layout, keeping_traces, numpy_promotion

Arguments = ParamSpec("Arguments")


def public_function(formula: Callable[Arguments, Array]) -> Callable[Arguments, Array]:
    """An elementwise `formula` under `jit`, for any kind of array and in any of JAX's modes."""
    signature = inspect.signature(formula)

    @keeping_traces
    @jax.jit
    @functools.wraps(formula)
    @numpy_promotion()
    def compiled(*arrays: Array) -> Array:
        return keeping_batch_layout(formula, [Batched(array) for array in arrays])(*arrays)

    @functools.wraps(formula)
    def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Array:
        given = signature.bind(*args, **kwargs).arguments
        return compiled(*(as_array(name, value) for name, value in given.items()))

    return function
