"""Where and how a fit computes: JAX's settings, the precision, and the devices."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import AbstractMesh

from twint_jax.special._loops import is_under_shard_map
from twint_jax.special._modes import numpy_promotion

FLOAT64 = np.dtype(np.float64)

Devices = tuple[jax.Device, ...]


def _no_mesh() -> contextlib.AbstractContextManager[object]:
    if jax.sharding.get_abstract_mesh().empty:  # as it is inside another `own_settings`
        return contextlib.nullcontext()
    if is_under_shard_map():  # where `set_mesh` refuses to run
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    return jax.set_mesh(None)


@contextlib.contextmanager
def own_settings(dtype: np.dtype = FLOAT64) -> Iterator[None]:
    """JAX's settings as a fit needs them, for this thread, whatever the user's are."""
    with (
        jax.core.eval_context(),  # a fit of known data may be called while JAX traces something
        _no_mesh(),
        jax.transfer_guard("allow"),
        jax.enable_x64(dtype == FLOAT64),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        numpy_promotion(),
    ):
        yield


def check_dtype(dtype: object) -> np.dtype:
    with contextlib.suppress(TypeError):
        chosen = FLOAT64 if dtype is None else np.dtype(dtype)  # type: ignore[call-overload]
        if chosen in (np.float32, np.float64):
            return chosen
    raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')


def check_devices(devices: object) -> Devices | None:
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    are_devices = all(isinstance(device, jax.Device) for device in listed)
    if not (listed and are_devices and len(set(listed)) == len(listed)):
        raise ValueError(
            f"devices must list distinct JAX devices, as jax.devices() does, not {devices!r}."
        )
    return listed


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
