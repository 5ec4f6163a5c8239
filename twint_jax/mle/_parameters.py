"""Between named parameters and the flat vectors that an estimation works on."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from twint_jax.mle._charts import CHARTS
from twint_jax.mle._problem import MAX_DIMENSION, Model


def declare_model(family: Any, optimizer: Any, cov_type: Any) -> Model:
    """A model from the arguments that every entry point shares, once they are checked."""
    if not isinstance(family, str) or family not in CHARTS:
        raise ValueError(f"family={family!r} is unknown; choose one of {', '.join(CHARTS)}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}."
        )
    if cov_type not in ("observed", "sandwich"):
        raise ValueError(f'cov_type must be "observed" or "sandwich", not {cov_type!r}.')
    return Model(family, sandwich=cov_type == "sandwich", optimizer=optimizer)


def for_data(model: Model, shape: tuple[int, ...]) -> Model:
    """The model with the dimension of data of this shape."""
    if len(shape) < 1 + model.multivariate:
        wanted = "(..., n, d)" if model.multivariate else "(..., n)"
        raise ValueError(f"data has shape {shape}, but family={model.family!r} needs {wanted}.")
    if not model.multivariate:
        return model
    if not 1 <= shape[-1] <= MAX_DIMENSION:
        raise ValueError(
            f"data has {shape[-1]} coordinates, and the limit is 1 to {MAX_DIMENSION}. "
            "Multivariate data is (..., n, d): transpose it if observations run along the last "
            "axis, or keep fewer columns."
        )
    return dataclasses.replace(model, dim=shape[-1])


def holding(model: Model, names: Collection[str]) -> Model:
    """The model in the coordinates that let these parameters be held."""
    off_mode = CHARTS[model.family].borrows_limit and not model.coefficients
    return dataclasses.replace(
        model,
        scale_anchored=model.scale_anchored or "scale" in names or "scale_tril" in names,
        loc_anchored=model.loc_anchored or (off_mode and "loc" in names),
    )


def event_shape(model: Model, name: str) -> tuple[int, ...]:
    """The shape of one series' value of a parameter."""
    if name == "scale_tril":
        return model.dim, model.dim
    vector = name in ("coef", "dispersion_coef") or (name == "loc" and model.multivariate)
    return (model.blocks[name],) if vector else ()


def check_names(argument: str, values: Any, known: Collection[Any]) -> Mapping[str, Any]:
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
    return values


def in_domain(model: Model, name: str, value: Any) -> tuple[Any, str]:
    """Which elements of a parameter are allowed, and that rule in words."""
    for shape in model.declaration.shapes:
        if shape.name == name:
            return shape.contains(value), shape.describe()
    finite = abs(value) < math.inf
    if name == "scale_tril":
        above = np.triu(np.ones((model.dim,) * 2, bool), 1).reshape(
            (1,) * (value.ndim - 2) + value.shape[-2:]
        )
        diagonal = np.eye(model.dim, dtype=bool).reshape(above.shape)
        good = finite & (~above | (value == 0)) & (~diagonal | (value > 0))
        return good, "lower triangular with a positive diagonal"
    return (
        (finite & (value > 0), "positive and finite")
        if name in ("scale", "df")
        else (finite, "finite")
    )


def flatten(
    argument: str, model: Model, values: Mapping[str, Any], batch: tuple[int, ...], xp: Any
) -> Any:
    """One vector a series, NaN where no value is given. Values are arrays of module `xp`."""
    parts = []
    for name, length in model.blocks.items():
        event, value = event_shape(model, name), values.get(name, xp.asarray(math.nan))
        try:
            if name == "scale_tril" and name in values and value.shape[-2:] != event:
                raise ValueError
            value = xp.broadcast_to(value, batch + event)
        except ValueError:
            raise ValueError(
                f"{argument}[{name!r}] has shape {value.shape}; give one value of shape {event}, "
                f"or one for each series, {batch + event}."
            ) from None
        lower = value[(..., *np.tril_indices(model.dim))] if name == "scale_tril" else value
        parts.append(lower.reshape(*batch, length))
    return xp.concatenate(parts, axis=-1)


def unflatten(model: Model, flat: Any, xp: Any) -> dict[str, Any]:
    named = {}
    for name, place in model.slices.items():
        part = flat[..., place]
        if name == "scale_tril":
            row, column = np.indices((model.dim,) * 2)
            entries = part[..., np.where(column <= row, row * (row + 1) // 2 + column, 0)]
            named[name] = xp.tril(entries)
        else:
            named[name] = part if event_shape(model, name) else part[..., 0]
    return named
