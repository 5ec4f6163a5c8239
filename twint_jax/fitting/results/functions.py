"""A fitted family's functions in float64, with NumPy in and out."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle.families import FAMILIES
from twint_jax.stats._family import Family, Formula
from twint_jax.stats._functions import compiled

Law: TypeAlias = Mapping[str, np.ndarray]  # a distribution's arguments, by name

STANDARD_NORMAL: Law = {"loc": np.zeros(()), "scale": np.ones(())}

_LEAST_PADDED = 64
_MOST_PADDED = 2**16  # beyond this, padding costs more than compiling


def evaluate(function: Formula, family: str, law: Law, *first: np.ndarray) -> np.ndarray:
    """A function from `stats._univariate`, with `first` before the parameters."""
    declaration = FAMILIES[family].declaration
    parameters = [law[name] for name in (*declaration.shape_names, "loc", "scale")]
    arguments = [np.asarray(argument, float) for argument in (*first, *parameters)]
    with own_settings():
        return np.array(compiled(function, declaration)(*arguments))


def evaluate_standard(
    function: Formula, family: Family, *arrays: np.ndarray, order: int | None = None
) -> np.ndarray:
    """`function` at loc 0 and scale 1, on arrays padded to a power of 4 to share compilations."""
    whole = np.broadcast_arrays(*arrays)
    size = whole[0].size
    padded_size = _LEAST_PADDED
    while padded_size < size:
        padded_size *= 4
    padded_size = padded_size if padded_size <= _MOST_PADDED else size
    flat = [np.resize(array.astype(float), padded_size) for array in whole]
    static = () if order is None else (order,)
    with own_settings():
        values = compiled(function, family)(*static, *flat, 0.0, 1.0)
    return np.array(values)[:size].reshape(whole[0].shape)


def probabilities(p: object) -> np.ndarray:
    """`p` as one probability or a vector of them."""
    levels = read("p", p).values.astype(float)
    if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"p must be a probability or a list of them, such as 0.01, not {levels}.")
    return levels


def at_probabilities(function: Formula, family: str, law: Law, p: np.ndarray) -> np.ndarray:
    """A quantile or a shortfall of each distribution in `law`; a vector `p` adds a last axis."""
    declaration = FAMILIES[family].declaration
    widened = {name: value[..., None] if p.ndim else value for name, value in law.items()}
    shapes = [widened[name] for name in declaration.shape_names]
    standard = evaluate_standard(function, declaration, p, *shapes)
    # NumPy places it, since XLA would flush an answer in the very smallest units to zero.
    with np.errstate(over="ignore"):
        return np.asarray(widened["loc"] + widened["scale"] * standard)
