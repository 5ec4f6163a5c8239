"""Compiles the estimator for one shape of chunk, on one device or sharded over several."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jax.tree_util import PyTreeDef

from twint_jax.fitting.execution.environment import Devices, own_settings
from twint_jax.mle._solve import Series, Settings, Solution, solve
from twint_jax.mle.models.base import Model
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT

CompilerOptions = dict[str, Any]  # JAX's own type leaves out the integers that XLA takes

# From a chunk, and whether this is its first round, to a packed solution for each series.
Program = Callable[[Series[np.ndarray], bool], np.ndarray]

# XLA's CPU back end vectorises a sum of several terms at once only when asked to: before JAX 0.12
# by its older emitter, and since by leave to reorder sums, with NaN, inf and division kept exact.
# Each version takes the first of these that it knows.
_COMMON: CompilerOptions = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}
_HONOURED = ("nans", "infs", "division", "functions")
_CPU_OPTIONS = (
    _COMMON | {"xla_cpu_use_fusion_emitters": False},
    _COMMON
    | {"xla_cpu_enable_fast_math": True}
    | {f"xla_cpu_fast_math_honor_{name}": True for name in _HONOURED},
)

_PROGRAMS_WITHOUT_OPTIMIZER = 128  # kept in memory, at a few megabytes each


@functools.cache
def _options(platform: str) -> CompilerOptions:
    for options in _CPU_OPTIONS if platform == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile(options)
            return options
    return {}


def _pack(solution: Solution[Array]) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in solution])


def packed_size(model: Model) -> int:
    size = model.layout.size
    return 2 * size + size * size + 4


def packed_status(packed: np.ndarray) -> np.ndarray:
    return packed[:, -2]


def unpack(model: Model, packed: np.ndarray) -> Solution[np.ndarray]:
    size = model.layout.size
    loglik, nobs, status, steps = packed[:, -4:].T
    return Solution(
        values=packed[:, :size],
        stderr=packed[:, size : 2 * size],
        correlation=packed[:, 2 * size : -4].reshape(-1, size, size),
        loglik=loglik,
        nobs=nobs,
        status=status.astype(np.int8),
        steps=steps.astype(np.int32),
    )


class Signature(NamedTuple):
    """All that a program depends on."""

    model: Model
    settings: Settings
    structure: PyTreeDef  # of a chunk, which is a `Series`
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    dtype: np.dtype
    devices: Devices


class _Shardings(NamedTuple):
    by_series: Sharding
    whole: Sharding


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("series",))


def _shardings(devices: Devices) -> _Shardings:
    if len(devices) == 1:
        return _Shardings(SingleDeviceSharding(devices[0]), SingleDeviceSharding(devices[0]))
    return _Shardings(
        by_series=NamedSharding(_mesh(devices), PartitionSpec("series")),
        whole=NamedSharding(_mesh(devices), PartitionSpec()),
    )


def _compile(signature: Signature) -> jax.stages.Compiled:
    def fit_chunk(chunk: Series[Array], first_round: Array) -> Array:
        def fit_one(series: Series[Array]) -> Array:
            return _pack(solve(signature.model, signature.settings, series, first_round))

        return jax.vmap(fit_one)(chunk)

    function: Callable[[Series[Array], Array], Array] = fit_chunk
    if len(signature.devices) > 1:
        # Each device runs its own loop; only the answers are exchanged.
        function = jax.shard_map(
            fit_chunk,
            mesh=_mesh(signature.devices),
            in_specs=(PartitionSpec("series"), PartitionSpec()),
            out_specs=PartitionSpec("series"),
            check_vma=False,
        )
    by_series, whole = _shardings(signature.devices)
    leaves = [
        jax.ShapeDtypeStruct(shape, signature.dtype, sharding=by_series)
        for shape in signature.shapes
    ]
    chunk = jax.tree.unflatten(signature.structure, leaves)
    flag = jax.ShapeDtypeStruct((), bool, sharding=whole)
    with own_settings(signature.dtype):
        lowered = jax.jit(function, out_shardings=whole).lower(chunk, flag)
        return lowered.compile(_options(signature.devices[0].platform))


def _build(signature: Signature) -> Program:
    compiled = _compile(signature)
    by_series, whole = _shardings(signature.devices)

    def on_one_device(chunk: Series[np.ndarray], first_round: bool) -> np.ndarray:
        return np.asarray(compiled(chunk, np.asarray(first_round)))

    def place(array: np.ndarray, sharding: Sharding) -> Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def on_several(chunk: Series[np.ndarray], first_round: bool) -> np.ndarray:
        placed = jax.tree.map(lambda array: place(array, by_series), chunk)
        return np.asarray(compiled(placed, place(np.asarray(first_round), whole)))

    return on_one_device if len(signature.devices) == 1 else on_several


_own_programs = functools.lru_cache(_PROGRAMS_WITHOUT_OPTIMIZER)(_build)
_programs_with_optimizer = functools.lru_cache(PROGRAMS_KEPT)(_build)


def program(signature: Signature) -> Program:
    has_optimizer = signature.settings.optimizer is not None
    return (_programs_with_optimizer if has_optimizer else _own_programs)(signature)
