"""Everything that a compiled program depends on, as one key."""

import functools
import hashlib
import os
import platform
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[3]

# The settings that change a program, beyond those which `own_settings` fixes.
_JAX_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
)
_FLAG_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "isa")


def _source_digest() -> str | None:
    """None where the package's source cannot be read, as in a frozen application."""
    digest = hashlib.sha256()
    try:
        paths = sorted(_PACKAGE.rglob("*.py"))
        for path in paths:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Both are read on import, since they may be changed later with no effect on this process.
_SOURCE = _source_digest()
_FLAGS_ON_IMPORT = [os.environ.get(name) for name in _FLAG_VARIABLES]


@functools.cache
def _processor() -> list[str]:
    """The processor's model and features; or, where those are not listed, the machine's name."""
    try:
        with open("/proc/cpuinfo") as listing:
            first_core = listing.read(2**14).partition("\n\n")[0]
    except OSError:
        first_core = ""
    fields = [line for line in first_core.splitlines() if line.startswith(_PROCESSOR_FIELDS)]
    return [platform.machine(), *(fields or [platform.node()])]


def key_of(description: str, device: jax.Device) -> str | None:
    """The key of the program with this description, or None if it cannot safely be kept."""
    if _SOURCE is None:
        return None
    parts = [
        description,
        _SOURCE,
        sys.version,
        np.__version__,
        jax.__version__,
        jaxlib.__version__,
        [jax.config.values.get(name) for name in _JAX_SETTINGS],
        _FLAGS_ON_IMPORT,
        [os.environ.get(name) for name in _FLAG_VARIABLES],
        _processor(),
        [device.platform, device.device_kind, device.id, device.client.platform_version],
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()
