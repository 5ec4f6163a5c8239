"""A fitted family's functions in float64, with NumPy in and out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from twint_jax.fitting._backend import own_settings
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle._charts import CHARTS
from twint_jax.stats._family import Family
from twint_jax.stats._functions import compiled

_LEAST_PADDED, _MOST_PADDED = 64, 2**16  # beyond the second, padding costs more than compiling


def law_of(family: str, params: Mapping[str, Any]) -> tuple[Family, list[Any]]:
    """The declaration and its positional parameters; the normal is a twin-t with df = inf."""
    if family == "normal":
        family, params = "twint", {"df": np.inf, **params}
    declaration = CHARTS[family].family
    return declaration, [params[name] for name in (*declaration.shape_names, "loc", "scale")]


def evaluate(
    generic: Callable[..., Any], family: str, params: Mapping[str, Any], *first: Any
) -> np.ndarray:
    """A function from `stats._univariate`, with `first` before the parameters."""
    declaration, arguments = law_of(family, params)
    with own_settings():
        return np.array(
            compiled(generic, declaration)(*(np.asarray(a, float) for a in (*first, *arguments)))
        )


def evaluate_standard(
    generic: Callable[..., Array], family: Family, *arrays: np.ndarray, order: int | None = None
) -> np.ndarray:
    """`generic` at loc 0 and scale 1, on arrays padded to a power of 4 to share compilations."""
    whole = np.broadcast_arrays(*arrays)
    size, padded_size = whole[0].size, _LEAST_PADDED
    while padded_size < size:
        padded_size *= 4
    padded_size = padded_size if padded_size <= _MOST_PADDED else size
    flat = [np.resize(array.astype(float), padded_size) for array in whole]
    static = () if order is None else (order,)
    with own_settings():
        values = compiled(generic, family)(*static, *flat, 0.0, 1.0)
    return np.array(values)[:size].reshape(whole[0].shape)


def probabilities(p: object) -> np.ndarray:
    """`p` as one probability or a vector of them."""
    levels = read("p", p).values.astype(float)
    if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"p must be a probability or a list of them, such as 0.01, not {levels}.")
    return levels


def at_probabilities(
    generic: Callable[..., Array], family: str, law: Mapping[str, np.ndarray], p: np.ndarray
) -> np.ndarray:
    """A quantile or a shortfall of each distribution in `law`; a vector `p` adds a last axis."""
    widened = {
        name: np.asarray(value)[..., None] if p.ndim else value for name, value in law.items()
    }
    declaration, (*shapes, loc, scale) = law_of(family, widened)
    # NumPy places it, since XLA would flush an answer in the very smallest units to zero.
    with np.errstate(over="ignore"):
        return np.asarray(loc + scale * evaluate_standard(generic, declaration, p, *shapes))
