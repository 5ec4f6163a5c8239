"""Traces a user's function, with errors that say what is wrong with it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from twint_jax.fitting.execution.environment import own_settings
from twint_jax.mle.models.user_function import FunctionModel, UserFunction

Own = TypeVar("Own", bound=FunctionModel)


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
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(f"{what} selects rows by a mask; write that with jnp.where.") from error
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in ("custom_vjp", "do not support JVP")):
            raise
        raise TypeError(
            f"{what} has no derivative in forward mode, which fits need. Write a loop or an ODE's "
            "steps with jax.lax.scan, or give the part that lacks one a jax.custom_jvp."
        ) from error


def output_shape(
    what: str, model: FunctionModel, function: Callable[..., object], rows: int, dtype: np.dtype
) -> tuple[int, ...]:
    """That of what the function returns for so many rows."""

    def checked(*arguments: object) -> jax.Array:
        output = function(*arguments)
        if output is None or isinstance(output, dict | str) or hasattr(output, "log_prob"):
            raise TypeError(f"{what} must return an array, not {type(output).__name__}.")
        return jnp.asarray(output)

    trial = dataclasses.replace(model, function=UserFunction(checked, identity=None))
    flat = jax.ShapeDtypeStruct((len(model.bounds),), dtype)
    columns = jax.ShapeDtypeStruct((rows, model.traced_shape()[1]), dtype)
    with own_settings(dtype), explaining_faults(what):
        output = jax.eval_shape(lambda *arguments: trial.call(*arguments), flat, columns)
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"{what} returns complex numbers; return their real part or modulus.")
    return output.shape


def with_function(what: str, model: Own, function: Callable[..., object], dtype: np.dtype) -> Own:
    """The model with this function as it is now."""
    with own_settings(dtype), explaining_faults(what):
        return model.with_function(function, dtype)
