"""The loop of a kernel that takes a chunk's series one after another.

On a CPU, XLA starts each operation from a scheduler, which takes longer than the arithmetic of a
short series does. It can also compile a whole loop as one function of machine code, which is
several times as quick, but does so only if the loop is small or is marked. That loop may not sort,
scatter or call a library; see `shapes.may_be_one_kernel`.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _loop(
    answer_of: Callable[..., Array], count: Array, arrays: Sequence[Array], size: int
) -> Array:
    rows = len(arrays[0])

    def add_answer(index: Array | int, answers: Array) -> Array:
        return answers.at[index].set(answer_of(*(array[index] for array in arrays)))

    blank = jnp.zeros((rows, size), arrays[0].dtype)
    if rows == 1:
        return add_answer(0, blank)
    return lax.fori_loop(0, jnp.minimum(count, rows), add_answer, blank)


def _marked(
    answer_of: Callable[..., Array], count: Array, arrays: Sequence[Array], size: int
) -> Array:
    """Everything goes in as one array, since XLA aborts if a marked call has an unread argument."""
    from jax.experimental.xla_metadata import set_xla_metadata

    shapes = [array.shape for array in arrays]
    ends = np.cumsum([1, *map(math.prod, shapes)])[:-1]

    @jax.jit
    def one_kernel(joined: Array) -> Array:
        count, *pieces = jnp.split(joined, ends)
        arrays = [piece.reshape(shape) for piece, shape in zip(pieces, shapes)]
        return _loop(answer_of, count[0].astype(np.int32), arrays, size)

    joined = jnp.concatenate([count.astype(arrays[0].dtype)[None], *map(jnp.ravel, arrays)])
    return set_xla_metadata(one_kernel(joined), xla_cpu_small_call="true", inlineable="false")


def answers(
    answer_of: Callable[..., Array],
    count: Array,
    arrays: Sequence[Array],
    size: int,
    as_one_kernel: bool,
) -> Array:
    """A vector of this `size` for each of the first `count` series.

    `answer_of` may read no traced value but its arguments, which are one series' arrays.
    """
    needs_a_mark = as_one_kernel and len(arrays[0]) > 1
    return (_marked if needs_a_mark else _loop)(answer_of, count, arrays, size)
