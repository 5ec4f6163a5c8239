"""A batch of estimations: a model, its data, and its held and starting values."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle import _parameters
from twint_jax.mle._problem import Model, Series


class FitWarning(UserWarning):
    """Some series have no estimate, the data look transposed, or float32 cannot hold a fit."""


@dataclasses.dataclass(frozen=True)
class Task:
    """Each array of `series` starts with the batch's axes, of length 1 where it is shared."""

    model: Model
    series: Series
    batch: tuple[int, ...]
    labels: Labels = dataclasses.field(default_factory=Labels)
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
