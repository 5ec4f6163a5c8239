"""A curve's coefficients: their names, from its signature, and their starts and bounds."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.inputs.functions import check_size
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.tables import read
from twint_jax.fitting.inputs.values import gather_coefficients, read_value
from twint_jax.mle._arguments import check_names
from twint_jax.mle.models.curve import CurveModel

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class _Arguments(NamedTuple):
    """Those that a function takes after x."""

    names: list[str]
    required: int
    rest: str | None  # the name of its *args


def _arguments(function: Callable[..., object]) -> _Arguments:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in callables have no signature
        return _Arguments([], required=0, rest="p")
    named = [own for own in parameters if own.kind in _POSITIONAL][1:]
    rest = [own.name for own in parameters if own.kind is inspect.Parameter.VAR_POSITIONAL]
    return _Arguments(
        names=[own.name for own in named],
        required=sum(own.default is own.empty for own in named),
        rest=rest[0] if rest else None,
    )


def coefficient_names(function: Callable[..., object], p0: object) -> list[str]:
    """As many as `p0` has. An argument with a default is left at it, if `p0` stops short."""
    names, required, rest = _arguments(function)
    if p0 is None and not names:
        raise ValueError("f names no coefficients after x, so their number is unknown; give p0.")
    if p0 is None:
        count = len(names)
    elif isinstance(p0, Mapping):
        count = max(len(p0), required)
    else:
        (*_, count) = np.atleast_1d(read("p0", p0).values).shape
    if count < required or (count > len(names) and rest is None):
        raise ValueError(
            f"p0 has length {count}, but f takes {len(names)} coefficients after x "
            f"({', '.join(names)}); give one start for each, or a row of them for each curve."
        )
    check_size("p0", count)
    return names[:count] + [f"{rest}[{k}]" for k in range(count - len(names))]


def read_bounds(bounds: object, names: list[str]) -> tuple[tuple[float, float], ...]:
    """SciPy's (lower, upper) or `Bounds`, or a dict of (low, high) by name."""
    if bounds is None:
        bounds = (-np.inf, np.inf)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = tuple(np.squeeze(end) for end in (bounds.lb, bounds.ub))
    elif isinstance(bounds, Mapping):
        by_name = bounds_by_name(bounds, dict.fromkeys(names, ()))
        return tuple(pair for name in names for pair in by_name[name])
    return bounds_of_elements("bounds", bounds, (len(names),))


def bounds_of_elements(
    what: str, pair: object, shape: tuple[int, ...]
) -> tuple[tuple[float, float], ...]:
    """From (low, high), each of which is None, one number, or one for each element."""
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
    """Those of each element of each parameter, from a dict that may leave some out."""
    given = check_names("bounds", bounds, list(shapes))
    return {
        name: bounds_of_elements(f"bounds[{name!r}]", given.get(name, (None, None)), shape)
        for name, shape in shapes.items()
    }


def default_start(bounds: tuple[tuple[float, float], ...]) -> np.ndarray:
    """SciPy's: 1; or the middle of two bounds; or 1 inside a single one."""

    def start(low: float, high: float) -> float:
        if np.isfinite(low):
            return (low + high) / 2 if np.isfinite(high) else low + 1
        return high - 1 if np.isfinite(high) else 1.0

    return np.array([start(*pair) for pair in bounds])


def read_start(p0: object, model: CurveModel, seen: Observations, held: object) -> np.ndarray:
    """`p0` in the order of the curves and their coefficients, once it is seen to be in bounds."""
    if p0 is None:
        return default_start(model.bounds)
    parameter = model.layout["coef"]
    if isinstance(p0, Mapping):
        names = list(seen.labels.of_elements(parameter))  # type: ignore[arg-type]
        by_name = {"coef": check_names("p0", p0, names)}
        p0 = gather_coefficients("p0", by_name, model.layout, seen.labels)["coef"]
    start = np.atleast_1d(read_value(seen.labels, "p0", parameter, p0))
    batch = seen.data.y.shape[:-1]
    if start.shape[:-1] not in ((), batch):
        raise ValueError(
            f"p0 has shape {start.shape}; give {model.size} values, or a row of them for each "
            f"curve, {(*batch, model.size)}."
        )
    is_free = True if held is None else np.isnan(read_value(seen.labels, "fixed", parameter, held))
    is_lacking = np.isnan(start) & is_free
    if start.ndim == 1 and is_lacking.any():
        raise ValueError("p0 lacks a value, or holds NaN; give a start for every free coefficient.")
    if not np.all(parameter.contains(start) | np.isnan(start)):
        raise ValueError("p0 is outside the bounds; move it inside, or widen them.")
    return start
