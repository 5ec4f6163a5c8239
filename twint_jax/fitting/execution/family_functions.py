"""A fitted family's functions in float64, with NumPy in and out."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.fitting.execution.shapes import padded_length, power_of_four, rows_at_once
from twint_jax.mle.families import is_built_in
from twint_jax.special._arrays import Formula
from twint_jax.stats._family import Elliptical, Family
from twint_jax.stats._formulas import marginal
from twint_jax.stats._functions import compiled

_LEAST_PADDED = 64
_WORKING_COPIES = 4  # of a series' values, which the functions of its tails keep
_LONGEST_COARSE = 2**14  # a longer series is padded as a fit's is


@dataclass(frozen=True)
class _AtStandard(Kernel):
    """A function from `stats._univariate`, at loc 0 and scale 1."""

    function: Formula
    family: Family
    dim: int = 1
    static: tuple[int, ...] = ()  # its arguments before the arrays

    def __call__(self, *arguments: Array) -> Array:
        family = self.family
        univariate = (
            marginal.declare(family, self.dim) if isinstance(family, Elliptical) else family
        )
        return self.function(univariate, *self.static, *arguments, 0.0, 1.0)

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.family)

    @property
    def description(self) -> str:
        return f"{self.function.__name__} {self.family.name} {self.dim} {self.static}"


def evaluate_standard(
    function: Formula, family: Family, *arrays: np.ndarray, order: int | None = None, dim: int = 1
) -> np.ndarray:
    """`function` at loc 0 and scale 1; for a multivariate family, on one of `dim` coordinates."""
    static = () if order is None else (order,)
    if not arrays:  # a summary of a family that has no shapes
        with own_settings():
            return np.array(compiled(function, family)(*static, 0.0, 1.0))
    whole = np.broadcast_arrays(*arrays)
    count = max(_LEAST_PADDED, whole[0].size)
    size = min(power_of_four(count), rows_at_once(count, 1))
    kernel = _AtStandard(function, family, dim, static)
    signature = Signature.on_default_device(kernel, [(size,)] * len(whole))
    return chunks.evaluate(signature, *map(np.ravel, whole)).reshape(whole[0].shape)


def evaluate_by_series(
    function: Formula, family: Family, first: np.ndarray, *shapes: np.ndarray
) -> np.ndarray:
    """`evaluate_standard`, for a matrix with a series in each row.

    Shapes that are one for each series are kept so, which saves their gamma functions.
    """
    if any(shape.shape[1] > 1 for shape in shapes):
        return evaluate_standard(function, family, first, *shapes)
    count, length = first.shape
    is_short = length <= _LONGEST_COARSE
    width = max(_LEAST_PADDED, power_of_four(length)) if is_short else padded_length(length)
    height = rows_at_once(count, _WORKING_COPIES * width)
    sizes = [(height, width), *[(height, 1)] * len(shapes)]
    columns = (np.broadcast_to(shape, (count, 1)) for shape in shapes)
    signature = Signature.on_default_device(_AtStandard(function, family), sizes)
    return chunks.evaluate(signature, first, *columns)
