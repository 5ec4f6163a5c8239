"""What stands between a public function and its formula: argument checks, and `jit`."""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import ParamSpec, SupportsIndex, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.special._arrays import as_array
from twint_jax.special._modes import Batched, keeping_batch_layout, keeping_traces, numpy_promotion
from twint_jax.stats._family import Elliptical, Family

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SampleShape: TypeAlias = int | Sequence[int] | None

_ELLIPTICAL_EVENT_RANKS = {"x": 1, "loc": 1, "scale_tril": 2}


def _integer(name: str, value: SupportsIndex, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (under jit, a static one), not {value!r}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def _sample_shape(shape: SampleShape) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(_integer("shape", size, least=0) for size in sizes)


def check_route(argument: str, value: object, named: str) -> str:
    """`value`, which must be "auto" or the one route that has a name."""
    if not isinstance(value, str) or value not in ("auto", named):
        raise ValueError(f'{argument} must be "auto" or "{named}", not {value!r}.')
    return value


def _usage(function: Callable[..., object]) -> str:
    """Such as `twint.logpdf(x, df, loc=0.0, scale=1.0)`."""
    parameters = inspect.signature(function).parameters.values()
    untyped = [parameter.replace(annotation=Parameter.empty) for parameter in parameters]
    family = function.__module__.rpartition(".")[2]
    return f"{family}.{function.__name__}{inspect.Signature(untyped)}"


def checked(function: Callable[Arguments, Array]) -> Callable[Arguments, Array]:
    """A public function whose body gets arrays that JAX can read, and valid options."""
    signature = inspect.signature(function)
    route = "rejection" if function.__name__ == "sample" else "betainc"
    option_readers: dict[str, Callable[..., object]] = {
        "method": functools.partial(check_route, "method", named=route),
        "shape": _sample_shape,
        "order": functools.partial(_integer, "order", least=0),
        "dim": functools.partial(_integer, "dim", least=1),
    }

    @functools.wraps(function)
    def with_checks(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Array:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{error}; call it as {_usage(function)}.") from None
        for name, value in bound.arguments.items():
            is_option = name in option_readers
            read = option_readers[name] if is_option else functools.partial(as_array, name)
            bound.arguments[name] = read(value)
        return function(*bound.args, **bound.kwargs)

    return with_checks


def _positional_names(generic: Callable[..., object], family: Family) -> list[str]:
    """The name of each argument that follows `family`, with any `*params` spelt out."""
    placing = ("loc", "scale_tril" if isinstance(family, Elliptical) else "scale")
    spelt_out = {"params": (*family.shape_names, *placing), "shapes": family.shape_names}
    _, *declared = inspect.signature(generic).parameters.values()
    positional = [p.name for p in declared if p.kind is not Parameter.KEYWORD_ONLY]
    return [part for name in positional for part in spelt_out.get(name, (name,))]


@functools.cache
def compiled(generic: Callable[..., Result], family: Family) -> Callable[..., Result]:
    """A function of `_univariate` or `_elliptical` for one family, under `jit`.

    Its keyword arguments are static, and so is the `order` of a moment.
    """
    declared = inspect.signature(generic).parameters.values()
    option_names = [p.name for p in declared if p.kind is Parameter.KEYWORD_ONLY]
    names = _positional_names(generic, family)
    static_count = names.count("order")
    event_ranks = _ELLIPTICAL_EVENT_RANKS if isinstance(family, Elliptical) else {}

    @numpy_promotion()
    def call(*args: Array, **options: object) -> Result:
        formula = functools.partial(generic, family, *args[:static_count], **options)
        inputs = [
            Batched(jnp.asarray(value), event_ranks.get(name, 0))
            for name, value in zip(names, args)
            if name not in ("key", "order")
        ]
        shape = options.get("shape")
        least_rank = len(shape) if isinstance(shape, tuple) else 0
        return keeping_batch_layout(formula, inputs, least_rank)(*args[static_count:])

    call.__name__ = f"{family.name}_{generic.__name__}"
    jitted = jax.jit(call, static_argnames=option_names, static_argnums=range(static_count))
    return keeping_traces(jitted)
