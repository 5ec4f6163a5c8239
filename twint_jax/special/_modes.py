"""What lets formulas that are written once run under each of JAX's stricter modes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """Let ranks and dtypes mix as in NumPy. A user's stricter settings are for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Batched(NamedTuple):
    """An array whose last `event_rank` axes make up one item, and whose others are a batch."""

    array: Array
    event_rank: int = 0


def _batch_spec(inputs: Sequence[Batched], least_rank: int) -> PartitionSpec:
    """How the broadcast batch lies on the mesh: each axis as in the first input to split it."""
    rank = max(least_rank, *(array.ndim - event_rank for array, event_rank in inputs))
    layout = [None] * rank
    for array, event_rank in inputs:
        own_rank = array.ndim - event_rank
        for axis, mesh_axes in zip(range(-own_rank, 0), jax.typeof(array).sharding.spec):
            layout[axis] = layout[axis] or mesh_axes
    return PartitionSpec(*layout)


def keeping_batch_layout(
    function: Callable[..., Result], inputs: Sequence[Batched], least_rank: int = 0
) -> Callable[..., Result]:
    """`function`, for a mesh with explicit axes. Each of its outputs starts with the batch's axes.

    On such a mesh every reshape and loop must say how its result is sharded. So the compiler is
    left to choose inside the function, and the outputs are laid out as the inputs' batch is.
    """
    meshes = [jax.typeof(array).sharding.mesh for array, _ in inputs]
    explicit = [mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes]
    if not explicit:
        return function
    layout = NamedSharding(explicit[0], _batch_spec(inputs, least_rank))
    return jax.sharding.auto_axes(function, axes=explicit[0].explicit_axes, out_sharding=layout)


def is_spread_over_devices(array: Array) -> bool:
    """Whether the compiler may split this array. Under `shard_map` it is one device's own part."""
    mesh = jax.typeof(array).sharding.mesh
    return any(size > 1 for name, size in mesh.shape.items() if name not in mesh.manual_axes)


# JAX remembers the trace of a `jit`, `scan` or `cond` body by the body's identity, and so misses a
# change in a global that it reads. Under a new value of this context it traces each one again.
tracing_context = jax.make_user_context(default_value=None)


def keeping_traces(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """One of our own jitted functions, which reads no global, and is slow to trace again."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with tracing_context(None):
            return function(*args, **kwargs)

    return call
