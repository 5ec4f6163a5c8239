"""A fitted family's functions in float64, with NumPy in and out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.fitting.execution.shapes import padded_length, power_of_four, rows_at_once
from twint_jax.mle.families import FAMILIES, is_built_in
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate
from twint_jax.stats._family import Elliptical, Family, Univariate
from twint_jax.stats._formulas import marginal
from twint_jax.stats._functions import compiled

Law: TypeAlias = Mapping[str, np.ndarray]  # a distribution's arguments, by name

_LEAST_PADDED = 64
_MOST_PADDED = 2**16  # numbers in a CPU's chunk
_BLOCK = 2**14  # the same, for the evaluation of many series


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
    size = rows_at_once(count, 1, on_cpu=min(power_of_four(count), _MOST_PADDED))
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
    width = max(_LEAST_PADDED, power_of_four(length)) if length <= _BLOCK else padded_length(length)
    height = rows_at_once(count, width, on_cpu=max(1, _BLOCK // width))
    sizes = [(height, width), *[(height, 1)] * len(shapes)]
    columns = (np.broadcast_to(shape, (count, 1)) for shape in shapes)
    signature = Signature.on_default_device(_AtStandard(function, family), sizes)
    return chunks.evaluate(signature, first, *columns)


def at_values(function: Formula, family: str, law: Law, y: np.ndarray) -> np.ndarray:
    """A function of y that has no units, such as a tail, under each distribution in `law`."""
    declaration = FAMILIES[family].declaration
    with np.errstate(all="ignore"):
        x = (y - law["loc"]) / law["scale"]
    return evaluate_standard(
        function, declaration, x, *(law[name] for name in declaration.shape_names)
    )


def at_probabilities(
    function: Formula, family: str, law: Law, p: np.ndarray, dim: int = 1
) -> np.ndarray:
    """A quantile or a shortfall of each distribution in `law`; a vector `p` adds a last axis."""
    declaration = FAMILIES[family].declaration
    widened = {name: value[..., None] if p.ndim else value for name, value in law.items()}
    shapes = [widened[name] for name in declaration.shape_names]
    is_symmetric = isinstance(declaration, Univariate) and declaration.is_symmetric
    if function is _univariate.isf and is_symmetric:  # which spares a program
        standard = -evaluate_standard(_univariate.ppf, declaration, p, *shapes, dim=dim)
    else:
        standard = evaluate_standard(function, declaration, p, *shapes, dim=dim)
    # NumPy places it, since XLA would flush an answer in the very smallest units to zero.
    with np.errstate(over="ignore"):
        scale = widened["scale"]
        return np.asarray(widened["loc"] + scale * np.where(scale == 0, 0, standard))
