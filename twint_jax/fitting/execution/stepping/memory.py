"""The vectors that pass between a paused search and its caller.

The memory opens with a `Heading`. Then comes the message, which is the arguments of the question,
or at the end the answer. The rest is for the search alone.
"""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.models.interface.user_function import Shape

Number = TypeVar("Number")

# In place of a question's number.
NO_QUESTION = -1
FINISHED = -2


class Heading(NamedTuple, Generic[Number]):
    question: Number  # to be answered before the next block runs
    next_block: Number
    blocks: Number  # in all


def heading_of(memories: np.ndarray) -> Heading[np.ndarray]:
    """Those of some series, or of one."""
    return Heading(*memories[..., : len(Heading._fields)].T.astype(int))


def message_in(memories: np.ndarray, size: int) -> np.ndarray:
    return memories[..., len(Heading._fields) :][..., :size]


def size_of(shapes: Sequence[Shape]) -> int:
    return sum(map(math.prod, shapes))


def joined(arrays: Sequence[Array], size: int | None = None) -> Array:
    """The arrays in one vector, which zeros pad to any `size`."""
    vector = jnp.concatenate([jnp.ravel(array) for array in arrays])
    return vector if size is None else jnp.pad(vector, (0, size - len(vector)))


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    """The inverse of `joined`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [vector[start:end].reshape(shape) for start, end, shape in zip([0, *ends], ends, shapes)]
