"""A batch of estimations: a model, its data, and its held and starting values."""

import dataclasses
import math
import operator
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from twint_jax.fitting._inputs import Table, aligned, read
from twint_jax.mle import _parameters
from twint_jax.mle._problem import Model, Series


class FitWarning(UserWarning):
    """Some series have no estimate, or the data look transposed."""


@dataclasses.dataclass(frozen=True)
class Labels:
    """Names that the data came with, as pandas indexes; None where it had none."""

    series: Any = None
    rows: Any = None
    coordinates: Any = None
    coef: Any = None
    dispersion_coef: Any = None


@dataclasses.dataclass(frozen=True)
class Task:
    """Each array of `series` starts with the batch's axes, of length 1 where it is shared."""

    model: Model
    series: Series
    batch: tuple[int, ...]
    labels: Labels = Labels()
    dtype: Any = np.float64
    devices: tuple[Any, ...] | None = None

    @property
    def count(self) -> int:
        return math.prod(self.batch)

    @property
    def length(self) -> int:
        return self.series.y.shape[len(self.batch)]

    def take(self, lanes: np.ndarray) -> Series:
        """These series, by flat position, on one leading axis; shared arrays keep length 1."""
        rank = len(self.batch)
        run = rank == 1 and len(lanes) and np.all(np.diff(lanes) == 1)

        def rows(array: np.ndarray) -> np.ndarray:
            if math.prod(array.shape[:rank]) == 1:
                return array.reshape(1, *array.shape[rank:])
            if run:
                return array[lanes[0] : lanes[-1] + 1]
            whole = np.broadcast_to(array, self.batch + array.shape[rank:])
            return whole[np.unravel_index(lanes, self.batch)]

        return Series(*(None if array is None else rows(array) for array in self.series))

    def subset(self, lanes: np.ndarray, **replaced: Any) -> "Task":
        series = self.take(lanes)._replace(**replaced)
        return dataclasses.replace(self, series=series, batch=(len(lanes),), labels=Labels())


def anchored_for(model: Model, series: Series, held: Collection[str]) -> Model:
    """The model in coordinates that suit these held parameters and this dispersion design."""
    if series.dispersion is not None:
        # The usual coordinates move a factor into the scale, which takes a free constant column.
        low, high = (
            f.reduce(series.dispersion, axis=-2, dtype=float, initial=np.nan)
            for f in (np.fmin, np.fmax)
        )
        free = np.isnan(series.fixed[..., model.slices["dispersion_coef"]])
        if not np.all(np.any(free & ~(low < high) & (low != 0), axis=-1)):
            held = [*held, "scale"]
    return _parameters.holding(model, held)


class Observations(NamedTuple):
    """Data with its observations on the last axis, or the one before if multivariate."""

    y: np.ndarray
    weights: np.ndarray | None
    labels: Labels


def _axis(axis: Any, table: Table, multivariate: bool) -> int:
    rank = table.values.ndim
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be an integer, not {axis!r}.") from None
    if not -rank <= axis < rank:
        raise ValueError(f"axis={axis} is out of range for data of shape {table.values.shape}.")
    if axis == -1:
        return 0 if table.columns is not None else rank - 1 - multivariate
    if multivariate and axis % rank == rank - 1:
        raise ValueError(f"axis={axis} holds the coordinates; pass data of shape (..., n, d).")
    return axis % rank


def _weights(weights: Any, table: Table, axis: int, rows: tuple[int, ...]) -> np.ndarray:
    """`rows` is the shape of the data without any coordinate axis."""
    given, labels = read("weights", weights, ragged=True), (table.index, table.columns)
    values = aligned(
        "weights", given.values, given.index, labels[axis == 1 and given.values.ndim == 1]
    )
    values = aligned("weights", values, given.columns, table.columns, axis=1)
    if values.ndim <= 1:
        values = values.reshape([values.size if k == axis else 1 for k in range(len(rows))])
    fits = values.ndim == len(rows) and all(v in (1, r) for v, r in zip(values.shape, rows))
    if not fits or (given.values.ndim and values.shape[axis] != rows[axis]):
        raise ValueError(
            f"weights has shape {given.values.shape}; give one for each of the {rows[axis]} "
            f"observations, or an array of shape {rows}."
        )
    low, high = (f.reduce(values, axis=None, initial=0) for f in (np.fmin, np.fmax))
    if low < 0 or np.isinf(high):
        raise ValueError("weights must be finite and not negative; use 0 to leave a row out.")
    values = np.moveaxis(values, axis, -1)
    return np.broadcast_to(values, (*values.shape[:-1], rows[axis]))


def observe(table: Table, axis: Any, weights: Any, multivariate: bool = False) -> Observations:
    axis, values = _axis(axis, table, multivariate), table.values
    if weights is not None:
        weights = _weights(weights, table, axis, values.shape[: values.ndim - multivariate])
    rows, others = (table.index, table.columns) if axis == 0 else (table.columns, table.index)
    labels = Labels(rows=rows, **{"coordinates" if multivariate else "series": others})
    return Observations(np.moveaxis(values, axis, -1 - multivariate), weights, labels)


def element_labels(model: Model, labels: Labels, name: str) -> Any:
    """The labels of a parameter's own axis."""
    placed = model.multivariate and name in ("loc", "scale_tril")
    return labels.coordinates if placed else getattr(labels, name, None)


def parameter_values(
    argument: str, model: Model, values: Mapping[str, Any], labels: Labels
) -> dict[str, np.ndarray]:
    """`fixed` or `start` as checked arrays. NaN leaves a start, or one coefficient, unset."""
    named = {}
    for name, value in values.items():
        what, event = f"{argument}[{name!r}]", _parameters.event_shape(model, name)
        table = read(what, value)
        array, elements = table.values.astype(float), element_labels(model, labels, name)
        by_series = table.values.ndim > len(event)
        array = aligned(what, array, table.index, labels.series if by_series else elements)
        named[name] = array = aligned(what, array, table.columns, elements, axis=1)
        if name == "scale_tril" and array.shape[-2:] != event:
            raise ValueError(f"{what} has shape {array.shape}; give a matrix of shape {event}.")
        good, rule = _parameters.in_domain(model, name, array)
        good = good | (np.isnan(array) & (argument == "start" or name.endswith("coef")))
        if not np.all(good):
            raise ValueError(f"{what} must be {rule}, but holds {array[~good].flat[0]}.")
    consistent = model.declaration.consistent
    shapes = [named.get(name, 1.0) for name in model.declaration.shape_names]
    if argument == "fixed" and consistent is not None and not np.all(consistent(*shapes)):
        raise ValueError("fixed may set a and b to inf only together; use a large value for one.")
    return named


def flat_values(
    argument: str, model: Model, named: Mapping[str, np.ndarray], batch: tuple[int, ...]
) -> np.ndarray:
    shared = all(value.ndim <= len(_parameters.event_shape(model, n)) for n, value in named.items())
    return _parameters.flatten(argument, model, named, (1,) * len(batch) if shared else batch, np)


def precision(dtype: Any) -> Any:
    try:
        chosen = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    return chosen.type
