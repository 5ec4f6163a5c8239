"""A fitted distribution's functions, at its own location and scale."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from twint_jax.fitting.execution.family_functions import evaluate_standard
from twint_jax.mle.families import FAMILIES
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate
from twint_jax.stats._family import Univariate

Law: TypeAlias = Mapping[str, np.ndarray]  # a distribution's arguments, by name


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
