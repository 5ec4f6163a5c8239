"""The estimator for one shape of chunk, on one device or sharded over several."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding
from jax.tree_util import PyTreeDef

from twint_jax.fitting.execution import compilation
from twint_jax.fitting.execution.environment import Devices, own_settings
from twint_jax.mle._solve import Series, Settings, Solution, solve
from twint_jax.mle.models.base import Model
from twint_jax.mle.models.user_function import constants_embedded
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT

# From a chunk, how many of its series are real, and whether this is their first round, to a packed
# solution for each.
Program: TypeAlias = Callable[[Series[np.ndarray], int, bool], np.ndarray]

_SCALARS = 5  # the last fields of a `Solution`
_OWN_PROGRAMS_KEPT = 128  # in memory, at a few megabytes each
_FUNCTIONS_KEPT = 8  # programs that hold a user's curve or density, with whatever that captured


def _pack(solution: Solution[Array]) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in solution])


def packed_size(model: Model) -> int:
    return 2 * model.layout.size + model.covariance_size**2 + _SCALARS


def packed_status(packed: np.ndarray) -> np.ndarray:
    return packed[:, -3]


def unpack(model: Model, packed: np.ndarray) -> Solution[np.ndarray]:
    size = model.layout.size
    side = model.covariance_size
    loglik, nobs, status, steps, may_have_remote_rows = packed[:, -_SCALARS:].T
    return Solution(
        values=packed[:, :size],
        stderr=packed[:, size : 2 * size],
        correlation=packed[:, 2 * size : -_SCALARS].reshape(len(packed), side, side),
        loglik=loglik,
        nobs=nobs,
        status=status.astype(np.int8),
        steps=steps.astype(np.int32),
        may_have_remote_rows=may_have_remote_rows.astype(bool),
    )


class Signature(NamedTuple):
    """All that a program depends on."""

    model: Model
    settings: Settings
    structure: PyTreeDef  # of a chunk, which is a `Series`
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    dtype: np.dtype
    devices: Devices
    in_turn: bool  # see `shapes.is_taken_in_turn`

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
        alone = make_single_device_sharding(devices[0])
        return _Shardings(by_series=alone, whole=alone)
    return _Shardings(
        by_series=NamedSharding(_mesh(devices), PartitionSpec("series")),
        whole=NamedSharding(_mesh(devices), PartitionSpec()),
    )


def _function(signature: Signature) -> Callable[..., Array]:
    """A `Program` that takes arrays alone: the count, the round, and the chunk's leaves."""
    model = signature.model

    def fit_chunk(count: Array, is_first: Array, *leaves: Array) -> Array:
        chunk = jax.tree.unflatten(signature.structure, leaves)

        def fit_one(series: Series[Array]) -> Array:
            return _pack(solve(model, signature.settings, series, is_first))

        def fit_next(index: Array | int, packed: Array) -> Array:
            return packed.at[index].set(fit_one(jax.tree.map(lambda array: array[index], chunk)))

        rows = len(chunk.fixed)
        blank = jnp.zeros((rows, packed_size(model)), signature.dtype)
        if rows == 1:
            return fit_next(0, blank)
        if signature.in_turn:
            return lax.fori_loop(0, jnp.minimum(count, rows), fit_next, blank)
        return jax.vmap(fit_one)(chunk)

    if len(signature.devices) == 1:
        return fit_chunk
    # Each device runs its own loop; only the answers are exchanged.
    whole = PartitionSpec()
    by_series = PartitionSpec("series")
    return jax.shard_map(
        fit_chunk,
        mesh=_mesh(signature.devices),
        in_specs=(whole, whole, *(by_series for _ in signature.shapes)),
        out_specs=by_series,
        check_vma=False,
    )


def _compile(signature: Signature) -> jax.stages.Compiled:
    model, settings, structure, shapes, dtype, devices, in_turn = signature
    by_series, whole = _shardings(devices)
    arguments = [
        jax.ShapeDtypeStruct((), np.int32, sharding=whole),
        jax.ShapeDtypeStruct((), bool, sharding=whole),
        *(jax.ShapeDtypeStruct(shape, dtype, sharding=by_series) for shape in shapes),
    ]

    def build() -> jax.stages.Compiled:
        with constants_embedded() if model.holds_function else contextlib.nullcontext():
            lowered = jax.jit(_function(signature), out_shardings=whole).lower(*arguments)
        options = compilation.options_for_sums(devices[0].platform)
        if model.holds_function:
            options = options | compilation.options_for_short_sums(devices[0].platform)
        wants_cheap_steps = in_turn and model.takes_many_steps
        return lowered.compile(options if wants_cheap_steps else compilation.sooner(options))

    can_be_kept = len(devices) == 1 and not signature.holds_users_code
    description = f"{model!r} {settings!r} {structure} {in_turn}" if can_be_kept else None
    with own_settings(dtype):
        return compilation.compiled(build, description, arguments, devices[0])


def _build(signature: Signature) -> Program:
    compiled = _compile(signature)
    by_series, whole = _shardings(signature.devices)

    def on_one_device(chunk: Series[np.ndarray], count: int, is_first: bool) -> np.ndarray:
        return np.asarray(compiled(np.int32(count), np.bool(is_first), *jax.tree.leaves(chunk)))

    def place(array: np.ndarray, sharding: Sharding) -> Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def on_several(chunk: Series[np.ndarray], count: int, is_first: bool) -> np.ndarray:
        scalars = [np.asarray(count, np.int32), np.asarray(is_first)]
        placed = [place(array, by_series) for array in jax.tree.leaves(chunk)]
        return np.asarray(compiled(*(place(scalar, whole) for scalar in scalars), *placed))

    return on_one_device if len(signature.devices) == 1 else on_several


_own_programs = functools.lru_cache(_OWN_PROGRAMS_KEPT)(_build)
_programs_with_users_code = functools.lru_cache(PROGRAMS_KEPT)(_build)
_programs_with_users_function = functools.lru_cache(_FUNCTIONS_KEPT)(_build)


def program(signature: Signature) -> Program:
    if signature.model.holds_function:
        return _programs_with_users_function(signature)
    return (_programs_with_users_code if signature.holds_users_code else _own_programs)(signature)
