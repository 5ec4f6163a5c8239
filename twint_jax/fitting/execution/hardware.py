"""What the devices offer: their kind, their threads and their memory."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
from jax.stages import Compiled

from twint_jax.fitting.execution.environment import Devices, default_device

ACCELERATOR_NUMBERS = 2**23  # in a chunk that fills its lanes

# On a CPU, jaxlib before 0.12 shares a batch of matrices among XLA's threads, and waits for them on
# one of those same threads. So two such batches at once can wait for each other for ever.
BATCHED_LAPACK_MAY_HANG = jax.__version_info__ < (0, 12)

# Before 0.10.1, its compiler can crash if it is told what to leave to its library of kernels.
CAN_LIMIT_KERNEL_LIBRARY = jax.__version_info__ >= (0, 10, 1)

_ACCELERATOR_THREADS = 2  # one loads a chunk while the other's runs
_SHARE_OF_MEMORY = 1 / 4  # for all the chunks that run at once; the rest is the user's
_ASSUMED_MEMORY = 2**33  # bytes, where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The microseconds of CPU time in each period, and the period's, in versions 2 and 1 of cgroups.
_CONTAINER_QUOTAS = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)


def is_accelerator(devices: Devices | None = None) -> bool:
    """Whether work is to be shaped for a GPU or the like. None stands for the default device."""
    return (devices[0] if devices else default_device()).platform != "cpu"


def _cores_in_quota() -> float:
    """A container may see every core of its machine, and yet be given the time of only a few."""
    for paths in _CONTAINER_QUOTAS:
        with contextlib.suppress(ValueError, OSError):  # "max" is no limit
            quota, period = map(int, " ".join(Path(path).read_text() for path in paths).split())
            if quota > 0:
                return quota / period
    return math.inf


@functools.cache  # asking the system can take a tenth as long as a small fit
def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, _cores_in_quota()))


def thread_count(devices: Devices) -> int:
    if len(devices) > 1:  # sharded calls must come in the same order on every host
        return 1
    return _ACCELERATOR_THREADS if is_accelerator(devices) else cores()


def spans_hosts(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1


@functools.cache
def _host_memory() -> int | None:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # as on Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # "max" is no limit
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def memory_of(devices: Devices) -> int | None:
    """The bytes that each of these devices has, if that is known, and the same on every host."""
    if devices[0].platform == "cpu":
        host = None if spans_hosts(devices) else _host_memory()
        return host and host // len(devices)
    local = next(device for device in devices if device.process_index == jax.process_index())
    return (local.memory_stats() or {}).get("bytes_limit")


def memory_for_chunks(devices: Devices) -> int:
    return int(_SHARE_OF_MEMORY * (memory_of(devices) or _ASSUMED_MEMORY // len(devices)))


def memory_needed(program: Compiled) -> int:
    """The bytes that one run takes on each device, by the compiler's own count; or 0 if unknown."""
    counted = program.memory_analysis()
    if counted is None:
        return 0
    arrays = counted.argument_size_in_bytes + counted.output_size_in_bytes
    return arrays + counted.temp_size_in_bytes
