"""A batch of estimations: a model, its data, and its held and starting values."""

import dataclasses
import math
from collections.abc import Collection
from typing import Self

import jax
import numpy as np

from twint_jax.fitting.execution.environment import FLOAT64, Devices
from twint_jax.fitting.inputs.named_axes import Dim
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.parts import Parts
from twint_jax.mle._solve import Settings
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.rows import Data, Series, incomplete_rows, with_mean_of_one


def no_rows(count: int) -> np.ndarray:
    """An empty tuple for each series."""
    rows = np.empty(count, object)
    rows.fill(())
    return rows


def row_mask(rows: np.ndarray, length: int) -> np.ndarray:
    """From a tuple of rows for each series, a matrix that is true at those rows."""
    mask = np.zeros((len(rows), length), bool)
    for series in np.flatnonzero(rows):
        mask[series, rows[series]] = True
    return mask


def in_given_order(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Values for rows that were taken in this `order`, laid out as the table has the rows."""
    if order is None:
        return values
    places = np.argsort(order, axis=1)
    if len(order) == 1:
        return values[..., places[0]]
    return np.take_along_axis(values, np.broadcast_to(places, values.shape), axis=-1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """Each array of `series` starts with the batch's axes, of length 1 where it is shared.

    With `parts`, the last of those axes runs over them, and the data are the table that they share.
    """

    model: Model
    settings: Settings
    series: Series[np.ndarray]
    batch: tuple[int, ...]
    labels: Labels
    dtype: np.dtype = FLOAT64
    devices: Devices | None = None
    parts: Parts | None = None
    order: np.ndarray | None = None  # see `Observations.order`; it is `take` that follows it
    estimator: str = "ml"  # a key of `estimators.choice.ESTIMATORS`, for the layers above
    remote: str | None = None  # the user's option for that estimator's screen

    @property
    def data(self) -> Data[np.ndarray]:
        return self.series.data

    @property
    def count(self) -> int:
        return math.prod(self.batch)

    @property
    def batch_dims(self) -> tuple[Dim, ...]:
        """The name and the labels of each of the batch's axes, as far as the data had any."""
        labels = self.labels
        if labels.dims is not None:
            return labels.dims
        axes = [labels.series, *[None] * (len(self.batch) - 2), labels.parts][: len(self.batch)]
        return tuple((None if index is None else index.name, index) for index in axes)

    @property
    def stored_rows(self) -> int:
        return self.data.y.shape[len(self.batch)]

    @property
    def length(self) -> int:
        """The number of rows in the longest series."""
        return self.stored_rows if self.parts is None else int(self.parts.lengths.max(initial=0))

    def lengths(self, positions: np.ndarray) -> np.ndarray:
        if self.parts is None:
            return np.full(len(positions), self.length)
        return self.parts.lengths[positions % self.batch[-1]]

    def places(self, positions: np.ndarray) -> np.ndarray:
        """For each of these series, where in the table are the rows that `take` gives."""
        if self.parts is not None:
            return self.parts.select(positions % self.batch[-1]).rows()
        if self.order is not None:
            return self.order[positions % len(self.order)]
        return np.broadcast_to(np.arange(self.length), (len(positions), self.length))

    def _take_parts(self, parts: Parts, positions: np.ndarray) -> Data[np.ndarray]:
        *outer, which = np.unravel_index(positions, self.batch)
        chosen = parts.select(which)
        rows = chosen.rows()

        def of_parts(array: np.ndarray) -> np.ndarray:
            places = [index[:, None] if size > 1 else 0 for index, size in zip(outer, array.shape)]
            if all(np.ndim(place) == 0 for place in places):
                return array[(*places, 0)][rows]  # one index is quicker than several
            return array[(*places, 0, rows)]

        data = jax.tree.map(of_parts, self.data)
        if np.all(chosen.lengths == rows.shape[1]):
            return data
        is_padding = np.arange(rows.shape[1]) >= chosen.lengths[:, None]
        data = data._replace(y=np.where(is_padding, np.nan, data.y))
        if self.model.workload.exact_length is None:
            return data
        # A function that mixes its rows must not see a copy of the last one.
        tables = data.covariates.items()
        gaps = is_padding[..., None]
        return data._replace(covariates={key: np.where(gaps, np.nan, t) for key, t in tables})

    def free(self) -> np.ndarray:
        """Which elements of the flat vector are free, with a row for each series."""
        size = self.model.layout.size
        return np.broadcast_to(np.isnan(self.series.fixed), (*self.batch, size)).reshape(-1, size)

    def take(self, positions: np.ndarray) -> Series[np.ndarray]:
        """These series, by flat position, on one leading axis; shared arrays keep length 1."""
        series = self._take_as_given(positions)
        data = series.data
        if not self.settings.is_sampled or data.weights is None:
            return series
        is_complete = ~incomplete_rows(data, self.model.event_rank)
        with np.errstate(over="ignore"):  # in a row that does not count
            weights = with_mean_of_one(data.weights.astype(float), is_complete)
        return series._replace(data=data._replace(weights=weights))

    def _take_as_given(self, positions: np.ndarray) -> Series[np.ndarray]:
        rank = len(self.batch)
        consecutive = rank == 1 and len(positions) and np.all(np.diff(positions) == 1)

        def of_series(array: np.ndarray) -> np.ndarray:
            if math.prod(array.shape[:rank]) == 1:
                return array.reshape(1, *array.shape[rank:])
            if consecutive:  # a view, which reads a mapped file in place
                return array[positions[0] : positions[-1] + 1]
            whole = np.broadcast_to(array, self.batch + array.shape[rank:])
            return whole[np.unravel_index(positions, self.batch)]

        def oldest_first(array: np.ndarray) -> np.ndarray:
            assert self.order is not None
            rows = self.order if len(self.order) == 1 else self.places(positions)
            return array[np.arange(len(array))[:, None], rows]

        data, *vectors = self.series
        if self.parts is not None:
            data = self._take_parts(self.parts, positions)
        else:
            data = jax.tree.map(of_series, data)
            data = data if self.order is None else jax.tree.map(oldest_first, data)
        return Series(data, *jax.tree.map(of_series, vectors))

    def one_series(self, position: int) -> Series[np.ndarray]:
        """The series at this position, with no batch axis."""
        return jax.tree.map(lambda array: array[0], self.take(np.array([position])))

    def subset(self, positions: np.ndarray) -> Self:
        """The task for these series, which may repeat."""
        return dataclasses.replace(
            self,
            series=self.take(positions),
            batch=(len(positions),),
            labels=Labels(),
            parts=None,
            order=None,
        )

    def without_errors(self) -> Self:
        """The task for refits, of which only the estimates are wanted."""
        series = self.series._replace(data=self.data._replace(clusters=None))
        settings = Settings(is_sampled=self.settings.is_sampled)
        return dataclasses.replace(self, series=series, settings=settings)

    def with_counts(self, counts: np.ndarray) -> Self:
        """The task with these as its weights, of whichever type its own were."""
        series = self.series._replace(data=self.data._replace(weights=counts))
        settings = dataclasses.replace(self.settings, is_sampled=False)
        return dataclasses.replace(self.with_series(series), settings=settings)

    def without_start(self) -> Self:
        """The task for refits, to which a user's start is no help unless the model has no other."""
        if self.model.holds_function:
            return self
        return dataclasses.replace(self, series=self.series._replace(start=None))

    def with_series(self, series: Series[np.ndarray], held: Collection[str] = ()) -> Self:
        """The task with other data or values, among which these parameters are now held too."""
        return dataclasses.replace(self, series=series, model=self.model.holding(held, series))
