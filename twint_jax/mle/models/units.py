"""Between the data's own units and the standard ones in which a likelihood is maximised."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twint_jax.mle._parameters import Parameters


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


class Magnifier(NamedTuple):
    """Scales up data that are all near the bottom of the float range, and scales the answers back.

    XLA's arithmetic flushes subnormal numbers to zero, so those are moved by their bits.
    """

    is_needed: Array

    @staticmethod
    def for_values(*arrays: Array) -> "Magnifier":
        """For the data, and any held values in the same units. NaN counts as small."""
        limit = _format_of(arrays[0]).tiny_data
        any_ordinary = [jnp.any(jnp.abs(array) > limit) for array in arrays]
        return Magnifier(is_needed=~functools.reduce(jnp.logical_or, any_ordinary))

    def apply(self, x: Array) -> Array:
        return jnp.where(self.is_needed, _linear(_multiply_by_gain, x), x)

    def undo(self, x: Array) -> Array:
        return jnp.where(self.is_needed, _linear(_divide_by_gain, x), x)

    def log_of(self, length: Array) -> Array:
        """The log of a magnified length, in the data's own units."""
        log_gain = jnp.asarray(np.log(_format_of(length).gain), length.dtype)
        return jnp.log(length) - jnp.where(self.is_needed, log_gain, 0)


class Units(NamedTuple):
    """A parameter is origin + unit times its standard value, where it has either.

    One that has a unit is a length, so that its origin and unit are magnified as the data are.
    """

    origin: Parameters
    unit: Parameters
    log_jacobian: Array | float  # what standardising adds to each observation's log density
    magnifier: Magnifier

    @staticmethod
    def unchanged() -> "Units":
        return Units(origin={}, unit={}, log_jacobian=0.0, magnifier=Magnifier(jnp.asarray(False)))

    def to_data(self, standard: Parameters) -> Parameters:
        def convert(name: str, value: Array) -> Array:
            if name not in self.unit:
                return self.origin[name] + value if name in self.origin else value
            return self.magnifier.undo(self.origin.get(name, 0) + self.unit[name] * value)

        return {name: convert(name, value) for name, value in standard.items()}

    def errors_to_data(self, standard: Parameters) -> Parameters:
        return self._replace(origin={}).to_data(standard)

    def to_standard(self, parameters: Parameters) -> Parameters:
        def convert(name: str, value: Array) -> Array:
            magnified = self.magnifier.apply(value) if name in self.unit else value
            return (magnified - self.origin.get(name, 0)) / self.unit.get(name, 1)

        return {name: convert(name, value) for name, value in parameters.items()}
