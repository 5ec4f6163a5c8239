"""Finds the reading of x that suits a user's curve, by tracing it on each."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from twint_jax.fitting.curve.coefficients import ABOUT_VECTORS
from twint_jax.fitting.curve.reader import possible_indices, read_curves
from twint_jax.fitting.execution import tracing
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.reals import are_whole
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.mle.models.curve.model import CurveModel


def check_indices(model: CurveModel, design: np.ndarray, dtype: np.dtype) -> None:
    """Where f indexes with x, JAX would take an index that is out of range as the nearest one."""
    if not model.indices or not design.size:
        return
    from twint_jax.mle.tracing.indexing import indexes_past_the_end  # which loads slowly

    if not all(are_whole(design[..., k]) for k in model.indices):
        raise ValueError("f uses x as an index, so that must hold whole numbers.")
    curves = design.reshape(-1, *design.shape[-2:]).astype(dtype)
    with own_settings(dtype):
        is_past = indexes_past_the_end(lambda x: model.call(jnp.ones(model.size, dtype), x), curves)
    if is_past:
        ranges = [
            f"{np.nanmin(curves[..., k]):g} to {np.nanmax(curves[..., k]):g}" for k in model.indices
        ]
        raise IndexError(
            f"f indexes past the end of an array with x, which runs from {' and '.join(ranges)}; "
            "number the categories from 0, and give the array an element for each."
        )


def _for_these_data(model: CurveModel, seen: Observations, dtype: np.dtype) -> CurveModel:
    """The model, once its function is seen to give a value for each point."""
    from twint_jax.mle.tracing.row_by_row import (
        acts_row_by_row,  # whose `jax.extend` loads slowly
    )

    function = model.function.function
    assert function is not None
    with own_settings(dtype):
        if acts_row_by_row(model.call, model.size, model.width, dtype):
            return model
    length = seen.length
    try:
        shape = tracing.output_shape("f", model, function, length, dtype)
    except KeyError as error:
        if not isinstance(model.predictors, tuple):
            raise
        raise KeyError(
            f"f asks for {error}, and x is a frame with the columns {list(model.predictors)}; read "
            "them by name, or pass a tuple of columns."
        ) from error
    except TypeError as error:
        if not (isinstance(model.predictors, tuple) and "dict" in str(error)):
            raise
        raise TypeError(
            f"f takes x for an array, but it is a frame with the columns {list(model.predictors)}; "
            "read them by name, or pass one column or a tuple of them."
        ) from error
    if shape != (length,):
        raise ValueError(
            f"f returns shape {shape}, but a curve has {length} points; write it for one curve, "
            f"so that it returns shape ({length},). For a constant, add 0 * x."
        )
    return dataclasses.replace(model, rows=length)


def _as_curves(design: np.ndarray, seen: Observations) -> np.ndarray:
    """Every row of a long table, in pieces as long as the curves that f is known to take."""
    if seen.parts is None:
        return design
    width = design.shape[-1]
    count = math.ceil(design.size / (seen.length * width))
    return np.resize(design, (count, seen.length, width))


def model_and_data(
    bare: CurveModel, x: object, y: object, axis: int | str, given: RowArguments, dtype: np.dtype
) -> tuple[CurveModel, Observations]:
    """The model and data under the first reading of x that suits f. If none does, it raises."""
    function = bare.function.function
    assert function is not None
    errors = []
    for seen, form in read_curves(x, y, axis, given):
        design = seen.data.covariates["design"]
        for indices in possible_indices(design):
            model = dataclasses.replace(bare, predictors=form, indices=indices)
            try:
                model = _for_these_data(model, seen, dtype)
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                errors.append(error)
            else:
                model = tracing.with_function("f", model, function, dtype)
                check_indices(model, _as_curves(design, seen), dtype)
                return model, seen
    if any("0-dimensional" in str(error) for error in errors):
        raise TypeError(f"f indexes a single number as if it were an array. {ABOUT_VECTORS}")
    raise errors[0]
