"""Some series of a regression or a curve, as the screen reads them."""

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen import remote_rows
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.robust.line import DEVIATION_PER_MEDIAN
from twint_jax.mle.models.interface.rows import row_weights


def median(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A column with each series' weighted median."""
    order = np.argsort(np.where(counts > 0, values, np.inf), axis=1)
    up_to = np.cumsum(np.take_along_axis(counts, order, axis=1), axis=1)
    half = up_to[:, -1:] / 2
    middle = np.stack([np.argmax(up_to >= half, axis=1), np.argmax(up_to > half, axis=1)], axis=1)
    rows = np.take_along_axis(order, middle, axis=1)
    return np.take_along_axis(values, rows, axis=1).mean(axis=1, keepdims=True)


def deviation(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A column with each series' resistant deviation about 0."""
    return DEVIATION_PER_MEDIAN * median(np.abs(values), counts)


class Covariates(NamedTuple):
    """The arguments of `remote_rows`."""

    columns: np.ndarray
    counts: np.ndarray
    basis: np.ndarray


class Table(NamedTuple):
    counts: np.ndarray
    y: np.ndarray  # less the part of any held coefficient of a line
    sigma: np.ndarray
    design: np.ndarray  # (series, row, column), with 0 for a held one; the series may share it
    is_curve: bool  # so the design holds its predictors

    @staticmethod
    def of(task: Task, positions: np.ndarray) -> "Table":
        data, fixed, *_ = task.take(positions)
        design = data.covariates["design"].astype(float, copy=False)
        y = data.y
        held = task.model.layout.unflatten(fixed)["coef"]
        if not task.model.holds_function and not np.isnan(held).all():
            y = y - (design @ np.nan_to_num(held)[..., None])[..., 0]
            design = design * np.isnan(held)[:, None]
        shape = (len(positions), y.shape[1])
        counts = np.broadcast_to(row_weights(data), shape).astype(float)
        sigma = 1.0 if data.measurement.sigma is None else data.measurement.sigma
        return Table(
            counts=counts,
            y=np.where(counts > 0, y, 0.0),
            sigma=np.where(counts > 0, sigma, 1.0),
            design=design,
            is_curve=task.model.holds_function,
        )

    def some(self, series: np.ndarray) -> "Table":
        design = self.design if len(self.design) == 1 else self.design[series]
        return Table(self.counts[series], self.y[series], self.sigma[series], design, self.is_curve)

    def covariates(self) -> Covariates:
        """A design that all the series share is given once."""
        is_shared = len(self.design) == 1 and np.all(self.counts == self.counts[0])
        counts = self.counts[:1] if is_shared else self.counts
        columns = remote_rows.columns_of(self.design, counts)
        return Covariates(columns, counts, aliasing.orthonormal_under(columns, counts).basis)

    def standard_columns(self) -> np.ndarray:
        """The line's own, with each row divided by its known error."""
        return np.where(self.counts[:, None] > 0, self.design.mT / self.sigma[:, None], 0.0)
