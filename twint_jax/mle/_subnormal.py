"""Data near the bottom of the float range are scaled up before a model sees them.

XLA's arithmetic flushes subnormal numbers to zero, so those are moved by their bits.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.rows import Series


class _FloatFormat(NamedTuple):
    gain: float  # a power of two, which is half of the exponent's range
    tiny_data: float  # below this, differences between values may be subnormal
    pedestal: float  # the smallest normal number, times the gain
    pedestal_bits: np.ndarray
    exponent_mask: np.ndarray
    sign_mask: np.ndarray


def _format_of(x: Array) -> _FloatFormat:
    info = np.finfo(x.dtype)
    gain = 2.0 ** (info.maxexp // 2)

    def bits_of(value: float) -> np.ndarray:
        return np.array(value, x.dtype).view(f"uint{info.bits}")

    return _FloatFormat(
        gain=gain,
        tiny_data=float(info.tiny) * gain**0.5,
        pedestal=float(info.tiny) * gain,
        pedestal_bits=bits_of(float(info.tiny) * gain),
        exponent_mask=bits_of(np.inf),
        sign_mask=bits_of(-0.0),
    )


def _multiply_by_gain(x: Array) -> Array:
    # Under the pedestal's exponent, a subnormal's bits read as the pedestal plus the answer.
    floats = _format_of(x)
    bits = lax.bitcast_convert_type(x, floats.sign_mask.dtype)
    raised = lax.bitcast_convert_type(bits | floats.pedestal_bits, x.dtype)
    pedestal = lax.bitcast_convert_type((bits & floats.sign_mask) | floats.pedestal_bits, x.dtype)
    return jnp.where((bits & floats.exponent_mask) == 0, raised - pedestal, x * floats.gain)


def _divide_by_gain(x: Array) -> Array:
    floats = _format_of(x)
    sign = lax.bitcast_convert_type(x, floats.sign_mask.dtype) & floats.sign_mask
    raised = lax.bitcast_convert_type(jnp.abs(x) + floats.pedestal, floats.sign_mask.dtype)
    subnormal = lax.bitcast_convert_type((raised - floats.pedestal_bits) | sign, x.dtype)
    return jnp.where(jnp.abs(x) < floats.pedestal, subnormal, x * (1 / floats.gain))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linear(scaling: Callable[[Array], Array], x: Array) -> Array:
    return scaling(x)


@_linear.defjvp
def _linear_rule(
    scaling: Callable[[Array], Array], args: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _linear(scaling, *args), tangents[0] * scaling(jnp.ones_like(args[0]))


def _lengths_scaled(
    model: Model, flat: Array, scaling: Callable[[Array], Array], is_needed: Array
) -> Array:
    """A flat vector, with `scaling` applied to the parameters that are lengths."""
    parts = [flat[model.layout.place(name)] for name in model.layout.names]
    scaled = [
        jnp.where(is_needed, _linear(scaling, part), part) if name in model.lengths else part
        for name, part in zip(model.layout.names, parts)
    ]
    return jnp.concatenate(scaled)


def magnified(model: Model, series: Series[Array]) -> tuple[Series[Array], Array]:
    """The series in units that XLA can compute in, and the log of the gain that took it there."""
    data = series.data
    if not model.lengths:
        return series, jnp.zeros((), data.y.dtype)
    floats = _format_of(data.y)
    held = [series.fixed[model.layout.place(n)] for n in model.layout.names if n in model.lengths]
    any_ordinary = [jnp.any(jnp.abs(values) > floats.tiny_data) for values in (data.y, *held)]
    is_needed = ~functools.reduce(jnp.logical_or, any_ordinary)

    def of_rows(values: Array) -> Array:
        return jnp.where(is_needed, _linear(_multiply_by_gain, values), values)

    def of_parameters(flat: Array) -> Array:
        return _lengths_scaled(model, flat, _multiply_by_gain, is_needed)

    # sigma is a ratio, and a censoring code has no units.
    unitless = {"sigma": data.measurement.sigma, "censored": data.measurement.censored}
    measurement = jax.tree.map(of_rows, data.measurement)._replace(**unitless)
    larger = series._replace(
        data=data._replace(y=of_rows(data.y), measurement=measurement),
        fixed=of_parameters(series.fixed),
        start=jax.tree.map(of_parameters, series.start),
    )
    return larger, jnp.where(is_needed, jnp.asarray(math.log(floats.gain), data.y.dtype), 0)


def restored(model: Model, flat: Array, log_gain: Array | float) -> Array:
    """Estimates or standard errors of a `magnified` series, in the data's own units."""
    return _lengths_scaled(model, flat, _divide_by_gain, jnp.asarray(log_gain) > 0)
