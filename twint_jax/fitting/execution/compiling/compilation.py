"""From a function to machine code: out of the cache if it is there, and otherwise from XLA."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from twint_jax.fitting.execution import hardware
from twint_jax.fitting.execution.compiling import cache, cache_key

CompilerOptions = dict[str, Any]  # JAX's own type leaves out the integers that XLA takes

# XLA's CPU back end vectorises a sum of several terms at once only when asked to: before JAX 0.12
# by its older emitter, and since by leave to reorder sums, with NaN, inf and division kept exact.
# Each version takes the first of these that it knows.
_COMMON: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}
_HONOURED = ("nans", "infs", "division", "functions")
_OLDER_EMITTER = _COMMON | {"xla_cpu_use_fusion_emitters": False}
_REORDERING = (
    _COMMON
    | {"xla_cpu_enable_fast_math": True}
    | {f"xla_cpu_fast_math_honor_{name}": True for name in _HONOURED}
)

_PATIENCE = 1.0  # seconds before a wait is explained
_NOTICE = "twint_jax is compiling, which it does once for each family and size of input."
_notice_is_given = threading.Lock()  # taken once, and never released


def _are_known(options: CompilerOptions) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: ()).lower().compile(options)
        return True
    return False


@functools.cache
def options_for_sums(platform: str, may_reorder: bool = True) -> CompilerOptions:
    """The options that every fit is compiled with. A user's arithmetic must never be reordered."""
    choices = (_OLDER_EMITTER, _REORDERING if may_reorder else _COMMON)
    return next(filter(_are_known, choices if platform == "cpu" else ()), {})


@functools.cache
def _kernel_library_only_for(work: str, platform: str) -> CompilerOptions:
    options = {"xla_cpu_experimental_ynn_fusion_type": work}
    is_safe = platform == "cpu" and hardware.CAN_LIMIT_KERNEL_LIBRARY
    return options if is_safe and _are_known(options) else {}


def options_for_short_sums(platform: str) -> CompilerOptions:
    """Options for small Hessians, whose sums XLA's kernel library does many times slower."""
    return _kernel_library_only_for("LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT", platform)


def options_for_one_kernel() -> CompilerOptions:
    """See `in_turn`."""
    options = _kernel_library_only_for("", "cpu")
    options = options | {"xla_disable_hlo_passes": "tree_reduction_rewriter"}  # for long sums
    if jax.config.values["jax_disable_most_optimizations"]:
        return options
    # LLVM's highest level unrolls short loops, which are then slower to compile and to run.
    return options | {"xla_backend_optimization_level": 2}


def sooner(options: CompilerOptions) -> CompilerOptions:
    """These options, less the merging of small loops, which is slow to compile but quick to run."""
    return options and options | {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def is_on_a_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _give_notice() -> None:
    if _notice_is_given.acquire(blocking=False):
        print(_NOTICE, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _explaining_a_long_wait() -> Iterator[None]:
    timer = threading.Timer(_PATIENCE, _give_notice)
    if is_on_a_terminal():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _link_linear_algebra() -> None:
    """JAX links LAPACK when it first lowers a call to it. A stored program would crash without."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _from_payload(payload: bytes, argument_count: int, device: jax.Device) -> Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack" in payload or device.platform != "cpu":
        _link_linear_algebra()
    arguments = jax.tree.structure(((0,) * argument_count, {}))
    return deserialize_and_load(
        payload, arguments, jax.tree.structure(0), device.client, execution_devices=[device]
    )


def _load(key: str, argument_count: int, device: jax.Device) -> Compiled | None:
    payload = cache.read(key)
    if payload is not None:
        # The API is experimental, so it may be gone, or fail in any way at all.
        with contextlib.suppress(Exception):
            return _from_payload(payload, argument_count, device)
    return None


def _as_padding(argument: jax.ShapeDtypeStruct) -> np.ndarray:
    """NaN, which any program is ready for. On zeros, a loop of a user's might never end."""
    return np.full(argument.shape, np.nan if argument.dtype.kind == "f" else 0, argument.dtype)


def _store(
    key: str, program: Compiled, arguments: Sequence[jax.ShapeDtypeStruct], device: jax.Device
) -> None:
    with contextlib.suppress(Exception):  # as in `_load`
        from jax.experimental.serialize_executable import serialize

        payload, _, _ = serialize(program)
        if jax.config.values["jax_compilation_cache_dir"]:
            if hardware.memory_needed(program) > hardware.memory_for_chunks((device,)):
                return  # it is too large to try
            # A program out of that cache may be stored without its kernels, as only a run shows.
            padding = map(_as_padding, arguments)
            _from_payload(payload, len(arguments), device)(*padding).block_until_ready()
        cache.write(key, payload)


def compiled(
    build: Callable[[], Compiled],
    description: str | None,
    arguments: Sequence[jax.ShapeDtypeStruct],
    device: jax.Device,
) -> Compiled:
    """A program from arrays to one array, which `build` compiles if it must.

    `description` must tell it from every other with these arguments. It is None for a program that
    is not to be kept, such as one that holds a user's optimiser.
    """
    key = None
    if description is not None and cache.folder() is not None:
        types = [(argument.shape, argument.dtype.name) for argument in arguments]
        key = cache_key.key_of(f"{description} {types}", device)
    program = None if key is None else _load(key, len(arguments), device)
    if program is None:
        with _explaining_a_long_wait():
            program = build()
        if key is not None:
            _store(key, program, arguments, device)
    return program
