"""How our classes meet NumPyro: batch shapes under `vmap` and `scan`, and pickles.

NumPyro stores a batch shape when a distribution is made, and it goes stale when `vmap` or `scan`
stacks the parameters along a new axis. Our classes read theirs from the parameters instead, so
that one which `vmap` returns draws independently along that axis.
"""

import copy
import sys
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, batch_util


def at_rank(value: ArrayLike, rank: int) -> ArrayLike:
    """Prepend unit axes, so that leaves stay aligned when `vmap` adds an axis to each."""
    if np.ndim(value) >= rank:
        return value
    shape = (1,) * (rank - np.ndim(value)) + np.shape(value)
    return value.reshape(shape) if hasattr(value, "reshape") else jnp.reshape(value, shape)


def is_known(value: object) -> bool:
    return value is not None and not isinstance(value, jax.core.Tracer)


def _storable(value: object) -> object:
    """A JAX array as NumPy, since a pickle of one names JAX's private modules."""
    if not isinstance(value, Array) or isinstance(value, jax.core.Tracer):
        return value
    return value.item() if value.weak_type and not value.ndim else np.asarray(value)


class ShapedByParameters(Distribution):
    """A distribution whose `batch_shape` is read from its parameters, which share a batch rank."""

    def _shape_of_parameters(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        # NumPyro's rules for `scan` find the axis of time by how far the stored shape has gone
        # stale. They alone are shown that one, so that none of them need be replaced.
        if sys._getframe(1).f_globals is vars(batch_util):
            return self._batch_shape
        return self._shape_of_parameters()

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """The distribution, repeated over a larger batch shape."""
        return Distribution.expand(_up_to_date(self), batch_shape)

    def __getstate__(self) -> dict[str, object]:
        return {name: _storable(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        # Without this a copy would go through `__getstate__`, and leave the device.
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate


@batch_util.promote_batch_shape.register
def _up_to_date(stacked: ShapedByParameters) -> Distribution:
    """A copy that has stored its present batch shape. `scan` asks for this."""
    duplicate = copy.copy(stacked)
    duplicate._batch_shape = stacked.batch_shape
    return duplicate
