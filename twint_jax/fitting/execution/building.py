"""From what a user passed to a `Task`, with every option checked."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.environment import check_devices, check_dtype, own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.observations import Observations
from twint_jax.fitting.inputs.parts import Parts
from twint_jax.fitting.inputs.reals import are_whole
from twint_jax.fitting.inputs.values import read_value
from twint_jax.mle._arguments import (
    check_count,
    check_settings,
    check_values,
    needing_hessian,
    with_weight_type,
)
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.rows import Data, Series
from twint_jax.mle.models.interface.solution import COV_TYPES


class Options(NamedTuple):
    """The arguments that the entry points share, as the user gave them."""

    fixed: object = None
    start: object = None
    optimizer: object = None
    weight_type: object = None
    cov_type: object = "observed"
    lags: object = None
    dtype: object = None
    devices: object = None
    estimator: str = "ml"  # the entry point has checked this and the next
    remote: str | None = None


def _batch_shapes(model: Model, data: Data[np.ndarray]) -> dict[str, tuple[int, ...]]:
    """Whatever else is given for each row has been laid out as y is."""
    shapes = {"y": data.y.shape[: data.y.ndim - 1 - model.event_rank]}
    return shapes | {name: table.shape[:-2] for name, table in data.covariates.items()}


def common_batch(model: Model, data: Data[np.ndarray]) -> tuple[int, ...]:
    """The shape that the batch axes of the data broadcast to."""
    shapes = _batch_shapes(model, data)
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"The batch shapes {shapes} do not broadcast; give one design, or one a response."
        ) from None


def _with_common_batch(
    model: Model, data: Data[np.ndarray], parts: Parts | None
) -> tuple[Data[np.ndarray], tuple[int, ...]]:
    """The data with one number of batch axes, and the shape that those broadcast to."""
    shapes = _batch_shapes(model, data)
    batch = common_batch(model, data)

    def at_rank(name: str, array: np.ndarray) -> np.ndarray:
        array = array[(None,) * (len(batch) - len(shapes[name]))]
        return array if parts is None else np.expand_dims(array, len(batch))

    if parts is None and not data.covariates:
        return data, batch
    by_row = jax.tree.map(functools.partial(at_rank, "y"), data._replace(covariates={}))
    covariates = {name: at_rank(name, table) for name, table in data.covariates.items()}
    whole_batch = batch if parts is None else (*batch, len(parts.starts))
    return by_row._replace(covariates=covariates), whole_batch


def _check_dependence(cov_type: str, lags: object, data: Data[np.ndarray], length: int) -> int:
    """The number of lags, once each kind of error is seen to have what it needs and no more."""
    for kind, argument, value in (("cluster", "clusters", data.clusters), ("hac", "lags", lags)):
        if (cov_type == kind) != (value is not None):
            raise ValueError(
                f'cov_type="{kind}" and {argument}= go together; give both or neither.'
            )
    if lags is None:
        return 0
    count = check_count("lags", lags, least=0)
    if count >= max(length, 1):
        raise ValueError(f"lags={count} is too many for {length} rows; take far fewer than that.")
    return count


def _weight_type(given: object, weights: np.ndarray | None) -> object:
    if weights is None and given is not None:
        raise ValueError(
            "weight_type says how to read weights; give weights= too, or leave it out."
        )
    if given is not None:
        return given
    return "counts" if weights is None or are_whole(weights) else "sampling"


def _check_measurement(model: Model, data: Data[np.ndarray]) -> None:
    arguments = data.measurement.arguments
    if arguments and not model.reads_measurement:
        raise ValueError(
            f"{' and '.join(arguments)} cannot be used in this {model.kind} {model.title}; that "
            'takes a univariate family, and in a regression mode_via="location".'
        )


def _flattened(model: Model, given: Mapping[str, np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    if not given:
        return np.full((1,) * len(batch) + (model.layout.size,), np.nan)
    shared = all(value.ndim <= len(model.layout[name].shape) for name, value in given.items())
    own_batch = (1,) * len(batch) if shared else batch
    return model.layout.flatten_given(given, np.asarray(np.nan), own_batch)


def build_task(model: Model, seen: Observations, options: Options) -> Task:
    """Check the options, and gather all that a fit needs. The data's batch axes broadcast."""
    _check_measurement(model, seen.data)
    series_of_y = _batch_shapes(model, seen.data)["y"]
    data, batch = _with_common_batch(model, seen.data, seen.parts)
    labels = seen.labels
    if batch[: len(batch) - (seen.parts is not None)] != series_of_y:  # the designs add series
        of_parts = labels.parts if series_of_y or seen.parts is None else labels.series
        labels = dataclasses.replace(labels, series=None, parts=of_parts, dims=None)
    read = functools.partial(read_value, seen.labels)
    fixed = check_values("fixed", options.fixed, model, batch, read)
    start = check_values("start", options.start, model, batch, read)
    series = Series(
        data=data,
        fixed=_flattened(model, fixed, batch),
        start=_flattened(model, start, batch) if start else None,
    )
    dtype = check_dtype(options.dtype)
    if options.optimizer is None:
        settings = check_settings(model, None, options.cov_type, dtype, COV_TYPES)
    else:
        model = needing_hessian(model, "optimizer=", "leave it out, or keep fewer columns")
        with own_settings(dtype):  # an optimiser is checked by tracing it
            settings = check_settings(model, options.optimizer, options.cov_type, dtype, COV_TYPES)
    settings = with_weight_type(settings, model, _weight_type(options.weight_type, data.weights))
    lags = _check_dependence(settings.cov_type, options.lags, data, data.y.shape[len(batch)])
    if settings.cov_type == "hac" and not model.holds_function:  # see `function_order`
        seen = seen.along(seen.timeline(model.event_rank))
    task = Task(
        model=model.holding(fixed, series),
        settings=dataclasses.replace(settings, lags=lags),
        series=series,
        batch=batch,
        labels=labels,
        dtype=dtype,
        devices=check_devices(options.devices),
        parts=seen.parts,
        order=seen.order,
        estimator=options.estimator,
        remote=options.remote,
    )
    limits.check_estimates(task)
    return task
