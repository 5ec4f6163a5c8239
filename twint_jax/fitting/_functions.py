"""A fitted family's functions in float64, with NumPy in and out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from twint_jax.fitting._backend import own_settings
from twint_jax.mle._charts import CHARTS
from twint_jax.stats._family import Family
from twint_jax.stats._functions import compiled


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
