"""A fitted family's functions in float64, with NumPy in and out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
from jax.sharding import make_single_device_sharding

from twint_jax.fitting.execution import compilation
from twint_jax.fitting.execution.environment import FLOAT64, default_device, own_settings
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle.families import FAMILIES, is_built_in
from twint_jax.stats._family import Elliptical, Family, Formula
from twint_jax.stats._formulas import marginal
from twint_jax.stats._functions import compiled

Law: TypeAlias = Mapping[str, np.ndarray]  # a distribution's arguments, by name

STANDARD_NORMAL: Law = {"loc": np.zeros(()), "scale": np.ones(())}

_LEAST_PADDED = 64
_MOST_PADDED = 2**16  # beyond this, padding costs more than compiling
_BLOCK = 2**14  # numbers, for the evaluation of many series
_PROGRAMS_KEPT = 128


def evaluate(function: Formula, family: str, law: Law, *first: np.ndarray) -> np.ndarray:
    """A function from `stats._univariate`, with `first` before the parameters."""
    declaration = FAMILIES[family].declaration
    parameters = [law[name] for name in (*declaration.shape_names, "loc", "scale")]
    arguments = [np.asarray(argument, float) for argument in (*first, *parameters)]
    with own_settings():
        return np.array(compiled(function, declaration)(*arguments))


@functools.lru_cache(_PROGRAMS_KEPT)
def _standard_program(
    function: Formula,
    family: Family,
    dim: int,
    order: int | None,
    shapes: tuple[tuple[int, ...], ...],
) -> Callable[..., jax.Array]:
    """For arguments of these shapes."""
    declaration = marginal.declare(family, dim) if isinstance(family, Elliptical) else family
    static = () if order is None else (order,)
    device = default_device()
    sharding = make_single_device_sharding(device)
    arguments = [jax.ShapeDtypeStruct(shape, FLOAT64, sharding=sharding) for shape in shapes]

    def at_standard(*vectors: jax.Array) -> jax.Array:
        return function(declaration, *static, *vectors, 0.0, 1.0)

    def build() -> jax.stages.Compiled:
        return jax.jit(at_standard).lower(*arguments).compile()

    description = f"{function.__name__} {family.name} {dim} {order}"
    kept_as = description if is_built_in(family) else None
    return compilation.compiled(build, kept_as, arguments, device)


def evaluate_standard(
    function: Formula, family: Family, *arrays: np.ndarray, order: int | None = None, dim: int = 1
) -> np.ndarray:
    """`function` at loc 0 and scale 1, on arrays padded to a power of 4 to share compilations.

    For a multivariate family it is that of one of `dim` coordinates.
    """
    if not arrays:  # a summary of a family that has no shapes
        static = () if order is None else (order,)
        with own_settings():
            return np.array(compiled(function, family)(*static, 0.0, 1.0))
    whole = np.broadcast_arrays(*arrays)
    size = whole[0].size
    padded_size = _LEAST_PADDED
    while padded_size < size:
        padded_size *= 4
    padded_size = padded_size if padded_size <= _MOST_PADDED else size
    flat = [np.resize(array.astype(float), padded_size) for array in whole]
    with own_settings():
        program = _standard_program(function, family, dim, order, ((padded_size,),) * len(flat))
        values = program(*flat)
    return np.array(values)[:size].reshape(whole[0].shape)


def evaluate_by_series(
    function: Formula, family: Family, first: np.ndarray, *shapes: np.ndarray
) -> np.ndarray:
    """`evaluate_standard`, for a matrix with a series in each row.

    Shapes that are one for each series are kept so, which saves their gamma functions.
    """
    if any(shape.shape[1] > 1 for shape in shapes):
        return evaluate_standard(function, family, first, *shapes)
    count, length = first.shape
    width = min(max(_LEAST_PADDED, 4 ** math.ceil(math.log(length, 4))), _BLOCK)
    height = _BLOCK // width
    padded = np.pad(first, ((0, -count % height), (0, -length % width)), mode="edge")
    columns = [np.resize(shape.astype(float), (len(padded), 1)) for shape in shapes]
    values = np.empty(padded.shape)
    with own_settings():
        sizes = ((height, width), *[(height, 1)] * len(shapes))
        program = _standard_program(function, family, 1, None, sizes)
        for top, left in itertools.product(*map(range, (0, 0), padded.shape, (height, width))):
            rows = slice(top, top + height)
            block = (rows, slice(left, left + width))
            values[block] = program(padded[block], *(column[rows] for column in columns))
    return values[:count, :length]


def probabilities(p: object) -> np.ndarray:
    """`p` as one probability or a vector of them."""
    levels = read("p", p).values.astype(float)
    if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"p must be a probability or a list of them, such as 0.01, not {levels}.")
    return levels


def at_probabilities(
    function: Formula, family: str, law: Law, p: np.ndarray, dim: int = 1
) -> np.ndarray:
    """A quantile or a shortfall of each distribution in `law`; a vector `p` adds a last axis."""
    declaration = FAMILIES[family].declaration
    widened = {name: value[..., None] if p.ndim else value for name, value in law.items()}
    shapes = [widened[name] for name in declaration.shape_names]
    standard = evaluate_standard(function, declaration, p, *shapes, dim=dim)
    # NumPy places it, since XLA would flush an answer in the very smallest units to zero.
    with np.errstate(over="ignore"):
        scale = widened["scale"]
        return np.asarray(widened["loc"] + scale * np.where(scale == 0, 0, standard))


def fits_float32(law: Law) -> bool:
    """Whether float32 has room for each distribution, and rounds its loc by under 1% of a scale."""
    scale = law["scale"] if "scale" in law else np.diagonal(law["scale_tril"], 0, -2, -1)
    single = np.finfo(np.float32)
    # The margin is for what is computed from a scale: a fraction of it, or a far quantile.
    out_of_range = (scale < 1e3 * float(single.tiny)) | (scale > 1e-3 * float(single.max))
    size = np.abs(law["loc"])
    blurred = (size * float(single.eps) > 0.01 * scale) | (size > float(single.max))
    return not np.any(out_of_range | blurred)
