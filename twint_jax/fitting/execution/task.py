"""A batch of estimations: a model, its data, and its held and starting values."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from twint_jax.fitting.execution.environment import (
    FLOAT64,
    Devices,
    check_devices,
    check_dtype,
    own_settings,
)
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.values import read_value
from twint_jax.mle._arguments import check_settings, check_values, needing_hessian
from twint_jax.mle._solve import Series, Settings
from twint_jax.mle.models.base import Model
from twint_jax.mle.models.rows import Data


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """Each array of `series` starts with the batch's axes, of length 1 where it is shared."""

    model: Model
    settings: Settings
    series: Series[np.ndarray]
    batch: tuple[int, ...]
    labels: Labels
    dtype: np.dtype = FLOAT64
    devices: Devices | None = None

    @property
    def data(self) -> Data[np.ndarray]:
        return self.series.data

    @property
    def count(self) -> int:
        return math.prod(self.batch)

    @property
    def length(self) -> int:
        return self.data.y.shape[len(self.batch)]

    def free(self) -> np.ndarray:
        """Which elements of the flat vector are free, with a row for each series."""
        size = self.model.layout.size
        return np.broadcast_to(np.isnan(self.series.fixed), (*self.batch, size)).reshape(-1, size)

    def take(self, positions: np.ndarray) -> Series[np.ndarray]:
        """These series, by flat position, on one leading axis; shared arrays keep length 1."""
        rank = len(self.batch)
        consecutive = rank == 1 and len(positions) and np.all(np.diff(positions) == 1)

        def of_series(array: np.ndarray) -> np.ndarray:
            if math.prod(array.shape[:rank]) == 1:
                return array.reshape(1, *array.shape[rank:])
            if consecutive:  # a view, which reads a mapped file in place
                return array[positions[0] : positions[-1] + 1]
            whole = np.broadcast_to(array, self.batch + array.shape[rank:])
            return whole[np.unravel_index(positions, self.batch)]

        return jax.tree.map(of_series, self.series)

    def subset(self, positions: np.ndarray) -> Self:
        """The task for these series, which may repeat."""
        return dataclasses.replace(
            self, series=self.take(positions), batch=(len(positions),), labels=Labels()
        )

    def with_series(self, series: Series[np.ndarray], held: Collection[str] = ()) -> Self:
        """With other data or values, among which these parameters are now held too."""
        return dataclasses.replace(self, series=series, model=_holding(self.model, series, held))


def _holding(model: Model, series: Series[np.ndarray], held: Collection[str]) -> Model:
    """The model in coordinates that suit these held parameters, and any dispersion design."""
    dispersion = series.data.covariates.get("dispersion")
    if dispersion is not None:
        # The usual coordinates move a factor into the scale, which takes a free constant column.
        low = np.fmin.reduce(dispersion, axis=-2, dtype=float, initial=np.nan)
        high = np.fmax.reduce(dispersion, axis=-2, dtype=float, initial=np.nan)
        is_constant = ~(low < high) & (low != 0)
        is_free = np.isnan(series.fixed[..., model.layout.place("dispersion_coef")])
        if not np.all(np.any(is_free & is_constant, axis=-1)):
            held = [*held, "scale"]
    return model.holding(held)


class Options(NamedTuple):
    """The arguments that the entry points share, as the user gave them."""

    fixed: object = None
    start: object = None
    optimizer: object = None
    cov_type: object = "observed"
    dtype: object = None
    devices: object = None


def _batch_shapes(model: Model, data: Data[np.ndarray]) -> dict[str, tuple[int, ...]]:
    shapes = {"y": data.y.shape[: data.y.ndim - 1 - model.event_rank]}
    if data.weights is not None:
        shapes["weights"] = data.weights.shape[:-1]
    return shapes | {name: table.shape[:-2] for name, table in data.covariates.items()}


def _with_common_batch(
    model: Model, data: Data[np.ndarray]
) -> tuple[Data[np.ndarray], tuple[int, ...]]:
    """The data with one number of batch axes, and the shape that those broadcast to."""
    shapes = _batch_shapes(model, data)
    try:
        batch = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"The batch shapes {shapes} do not broadcast; give one design, or one a response."
        ) from None

    def at_rank(name: str, array: np.ndarray) -> np.ndarray:
        return array[(None,) * (len(batch) - len(shapes[name]))]

    aligned = Data(
        y=at_rank("y", data.y),
        weights=None if data.weights is None else at_rank("weights", data.weights),
        covariates={name: at_rank(name, table) for name, table in data.covariates.items()},
    )
    return aligned, batch


def _flattened(model: Model, given: Mapping[str, np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    if not given:
        return np.full((1,) * len(batch) + (model.layout.size,), np.nan)
    shared = all(value.ndim <= len(model.layout[name].shape) for name, value in given.items())
    own_batch = (1,) * len(batch) if shared else batch
    return model.layout.flatten_given(given, np.asarray(np.nan), own_batch)


def build_task(model: Model, data: Data[np.ndarray], labels: Labels, options: Options) -> Task:
    """Check the options, and gather all that a fit needs. The data's batch axes broadcast."""
    series_of_y = _batch_shapes(model, data)["y"]
    data, batch = _with_common_batch(model, data)
    read = functools.partial(read_value, labels)
    fixed = check_values("fixed", options.fixed, model, batch, read)
    start = check_values("start", options.start, model, batch, read)
    series = Series(
        data=data,
        fixed=_flattened(model, fixed, batch),
        start=_flattened(model, start, batch) if start else None,
    )
    dtype = check_dtype(options.dtype)
    if options.optimizer is None:
        settings = check_settings(model, None, options.cov_type, dtype)
    else:
        model = needing_hessian(model, "optimizer=", "leave it out, or keep fewer columns")
        with own_settings(dtype):  # an optimiser is checked by tracing it
            settings = check_settings(model, options.optimizer, options.cov_type, dtype)
    return Task(
        model=_holding(model, series, fixed),
        settings=settings,
        series=series,
        batch=batch,
        labels=labels if batch == series_of_y else dataclasses.replace(labels, series=None),
        dtype=dtype,
        devices=check_devices(options.devices),
    )
