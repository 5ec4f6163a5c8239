"""The checks on arguments that `fit`, `regress` and `mle.estimate` share."""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from types import ModuleType
from typing import Literal, TypeVar

import numpy as np
from jax import Array

from twint_jax.mle._solve import Settings
from twint_jax.mle.core.parameters import SCALE, Parameter
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.abilities import DefersCovariance
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.optimize import user_optimizer
from twint_jax.stats._family import Elliptical

Read = TypeVar("Read", bound=Array | np.ndarray)
Name = TypeVar("Name", bound=Hashable)

Argument = Literal["fixed", "start"]

SCALE_BY_ROW = " For a known error on each row, pass sigma= to fit or regress."


def check_family(family: object) -> str:
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family={family!r} is unknown; choose one of {', '.join(FAMILIES)}.")
    return family


def is_multivariate(family: object) -> bool:
    return isinstance(FAMILIES[check_family(family)].declaration, Elliptical)


def needing_hessian(model: Model, what: str, cure: str) -> Model:
    """The model in a form that has a Hessian, which `what` cannot do without."""
    if not isinstance(model, DefersCovariance):
        return model
    usable = model.with_hessian()
    if usable is None:
        size = model.layout.size
        raise ValueError(
            f"{what} needs a matrix of {size:,} x {size:,} for the parameters, which is formed "
            f"only up to {model.most_coordinates_with_hessian} coordinates; {cure}."
        )
    return usable


def univariate_name(family: object, known: Collection[str]) -> str:
    """The name of a family that is given by its name or its module, and must be among these."""
    name = family.__name__.rpartition(".")[2] if isinstance(family, ModuleType) else family
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"family={family!r} is not a univariate family; choose one of {', '.join(known)}."
        )
    return name


def check_count(argument: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_settings(
    model: Model,
    optimizer: object,
    cov_type: object,
    dtype: np.dtype,
    cov_types: Sequence[str] = ("observed", "sandwich"),
) -> Settings:
    if not isinstance(cov_type, str) or cov_type not in cov_types:
        choices = " or ".join(f'"{name}"' for name in cov_types)
        raise ValueError(f"cov_type must be {choices}, not {cov_type!r}.")
    if cov_type != "observed":
        needing_hessian(model, f'cov_type="{cov_type}"', "leave it out, or keep fewer columns")
    return Settings(
        cov_type=cov_type, optimizer=user_optimizer.prepare(optimizer, model.layout.size, dtype)
    )


def with_weight_type(settings: Settings, model: Model, weight_type: object) -> Settings:
    """The curvature gives no errors under sampling weights, so they call for the sandwich."""
    if not isinstance(weight_type, str) or weight_type not in ("counts", "sampling"):
        raise ValueError(f'weight_type must be "counts" or "sampling", not {weight_type!r}.')
    if weight_type == "counts":
        return settings
    has_hessian = not isinstance(model, DefersCovariance) or model.with_hessian() is not None
    is_replaced = settings.cov_type == "observed" and has_hessian
    cov_type = "sandwich" if is_replaced else settings.cov_type
    return dataclasses.replace(settings, cov_type=cov_type, is_sampled=True)


def check_names(argument: str, values: object, known: Collection[Name]) -> dict[Name, object]:
    """`values`, which must be None or a dict with only these keys."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise TypeError(f'{argument} must be a dict such as {{"scale": 1.0}}, not {values!r}.')
    for name in values:
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which this model does not have; "
                f"its parameters are {', '.join(map(str, known))}."
            )
    return dict(values)


def _check_shape(
    what: str, parameter: Parameter, shape: tuple[int, ...], batch: tuple[int, ...]
) -> None:
    whole = batch + parameter.shape
    broadcasts = len(shape) <= len(whole) and all(
        size in (1, wanted) for size, wanted in zip(shape[::-1], whole[::-1])
    )
    if not (broadcasts and parameter.fits_shape(shape)):
        kind = "a matrix" if len(parameter.shape) == 2 else "one value"
        hint = SCALE_BY_ROW if parameter == SCALE else ""
        raise ValueError(
            f"{what} has shape {shape}; give {kind} of shape {parameter.shape}, "
            f"or one for each series, {whole}.{hint}"
        )


def _check_domain(what: str, parameter: Parameter, value: np.ndarray, may_be_nan: bool) -> None:
    allowed = parameter.contains(value) | (np.isnan(value) & may_be_nan)
    if not np.all(allowed):
        offender = np.broadcast_to(value, allowed.shape)[~allowed].flat[0]
        raise ValueError(f"{what} must be {parameter.describe()}, but holds {offender}.")


def check_values(
    argument: Argument,
    values: object,
    model: Model,
    batch: tuple[int, ...],
    read: Callable[[str, Parameter, object], Read],
) -> dict[str, Read]:
    """`fixed` or `start`, each value through `read(what to call it, parameter, value)`.

    NaN leaves a start, or one coefficient, unset. The values of a JAX array are not checked, since
    they may not be known yet.
    """
    arrays = {}
    for name, value in check_names(argument, values, model.layout.names).items():
        what = f"{argument}[{name!r}]"
        parameter = model.layout[name]
        array = read(what, parameter, value)
        _check_shape(what, parameter, array.shape, batch)
        if isinstance(array, np.ndarray):
            _check_domain(what, parameter, array, argument == "start" or parameter.is_held_in_part)
        arrays[name] = array

    inconsistency = model.inconsistency(arrays) if argument == "fixed" else ""
    if inconsistency:
        raise ValueError(f"fixed {inconsistency}.")
    return arrays
