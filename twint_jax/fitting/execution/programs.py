"""A kernel, compiled for one shape of chunk, on one device or sharded over several."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from twint_jax.fitting.execution import hardware
from twint_jax.fitting.execution.compiling import compilation
from twint_jax.fitting.execution.compiling.compilation import CompilerOptions
from twint_jax.fitting.execution.environment import FLOAT64, Devices, default_device, own_settings
from twint_jax.mle.models.interface.user_function import FunctionModel, Shape
from twint_jax.mle.tracing.constants import constants_embedded, converted_afresh


class Kernel(ABC):
    """The work on one chunk. A subclass is a frozen dataclass, since programs are cached by it."""

    scalar_types: ClassVar[tuple[type, ...]] = ()  # of any arguments that come before the arrays

    @abstractmethod
    def __call__(self, *arguments: Array) -> Array:
        """The answers, which have the series on their first axis, as the arrays do."""

    @property
    @abstractmethod
    def is_built_in(self) -> bool:
        """Whether the library's source and `description` are all that its program holds."""

    @property
    def description(self) -> str:
        """Text that tells it from every other kernel, and is the same in every process."""
        return repr(self)

    def stored_as(self, shapes: Sequence[Shape], dtype: np.dtype) -> str | None:
        """What its program is known by on disk, or None if it must not go there."""
        return self.description if self.is_built_in else None

    @property
    def programs_kept(self) -> int:
        """How many of its kind stay in memory. One with a user's code keeps all that it reads."""
        return 128 if self.is_built_in else 8

    def compiler_options(self, platform: str) -> CompilerOptions:
        return {}


def with_function_described(
    description: str, model: FunctionModel, rows: int, dtype: np.dtype
) -> str | None:
    """`Kernel.stored_as`, for a kernel whose only foreign code is this model's function."""
    lowering = model.lowering(rows, dtype)
    return f"{description} {lowering.digest}" if lowering.may_be_stored else None


class FunctionKernel(Kernel):
    """One that calls a user's function, and whose first array has the function's columns."""

    model: FunctionModel

    is_built_in = False

    def stored_as(self, shapes: Sequence[Shape], dtype: np.dtype) -> str | None:
        *_, rows, _ = shapes[0]
        return with_function_described(self.description, self.model, rows, dtype)


class Signature(NamedTuple):
    """All that a program depends on."""

    kernel: Kernel
    shapes: tuple[tuple[int, ...], ...]  # of its arrays
    dtype: np.dtype
    devices: Devices

    @staticmethod
    def on_default_device(
        kernel: Kernel, shapes: Iterable[tuple[int, ...]], dtype: np.dtype = FLOAT64
    ) -> "Signature":
        return Signature(kernel, tuple(shapes), dtype, (default_device(),))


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
    kernel = signature.kernel

    def on_chunk(*arguments: Array) -> Array:  # JAX would keep the kernel itself alive
        return kernel(*arguments)

    if len(signature.devices) == 1:
        return on_chunk
    # Each device runs its own loop; only the answers are exchanged.
    whole = PartitionSpec()
    by_series = PartitionSpec("series")
    return jax.shard_map(
        on_chunk,
        mesh=_mesh(signature.devices),
        in_specs=(*(whole for _ in kernel.scalar_types), *(by_series for _ in signature.shapes)),
        out_specs=by_series,
        check_vma=False,
    )


def _compile(signature: Signature) -> jax.stages.Compiled:
    """It is compiled at once, since by a later call a user's function may have changed."""
    kernel, shapes, dtype, devices = signature
    by_series, whole = _shardings(devices)
    arguments = [
        *(jax.ShapeDtypeStruct((), scalar, sharding=whole) for scalar in kernel.scalar_types),
        *(jax.ShapeDtypeStruct(shape, dtype, sharding=by_series) for shape in shapes),
    ]

    def build() -> jax.stages.Compiled:
        with constants_embedded(), converted_afresh():
            lowered = jax.jit(_function(signature), out_shardings=whole).lower(*arguments)
        return lowered.compile(kernel.compiler_options(devices[0].platform))

    with own_settings(dtype):
        description = kernel.stored_as(shapes, dtype) if len(devices) == 1 else None
        return compilation.compiled(build, description, arguments, devices[0])


class Program:
    """It takes what its kernel does, in NumPy."""

    def __init__(self, signature: Signature):
        self._compiled = _compile(signature)
        self._devices = signature.devices

    def __call__(self, *arguments: np.ndarray | np.generic) -> np.ndarray:
        if len(self._devices) == 1:
            return np.asarray(self._compiled(*arguments))
        return np.asarray(self._compiled(*map(self._placed, map(np.asarray, arguments))))

    def _placed(self, array: np.ndarray) -> Array:
        by_series, whole = _shardings(self._devices)
        sharding = by_series if array.ndim else whole
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    @functools.cached_property  # counting takes some milliseconds
    def memory(self) -> int:
        """The bytes that one run takes on each device."""
        return hardware.memory_needed(self._compiled)


@functools.cache
def _kept(kind: type[Kernel], count: int) -> Callable[[Signature], Program]:
    return functools.lru_cache(count)(Program)


def program(signature: Signature) -> Program:
    """It must be called under `own_settings`."""
    return _kept(type(signature.kernel), signature.kernel.programs_kept)(signature)
