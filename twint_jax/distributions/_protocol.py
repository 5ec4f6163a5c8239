"""How our classes meet NumPyro: batch shapes under `vmap` and `scan`, and pickles.

NumPyro stores a batch shape when a distribution is made, and it goes stale when `vmap` or `scan`
stacks the parameters along a new axis. Our classes read theirs from the parameters instead, so
that one which `vmap` returns draws independently along that axis.
"""

import copy
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, ExpandedDistribution
from numpyro.distributions.batch_util import promote_batch_shape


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

    def __getstate__(self) -> dict[str, object]:
        return {name: _storable(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        # Without this a copy would go through `__getstate__`, and leave the device.
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate


@promote_batch_shape.register
def _after_scan(stacked: ShapedByParameters) -> Distribution:
    """`scan` calls this to bring a batch shape up to date, and ours always is."""
    return copy.copy(stacked)


_numpyros_own_rule = promote_batch_shape.dispatch(ExpandedDistribution)


@promote_batch_shape.register
def _expanded_after_scan(stacked: ExpandedDistribution) -> Distribution:
    """A distribution that a plate expanded, once `scan` has put a time axis on its parameters.

    NumPyro finds that axis by how far the base's batch shape has gone stale. Ours has not, so it
    is found from the base's rank when it was expanded. Other bases keep NumPyro's own rule.
    """
    base = stacked.base_dist
    if not isinstance(base, ShapedByParameters):
        return _numpyros_own_rule(stacked)
    plate_rank = len(stacked._expanded_sizes)  # the axes that expansion put before the base's own
    own_rank = len(stacked.batch_shape) - plate_rank
    time_rank = len(base.batch_shape) - own_rank
    plate_axes = tuple(range(time_rank, time_rank + plate_rank))
    aligned = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, plate_axes), base)
    return ExpandedDistribution(aligned, base.batch_shape[:time_rank] + stacked.batch_shape)
