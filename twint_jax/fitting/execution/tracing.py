"""Traces a user's function, with errors that say what is wrong with it."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from twint_jax.fitting.execution.environment import FLOAT64, own_settings
from twint_jax.mle.models.interface.user_function import FunctionModel, UserFunction

Traced = TypeVar("Traced", bound=FunctionModel)


@contextlib.contextmanager
def explaining_faults(what: str) -> Iterator[None]:
    """Around the tracing of the function called `what`."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{what} branches on the value of an array, which JAX cannot trace; write `if`, `min` "
            "and `max` as jnp.where, jnp.minimum and jnp.maximum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{what} hands a JAX array to NumPy, SciPy or math, which cannot be differentiated; "
            "write it with jax.numpy, changing np to jnp, and with jax.scipy."
        ) from error
    except AttributeError as error:
        lacking = re.search(r"(dict' object|Tracer) has no attribute '?(\w+)", str(error))
        if lacking is None:
            raise
        raise TypeError(
            f"{what} reads .{lacking[2]}, but it is given JAX arrays or a dict of them, and no "
            f"pandas objects; for a column, write [{lacking[2]!r}]."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(f"{what} selects rows by a mask; write that with jnp.where.") from error
    except (TypeError, ValueError) as error:
        if "Indexer must have integer" in str(error):
            raise TypeError(
                f"{what} indexes an array with values that are not integers; number the categories "
                "0, 1, 2, ..., as pandas.factorize does, or use .astype(int) there."
            ) from error
        if not any(sign in str(error) for sign in ("custom_vjp", "do not support JVP")):
            raise
        raise TypeError(
            f"{what} has no derivative in forward mode, which fits need. Write a loop or an ODE's "
            "steps with jax.lax.scan, or give the part that lacks one a jax.custom_jvp."
        ) from error


def output_shape(
    what: str, model: FunctionModel, function: Callable[..., object], rows: int, dtype: np.dtype
) -> tuple[int, ...]:
    """The shape of what the function returns for so many rows."""

    def checked(*arguments: object) -> jax.Array:
        output = function(*arguments)
        if output is None or isinstance(output, dict | str) or hasattr(output, "log_prob"):
            raise TypeError(f"{what} must return an array, not {type(output).__name__}.")
        return jnp.asarray(output)

    trial = dataclasses.replace(model, function=UserFunction(checked))
    flat = jax.ShapeDtypeStruct((len(model.bounds),), dtype)
    columns = jax.ShapeDtypeStruct((rows, model.traced_shape()[1]), dtype)
    with own_settings(dtype), explaining_faults(what):
        output = jax.eval_shape(lambda *arguments: trial.call(*arguments), flat, columns)
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"{what} returns complex numbers; return their real part or modulus.")
    return output.shape


def _is_x64_in_other_threads() -> bool:
    with ThreadPoolExecutor(1) as other:
        return bool(other.submit(lambda: jax.enable_x64.value).result())


def _check_callbacks(what: str, model: FunctionModel, dtype: np.dtype) -> None:
    """XLA runs a callback on a thread of its own, which `own_settings` does not reach."""
    from twint_jax.mle.tracing.programs import equations  # whose `jax.extend` loads slowly

    flat = jax.ShapeDtypeStruct((len(model.bounds),), dtype)
    columns = jax.ShapeDtypeStruct(model.traced_shape(), dtype)
    traced = jax.make_jaxpr(lambda *arguments: model.call(*arguments))(flat, columns)
    callbacks = [step for step in equations(traced.jaxpr) if "callback" in step.primitive.name]
    returned = {variable.aval.dtype for step in callbacks for variable in step.outvars}  # type: ignore[attr-defined]
    if FLOAT64 in returned and not _is_x64_in_other_threads():
        raise ValueError(
            f"{what} has a callback that returns float64, which JAX refuses while its x64 mode is "
            'off. Call jax.config.update("jax_enable_x64", True) first, or pass dtype="float32".'
        )


def with_function(
    what: str, model: Traced, function: Callable[..., object], dtype: np.dtype
) -> Traced:
    """The model with this function as it is now."""
    with own_settings(dtype), explaining_faults(what):
        traced = model.with_function(function, dtype)
        if traced.function.has_callback:
            _check_callbacks(what, traced, dtype)
    return traced
