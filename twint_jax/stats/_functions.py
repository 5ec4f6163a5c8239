"""Turns a declaration into a module's public functions: named arguments, checks and `jit`."""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import as_array
from twint_jax.special._modes import Batched, keeping_batch_layout, numpy_promotion
from twint_jax.stats import _elliptical, _univariate
from twint_jax.stats._family import Family, Univariate

Result = TypeVar("Result")

# Annotating a module's `__getattr__` with this tells type checkers of what `publish` defines.
Published = Callable[[str], Callable[..., Array]]

UNIVARIATE = (
    *("logpdf", "pdf", "logcdf", "cdf", "logsf", "sf", "ppf", "isf", "expected_shortfall"),
    *("mean", "var", "std", "skewness", "kurtosis", "mode", "median", "entropy", "moment"),
    "sample",
)
ELLIPTICAL = (
    *("logpdf", "pdf", "mean", "cov", "entropy", "sample"),
    *("radial_cdf", "radial_sf", "radial_ppf"),
)


def _integer(name: str, value: Any, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (under jit, a static one), not {value!r}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def check_route(argument: str, value: Any, named: str) -> str:
    if not isinstance(value, str) or value not in ("auto", named):
        raise ValueError(f'{argument} must be "auto" or "{named}", not {value!r}.')
    return value


def _static(function: str, name: str, value: Any) -> Any:
    if name == "method":
        return check_route(name, value, "rejection" if function == "sample" else "betainc")
    if name == "shape":
        sizes = value if isinstance(value, tuple | list) else (value,)
        return None if value is None else tuple(_integer("shape", size, 0) for size in sizes)
    return _integer(name, value, 1 if name == "dim" else 0)


def _batched_inputs(
    generic: Callable[..., object], family: Family, args: Sequence[Array]
) -> list[Batched]:
    """The arguments that broadcast against each other."""
    event_ranks = {} if isinstance(family, Univariate) else {"x": 1, "loc": 1, "scale_tril": 2}
    named = zip(_signature(generic, family).parameters, args)
    return [
        Batched(jnp.asarray(value), event_ranks.get(name, 0))
        for name, value in named
        if name not in ("key", "order")
    ]


@functools.cache
def compiled(generic: Callable[..., Result], family: Family) -> Callable[..., Result]:
    """`generic` for one family under `jit`, with its options static."""
    declared = inspect.signature(generic).parameters
    option_names = [name for name, p in declared.items() if p.kind is Parameter.KEYWORD_ONLY]
    static_count = 1 if "order" in declared else 0

    @numpy_promotion()
    def call(*args: Array, **options: Any) -> Result:
        formula = functools.partial(generic, family, *args[:static_count], **options)
        inputs = _batched_inputs(generic, family, args)
        least_rank = len(options.get("shape") or ())
        return keeping_batch_layout(formula, inputs, least_rank)(*args[static_count:])

    call.__name__ = f"{family.name}_{generic.__name__}"
    return jax.jit(call, static_argnames=option_names, static_argnums=range(static_count))


def _signature(generic: Callable[..., object], family: Family) -> inspect.Signature:
    def named(name: str, default: Any = Parameter.empty) -> Parameter:
        return Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=default)

    placing = [named("loc", 0.0), named("scale", 1.0)]
    if not isinstance(family, Univariate):
        placing = [named("loc"), named("scale_tril")]
    shapes = [named(name) for name in family.shape_names]
    expansions = {"family": [], "params": shapes + placing, "shapes": shapes}
    parameters = []
    for name, parameter in inspect.signature(generic).parameters.items():
        if name == "method":
            parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=parameter.default))
        else:
            parameters += (
                expansions[name] if name in expansions else [named(name, parameter.default)]
            )
    return inspect.Signature(parameters)


def _public(generic: Callable[..., Array], family: Family, module: str) -> Callable[..., Array]:
    signature, title = _signature(generic, family), generic.__name__

    def function(*args: Any, **kwargs: Any) -> Array:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{error}; call it as {family.name}.{title}{signature}.") from None
        bound.apply_defaults()
        positional, options = [], {}
        for name, value in bound.arguments.items():
            if name in ("method", "shape", "dim"):
                options[name] = _static(title, name, value)
            else:
                positional.append(
                    _static(title, name, value) if name == "order" else as_array(name, value)
                )
        return compiled(generic, family)(*positional, **options)

    function.__name__ = function.__qualname__ = title
    function.__doc__, function.__module__ = generic.__doc__, module
    function.__signature__ = signature  # type: ignore[attr-defined]
    return function


def publish(family: Family, namespace: dict[str, Any]) -> list[str]:
    """Define the family's functions in its module's namespace, and return their names."""
    univariate = isinstance(family, Univariate)
    source, names = (_univariate, UNIVARIATE) if univariate else (_elliptical, ELLIPTICAL)
    for name in names:
        namespace[name] = _public(getattr(source, name), family, namespace["__name__"])
    return list(names)
