"""The remote rows that may be wrong, and so are worth a fit without them."""

from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen import remote_rows
from twint_jax.fitting.estimators.screen.tables import Covariates, Table, deviation, median
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.robust.remoteness import (
    LEAST_DISTANCE,
    SEPARATION_OF_A_LARGE_GROUP,
    distances,
)

LEAST_DF_LEFT = 3  # that setting rows aside must leave, so that the noise is still known

_OFF_THE_LINE = 0.02  # the level of a two-sided test of one row
_UNTESTABLE = 100.0  # a leverage; the bulk's line says next to nothing at such a row
_REWEIGHTINGS = 5
_CAUCHY_WIDTH = 2.4  # deviations; its weights then keep 95% of least squares' efficiency
_WILD = 30.0  # deviations of y itself; further out, a row would swamp the first line
_RIDGE = 1e-12  # for orthonormal columns that are 0

_ONE_IN = 5  # rows, at most, are set aside unless the user asks for more

# A long tail of good rows also has groups, and some of their rows are off the line. A fault differs
# from those in lying beyond a gap, and in being off the line as a whole.
_LONE_GAP = 3.5  # times as far out as the bulk itself reaches
_GROUP_GAP = 1.9
_USUAL_LEAN = 1.5
_ROWS_TO_SHOW_A_TAIL = 25
_MOST_SCATTER = 0.2  # of a group's distances, as a share of their mean
_LEAST_GROUP = 3  # rows
_SHARE_OFF_THE_LINE = 0.7  # of a group


class Suspects(NamedTuple):
    series: np.ndarray  # places in the table
    rows: np.ndarray  # a mask for each of those
    distance: np.ndarray  # the distance of the nearest from the bulk


def is_large(count: np.ndarray, among: np.ndarray) -> np.ndarray:
    return _ONE_IN * count > among * (1 + 1e-12)  # as a sum of weights has rounding


def _discounts(residuals: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A Cauchy law's. With no width, as when most rows are tied, all count in full."""
    return np.where(width > 0, 1 / (1 + (residuals / width) ** 2), 1)


def _off_the_line(table: Table, is_remote: np.ndarray) -> np.ndarray:
    """The remote rows that fail a t test against the bulk's line.

    That line is found by reweighting, since the bulk may have outliers of its own.
    """
    from scipy import special

    bulk = table.counts * ~is_remote
    basis, is_outside = aliasing.orthonormal_under(table.standard_columns(), bulk)
    ridge = _RIDGE * np.eye(basis.shape[1])
    residuals = table.y / table.sigma
    offsets = residuals - median(residuals, bulk)
    weights = bulk * _discounts(offsets, _WILD * deviation(offsets, bulk))
    for _ in range(_REWEIGHTINGS):
        emphasised = basis * weights[:, None]
        step = np.linalg.solve(emphasised @ basis.mT + ridge, emphasised @ residuals[..., None])
        residuals = residuals - (step.mT @ basis)[:, 0]
        spread = deviation(residuals, bulk)
        weights = bulk * _discounts(residuals, _CAUCHY_WIDTH * spread)

    leverage = remote_rows.leverages(basis)
    rows = bulk.sum(axis=1, keepdims=True)
    df = np.round(rows - np.sum(bulk * leverage, axis=1, keepdims=True))
    t = np.abs(residuals) / (spread * np.sqrt((1 + leverage) * rows / df))
    is_off = (t > -special.stdtrit(df, _OFF_THE_LINE / 2)) | (leverage > _UNTESTABLE)
    return is_remote & is_off & ~is_outside & (df >= np.maximum(LEAST_DF_LEFT, rows - df))


def _for_few_rows(counts: np.ndarray) -> np.ndarray:
    """A column with the factor on a gap, since a few rows show little of their own tail."""
    return np.maximum(_ROWS_TO_SHOW_A_TAIL / counts.sum(axis=1, keepdims=True), 1)


class _Remoteness(NamedTuple):
    distances: np.ndarray  # of each row from the bulk
    reach: np.ndarray  # a column with that of the bulk's last row on the way to the remote ones
    lean: np.ndarray  # that reach, over the bulk's reach the other way

    def are_beyond_a_lone_gap(self, counts: np.ndarray) -> np.ndarray:
        """A bulk that leans this way has a long tail, whose next row may be much further out."""
        gap = _LONE_GAP * _for_few_rows(counts) * np.maximum(self.lean / _USUAL_LEAN, 1) ** 2
        return self.distances > np.maximum(LEAST_DISTANCE, gap * self.reach)


def _remoteness(columns: np.ndarray, counts: np.ndarray, is_remote: np.ndarray) -> _Remoteness:
    """It is worked out only in the series that have a remote row."""
    found = _Remoteness(np.zeros(counts.shape), *np.zeros((2, len(counts), 1)))
    series = np.flatnonzero(is_remote.any(axis=1))
    bulk = counts[series] * ~is_remote[series]
    basis, _ = aliasing.orthonormal_under(columns[series], bulk)
    found.distances[series] = distances(remote_rows.leverages(basis), bulk)

    centred = basis[:, 1:]
    direction = centred @ (counts[series] - bulk)[..., None]
    along = (direction.mT @ centred)[:, 0] / np.linalg.norm(direction, axis=1)
    farthest = np.max(np.where(bulk > 0, along, 0), axis=1, keepdims=True)
    found.reach[series] = farthest * np.sqrt(bulk.sum(axis=1, keepdims=True))
    found.lean[series] = farthest / -np.min(np.where(bulk > 0, along, 0), axis=1, keepdims=True)
    return found


def _tested(table: Table, is_remote: np.ndarray, distances: np.ndarray) -> Suspects:
    """The series of a table may share the last two arguments."""
    is_remote = np.broadcast_to(is_remote, table.counts.shape)
    series = np.flatnonzero(is_remote.any(axis=1))
    rows = is_remote[series]
    if series.size and not table.is_curve:
        rows = _off_the_line(table.some(series), rows)
    distances = np.broadcast_to(distances, is_remote.shape)[series]
    return Suspects(series, rows, np.min(np.where(rows, distances, np.inf), axis=1))


def lone_suspects(table: Table, covariates: Covariates) -> Suspects:
    """A curve cannot be tested here, so its one suspect is its loneliest row."""
    columns, counts, basis = covariates
    most = 1 if table.is_curve else remote_rows.MOST_LONE_ROWS
    is_lone = remote_rows.lone_rows(columns, counts, basis, most)
    is_lone &= _remoteness(columns, counts, is_lone).are_beyond_a_lone_gap(counts)
    # The rows that fell short belong to the bulk, and so take it further out.
    remoteness = _remoteness(columns, counts, is_lone)
    return _tested(table, is_lone & remoteness.are_beyond_a_lone_gap(counts), remoteness.distances)


def suspect_group(table: Table, covariates: Covariates) -> Suspects:
    columns, counts, basis = covariates
    group, separation = remote_rows.remote_group(counts, basis)
    distances, reach, _ = _remoteness(columns, counts, group)
    size = np.sum(counts * group, axis=1)
    shares = counts * group / size[:, None]
    mean = np.sum(shares * distances, axis=1, keepdims=True)
    scatter = np.sqrt(np.sum(shares * (distances - mean) ** 2, axis=1, keepdims=True))
    gap = _GROUP_GAP * _for_few_rows(counts)
    is_far = (distances > np.maximum(LEAST_DISTANCE, gap * reach)) & (
        scatter < _MOST_SCATTER * mean
    )
    is_a_cluster = (separation > SEPARATION_OF_A_LARGE_GROUP) & is_large(size, counts.sum(axis=1))
    is_apart = group & (is_far | is_a_cluster[:, None]) & (size >= _LEAST_GROUP)[:, None]
    found = _tested(table, is_apart, distances)

    sizes = np.sum(table.counts * group, axis=1)[found.series]
    off_the_line = np.sum(table.counts[found.series] * found.rows, axis=1)
    is_off_as_a_whole = off_the_line >= _SHARE_OFF_THE_LINE * sizes
    return found._replace(rows=found.rows & is_off_as_a_whole[:, None])
