"""Compiles the estimator for one shape of chunk, on one device or sharded over several."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from twint_jax.mle._problem import Model, Series
from twint_jax.mle._solve import Solution, solve
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT
from twint_jax.special._modes import numpy_promotion

# XLA's CPU back end vectorises a sum of several terms at once only when asked to: before JAX 0.12
# by its older emitter, and since by leave to reorder sums, with NaN, inf and division kept exact.
# Each version takes the first of these that it knows.
_COMMON = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}
_HONOURED = ("nans", "infs", "division", "functions")
_CPU_OPTIONS: tuple[dict[str, Any], ...] = (
    _COMMON | {"xla_cpu_use_fusion_emitters": False},
    _COMMON
    | {"xla_cpu_enable_fast_math": True}
    | {f"xla_cpu_fast_math_honor_{name}": True for name in _HONOURED},
)


@contextlib.contextmanager
def own_settings(dtype: Any = np.float64) -> Iterator[None]:
    """JAX's settings as a fit needs them, for this thread, whatever the user's are."""
    with (
        jax.core.eval_context(),  # a fit of known data may be called while JAX traces something
        jax.set_mesh(None),
        jax.transfer_guard("allow"),
        jax.enable_x64(dtype == np.float64),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        numpy_promotion(),
    ):
        yield


def check_devices(devices: Any) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not (
        listed
        and all(isinstance(d, jax.Device) for d in listed)
        and len(set(listed)) == len(listed)
    ):
        raise ValueError(
            f"devices must list distinct JAX devices, as jax.devices() does, not {devices!r}."
        )
    return listed


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    for options in _CPU_OPTIONS if platform == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile(options)
            return options
    return {}


STATUS = -2  # its place in a packed solution


def _pack(solution: Solution) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in solution])


def unpack(model: Model, packed: np.ndarray) -> Solution:
    size, end = model.size, model.size * (model.size + 2)
    correlation = packed[:, 2 * size : end].reshape(-1, size, size)
    loglik, nobs, status, steps = packed[:, end:].T
    parts = (packed[:, :size], packed[:, size : 2 * size], correlation, loglik, nobs)
    return Solution(*parts, status.astype(np.int8), steps.astype(np.int32))


def packed_size(model: Model) -> int:
    return model.size * (model.size + 2) + 4


def _compile(
    model: Model, shapes: Series, dtype: Any, devices: tuple[Any, ...]
) -> Callable[[Series, bool], np.ndarray]:
    """A function from a chunk of these shapes, and whether to hurry, to its packed solutions."""

    def fit_chunk(series: Series, hurried: Array) -> Array:
        return jax.vmap(lambda one: _pack(solve(model, one, hurried)))(series)

    function: Any = fit_chunk
    by_series: Any = jax.sharding.SingleDeviceSharding(devices[0])
    whole = by_series
    if len(devices) > 1:
        # Each device runs its own loop; only the answers are exchanged.
        mesh, split = Mesh(np.array(devices), ("series",)), PartitionSpec("series")
        by_series, whole = NamedSharding(mesh, split), NamedSharding(mesh, PartitionSpec())
        function = jax.shard_map(
            fit_chunk,
            mesh=mesh,
            in_specs=(split, PartitionSpec()),
            out_specs=split,
            check_vma=False,
        )
    like = Series(
        *(shape and jax.ShapeDtypeStruct(shape, dtype, sharding=by_series) for shape in shapes)
    )
    with own_settings(dtype):
        lowered = jax.jit(function, out_shardings=whole).lower(
            like, jax.ShapeDtypeStruct((), bool, sharding=whole)
        )
        compiled = lowered.compile(_options(devices[0].platform))

    def place(array: np.ndarray, sharding: Any) -> Any:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def run(series: Series, hurried: bool) -> np.ndarray:
        flag: Any = np.asarray(hurried)
        if len(devices) > 1:
            series, flag = jax.tree.map(lambda a: place(a, by_series), series), place(flag, whole)
        return np.asarray(compiled(series, flag))

    return run


executable = functools.lru_cache(maxsize=128)(_compile)
executable_with_optimizer = functools.lru_cache(maxsize=PROGRAMS_KEPT)(_compile)
