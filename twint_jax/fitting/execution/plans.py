"""How large a chunk may be, and how many may run at once, within the devices' memory."""

from typing import NamedTuple

import jax

from twint_jax.fitting.execution import hardware, programs
from twint_jax.fitting.execution.environment import Devices
from twint_jax.fitting.execution.programs import Program, Signature


class Plan(NamedTuple):
    signature: Signature
    program: Program
    threads: int


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no class for this error, and says so in words that differ between its back ends."""
    if isinstance(error, jax.errors.JaxRuntimeError | ValueError):
        return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return isinstance(error, MemoryError)


def _too_large(needed: int, devices: Devices) -> MemoryError:
    available = hardware.memory_of(devices)
    whole = "" if available is None else f" of its {available / 1e9:,.3g} GB"
    return MemoryError(
        f"One series needs {needed / 1e9:,.3g} GB, which is more than the device has free{whole}. "
        'Use shorter series, a function with smaller arrays, or dtype="float32".'
    )


def for_one_series(signature: Signature) -> Program:
    """A program that cannot shrink. On a CPU, one too large would get the process killed."""
    program = programs.program(signature)
    available = hardware.memory_of(signature.devices)
    if available is not None and program.memory > available:
        raise _too_large(program.memory, signature.devices)
    return program


def _rows_on_each_device(signature: Signature) -> int:
    return signature.shapes[0][0] // len(signature.devices)


def _shrunk(signature: Signature, share: float) -> Signature:
    """With at most this share of its rows. They are a power of two, so that there are few sizes."""
    most = max(1, int(share * _rows_on_each_device(signature)))
    rows = (1 << (most.bit_length() - 1)) * len(signature.devices)
    return signature._replace(shapes=tuple((rows, *shape[1:]) for shape in signature.shapes))


def _may_retry(signature: Signature, error: Exception) -> bool:
    """A host cannot change its chunks alone, since the others would wait for the old ones."""
    return is_out_of_memory(error) and not hardware.spans_hosts(signature.devices)


def within_memory(signature: Signature) -> Plan:
    """For chunks of this shape, or with fewer rows if the compiler counts too much memory for it.

    What a user's function needs for each series is known in no other way.
    """
    can_shrink = _rows_on_each_device(signature) > 1
    try:
        program = programs.program(signature) if can_shrink else for_one_series(signature)
    except Exception as error:  # a GPU's compiler tries kernels out on arrays of the full size
        if not (can_shrink and _may_retry(signature, error)):
            raise
        return within_memory(_shrunk(signature, 1 / 2))
    threads = hardware.thread_count(signature.devices)
    chunks_that_fit = hardware.memory_for_chunks(signature.devices) / max(program.memory, 1)
    if chunks_that_fit < threads and can_shrink:
        return within_memory(_shrunk(signature, chunks_that_fit / threads))
    return Plan(signature, program, threads=max(1, min(threads, int(chunks_that_fit))))


def after_failure(plan: Plan, error: Exception) -> Plan:
    """The next to try when a run has found too little memory: half the rows, or else one thread."""
    signature = plan.signature
    if not _may_retry(signature, error):
        raise error
    if _rows_on_each_device(signature) > 1:
        return within_memory(_shrunk(signature, 1 / 2))
    if plan.threads > 1:
        return plan._replace(threads=1)
    raise _too_large(plan.program.memory, signature.devices) from error
