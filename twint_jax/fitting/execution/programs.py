"""The estimator for one shape of chunk, on one device or sharded over several."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jax.tree_util import PyTreeDef

from twint_jax.fitting.execution import compilation
from twint_jax.fitting.execution.environment import Devices, own_settings
from twint_jax.mle._solve import Series, Settings, Solution, solve
from twint_jax.mle.models.base import Model
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT

# From a chunk, and whether this is its first round, to a packed solution for each series.
Program: TypeAlias = Callable[[Series[np.ndarray], bool], np.ndarray]

_OWN_PROGRAMS_KEPT = 128  # in memory, at a few megabytes each


def _pack(solution: Solution[Array]) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in solution])


def packed_size(model: Model) -> int:
    return 2 * model.layout.size + model.covariance_size**2 + 4


def packed_status(packed: np.ndarray) -> np.ndarray:
    return packed[:, -2]


def unpack(model: Model, packed: np.ndarray) -> Solution[np.ndarray]:
    size = model.layout.size
    side = model.covariance_size
    loglik, nobs, status, steps = packed[:, -4:].T
    return Solution(
        values=packed[:, :size],
        stderr=packed[:, size : 2 * size],
        correlation=packed[:, 2 * size : -4].reshape(len(packed), side, side),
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

    @property
    def holds_users_code(self) -> bool:
        return self.settings.optimizer is not None or not self.model.is_built_in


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


def _function(signature: Signature) -> Callable[..., Array]:
    """From whether it is the first round, and the leaves of a chunk, to its packed solutions."""

    def fit_chunk(first_round: Array, *leaves: Array) -> Array:
        def fit_one(series: Series[Array]) -> Array:
            return _pack(solve(signature.model, signature.settings, series, first_round))

        chunk = jax.tree.unflatten(signature.structure, leaves)
        if len(chunk.fixed) == 1:  # which is quicker to trace without `vmap`
            return fit_one(jax.tree.map(lambda array: array[0], chunk))[None]
        return jax.vmap(fit_one)(chunk)

    if len(signature.devices) == 1:
        return fit_chunk
    # Each device runs its own loop; only the answers are exchanged.
    return jax.shard_map(
        fit_chunk,
        mesh=_mesh(signature.devices),
        in_specs=(PartitionSpec(), *(PartitionSpec("series") for _ in signature.shapes)),
        out_specs=PartitionSpec("series"),
        check_vma=False,
    )


def _compile(signature: Signature) -> jax.stages.Compiled:
    model, settings, structure, shapes, dtype, devices = signature
    by_series, whole = _shardings(devices)
    arguments = [
        jax.ShapeDtypeStruct((), bool, sharding=whole),
        *(jax.ShapeDtypeStruct(shape, dtype, sharding=by_series) for shape in shapes),
    ]

    def build() -> jax.stages.Compiled:
        lowered = jax.jit(_function(signature), out_shardings=whole).lower(*arguments)
        return lowered.compile(compilation.options_for_sums(devices[0].platform))

    can_be_kept = len(devices) == 1 and not signature.holds_users_code
    description = f"{model!r} {settings!r} {structure}" if can_be_kept else None
    with own_settings(dtype):
        return compilation.compiled(build, description, arguments, devices[0])


def _build(signature: Signature) -> Program:
    compiled = _compile(signature)
    by_series, whole = _shardings(signature.devices)

    def on_one_device(chunk: Series[np.ndarray], first_round: bool) -> np.ndarray:
        return np.asarray(compiled(np.asarray(first_round), *jax.tree.leaves(chunk)))

    def place(array: np.ndarray, sharding: Sharding) -> Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def on_several(chunk: Series[np.ndarray], first_round: bool) -> np.ndarray:
        placed = [place(array, by_series) for array in jax.tree.leaves(chunk)]
        return np.asarray(compiled(place(np.asarray(first_round), whole), *placed))

    return on_one_device if len(signature.devices) == 1 else on_several


_own_programs = functools.lru_cache(_OWN_PROGRAMS_KEPT)(_build)
_programs_with_users_code = functools.lru_cache(PROGRAMS_KEPT)(_build)


def program(signature: Signature) -> Program:
    return (_programs_with_users_code if signature.holds_users_code else _own_programs)(signature)
