"""The first checks on a user's function, the number of its parameters, and their bounds."""

from collections.abc import Mapping

import numpy as np

from twint_jax.fitting.inputs.tables import read
from twint_jax.mle._arguments import check_names

MAX_PARAMETERS = 100


def check_size(what: str, size: int) -> None:
    if not 1 <= size <= MAX_PARAMETERS:
        raise ValueError(
            f"{what} has {size:,} values, and the limit is 1 to {MAX_PARAMETERS}; fit a smaller "
            "model, or write the loop with optax."
        )


def check_callable(what: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, not {type(function).__name__}.")


def bounds_of_elements(
    what: str, pair: object, shape: tuple[int, ...]
) -> tuple[tuple[float, float], ...]:
    """Each element's bounds. An end of `pair` is None, one number, or one for each element."""
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{what} must be (low, high), such as (0, inf), not {pair!r:.60}.")
    ends = []
    for end, unbounded in zip(pair, (-np.inf, np.inf)):
        values = read(what, unbounded if end is None else end).values.astype(float)
        if values.shape not in ((), shape):
            many = f", or {shape[0]} of them" if shape else ""
            raise ValueError(f"An end of {what} has shape {values.shape}; give one number{many}.")
        ends.append(np.broadcast_to(values, shape).ravel())
    low, high = ends
    if not np.all(low < high):
        raise ValueError(
            f"{what} must have each low end below its high one, with inf for no bound, but has "
            f"{low} and {high}; to hold a value, use fixed=."
        )
    return tuple(zip(low.tolist(), high.tolist()))


def bounds_by_name(
    bounds: object, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[tuple[float, float], ...]]:
    """The bounds of each element of each parameter, from a dict that may leave some out."""
    given = check_names("bounds", bounds, list(shapes))
    return {
        name: bounds_of_elements(f"bounds[{name!r}]", given.get(name, (None, None)), shape)
        for name, shape in shapes.items()
    }
