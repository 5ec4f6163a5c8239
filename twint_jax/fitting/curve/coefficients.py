"""A curve's coefficients: their names, from its signature, and their starts and bounds."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.inputs.functions import bounds_by_name, bounds_of_elements, check_size
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.tables import Tabular, read_labelled_rows
from twint_jax.fitting.inputs.values import gather_coefficients, read_value
from twint_jax.mle._arguments import check_names
from twint_jax.mle.models.curve.model import CurveModel

ABOUT_VECTORS = (
    "Each argument of f after x is one number. For a vector of coefficients, write f(x, *w), use "
    "jnp.array(w) in it, and give p0 as one flat list."
)

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class _Arguments(NamedTuple):
    """The arguments that a function takes after x."""

    names: list[str]
    defaults: dict[str, object]
    rest: str | None  # the name of its *args


def _arguments(function: Callable[..., object]) -> _Arguments:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in callables have no signature
        return _Arguments([], defaults={}, rest="p")
    named = [argument for argument in parameters if argument.kind in _POSITIONAL][1:]
    rest = [
        argument.name
        for argument in parameters
        if argument.kind is inspect.Parameter.VAR_POSITIONAL
    ]
    return _Arguments(
        names=[argument.name for argument in named],
        defaults={
            argument.name: argument.default
            for argument in named
            if argument.default is not argument.empty
        },
        rest=rest[0] if rest else None,
    )


def _is_number(default: object) -> bool:
    is_scalar_array = isinstance(default, np.ndarray | jax.Array) and default.ndim == 0
    return is_scalar_array or (isinstance(default, numbers.Real) and not isinstance(default, bool))


def _count_by_defaults(arguments: _Arguments, p0: Mapping[object, object] | None) -> int:
    """The arguments up to the first that is an option, as its default shows by being no number."""

    def is_coefficient(name: str) -> bool:
        default = arguments.defaults.get(name, 1.0)
        return _is_number(default) or (default is None if p0 is None else name in p0)

    return len(list(itertools.takewhile(is_coefficient, arguments.names)))


def with_a_row_for_each_group(
    function: Callable[..., object], p0: Tabular | None
) -> Tabular | None:
    """`p0` as a frame, if it is a dict that has a whole start under each group's label."""
    if not isinstance(p0, Mapping) or not p0.keys().isdisjoint(_arguments(function).names):
        return p0
    import pandas as pd

    if not all(map(pd.api.types.is_list_like, p0.values())):
        return p0
    return pd.DataFrame([pd.Series(start) for start in p0.values()], pd.Index(list(p0)))


def coefficient_names(function: Callable[..., object], p0: object) -> list[str]:
    """An argument stays at its default only if a vector `p0` stops short of it."""
    arguments = _arguments(function)
    names, defaults, rest = arguments
    required = len(names) - len(defaults)
    if p0 is None and not names:
        raise ValueError("f names no coefficients after x, so their number is unknown; give p0.")
    if p0 is None:
        count = _count_by_defaults(arguments, None)
    elif isinstance(p0, Mapping):
        if rest is None:
            check_names("p0", p0, names)
        count = max(len(p0), _count_by_defaults(arguments, p0))
    else:
        if isinstance(p0, list | tuple) and len({np.ndim(start) > 0 for start in p0}) > 1:
            raise TypeError(f"p0 mixes numbers and vectors. {ABOUT_VECTORS}")
        (*_, count) = np.atleast_1d(read_labelled_rows("p0", p0).values).shape
    if count < required or (count > len(names) and rest is None):
        raise ValueError(
            f"p0 has length {count}, but f takes {len(names)} coefficients after x "
            f"({', '.join(names)}); give one start for each, or a row of them for each curve."
            + (f" {ABOUT_VECTORS}" if count > len(names) else "")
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


def default_start(bounds: tuple[tuple[float, float], ...]) -> np.ndarray:
    """SciPy's: 1; or the middle of two bounds; or 1 inside a single one."""

    def start(low: float, high: float) -> float:
        if np.isfinite(low):
            return (low + high) / 2 if np.isfinite(high) else low + 1
        return high - 1 if np.isfinite(high) else 1.0

    return np.array([start(*pair) for pair in bounds])


def _usable_defaults(
    function: Callable[..., object], names: list[str], bounds: tuple[tuple[float, float], ...]
) -> dict[str, float]:
    """The function's own defaults, where they are finite and within the bounds."""
    defaults = _arguments(function).defaults
    usable = {}
    for name, (low, high) in zip(names, bounds):
        value = float(defaults[name]) if _is_number(defaults.get(name)) else np.nan  # type: ignore[arg-type]
        if np.isfinite(value) and low <= value <= high:
            usable[name] = value
    return usable


def read_start(
    function: Callable[..., object], p0: object, model: CurveModel, seen: Observations, held: object
) -> np.ndarray:
    """`p0` in the order of the curves and their coefficients, once it is seen to be in bounds."""
    parameter = model.layout["coef"]
    names = list(seen.labels.names_of_elements(parameter))  # type: ignore[arg-type]
    defaults = _usable_defaults(function, names, model.bounds)
    if p0 is None:
        return np.array(list(map(defaults.get, names, default_start(model.bounds))))
    if isinstance(p0, Mapping):
        by_name = {"coef": defaults | check_names("p0", p0, names)}
        p0 = gather_coefficients("p0", by_name, model.layout, seen.labels)["coef"]
    start = np.atleast_1d(read_value(seen.labels, "p0", parameter, p0))
    batch = seen.batch_with_parts(seen.data.y.shape[:-1])
    given_for = start.shape[:-1]
    fits_batch = len(given_for) == len(batch) and all(n in (1, m) for n, m in zip(given_for, batch))
    if given_for and not (given_for == batch or (seen.parts is not None and fits_batch)):
        raise ValueError(
            f"p0 has shape {start.shape}; give {model.size} values, or a row of them for each "
            f"curve, {(*batch, model.size)}. {ABOUT_VECTORS}"
        )
    is_free = True if held is None else np.isnan(read_value(seen.labels, "fixed", parameter, held))
    is_lacking = np.isnan(start) & is_free
    if start.ndim == 1 and is_lacking.any():
        raise ValueError("p0 lacks a value, or holds NaN; give a start for every free coefficient.")
    if not np.all(parameter.contains(start) | np.isnan(start)):
        raise ValueError("p0 is outside the bounds; move it inside, or widen them.")
    return start
