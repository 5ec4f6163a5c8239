"""Between a lower triangular matrix and its entries, row by row, in NumPy or JAX.

The indices are computed, since as constants they would add megabytes to a compiled program.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.stats._family import Values


def module_of(array: Array | np.ndarray) -> ModuleType:
    return jnp if isinstance(array, Array) else np


def entry_count(dim: int) -> int:
    return dim * (dim + 1) // 2


def lower_entries(matrix: Values) -> Values:
    module = module_of(matrix)
    place = module.arange(entry_count(matrix.shape[-1]))
    # Row r begins where 8 place + 1 = (2r + 1)^2; 4 more puts the rounding halfway between places.
    row = ((module.sqrt(8.0 * place + 5) - 1) / 2).astype(place.dtype)
    return matrix[..., row, place - row * (row + 1) // 2]


def lower_matrix(entries: Values, dim: int) -> Values:
    module = module_of(entries)
    row, column = module.indices((dim, dim))
    places = module.where(column <= row, row * (row + 1) // 2 + column, 0)
    return module.tril(entries[..., places])
