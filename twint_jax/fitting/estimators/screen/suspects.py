"""The remote rows that may be wrong, and so are worth a fit without them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen import remote_rows
from twint_jax.fitting.estimators.screen.tables import Table, deviation
from twint_jax.fitting.inputs import aliasing

LEAST_DF_LEFT = 3  # that setting rows aside must leave, so that the noise is still known

_OFF_THE_LINE = 0.003  # the level of a two-sided test of one row
_UNTESTABLE = 100.0  # a leverage; the bulk's line says next to nothing at such a row
_REWEIGHTINGS = 5
_CAUCHY_WIDTH = 2.4  # deviations; its weights then keep 95% of least squares' efficiency
_RIDGE = 1e-12  # for orthonormal columns that are 0


class Suspects(NamedTuple):
    series: np.ndarray  # places in the table
    rows: np.ndarray  # a mask for each of those
    separation: np.ndarray  # of a group; 0 for lone rows


def _off_the_line(table: Table, is_remote: np.ndarray) -> np.ndarray:
    """The remote rows that fail a t test against the bulk's line.

    That line is found by reweighting, since the bulk may have outliers of its own.
    """
    from scipy import special

    bulk = table.counts * ~is_remote
    basis, is_outside = aliasing.orthonormal_under(table.standard_columns(), bulk)
    ridge = _RIDGE * np.eye(basis.shape[1])
    residuals = table.y / table.sigma
    weights = bulk
    for _ in range(_REWEIGHTINGS):
        emphasised = basis * weights[:, None]
        step = np.linalg.solve(emphasised @ basis.mT + ridge, emphasised @ residuals[..., None])
        residuals = residuals - (step.mT @ basis)[:, 0]
        spread = deviation(residuals, bulk)
        weights = bulk / np.nan_to_num(1 + (residuals / (_CAUCHY_WIDTH * spread)) ** 2, nan=1)

    leverage = remote_rows.leverages(basis)
    rows = bulk.sum(axis=1, keepdims=True)
    df = np.round(rows - np.sum(bulk * leverage, axis=1, keepdims=True))
    t = np.abs(residuals) / (spread * np.sqrt((1 + leverage) * rows / df))
    is_off = (t > -special.stdtrit(df, _OFF_THE_LINE / 2)) | (leverage > _UNTESTABLE)
    return is_remote & is_off & ~is_outside & (df >= LEAST_DF_LEFT)


def suspects_in(table: Table, is_curve: bool) -> Iterator[Suspects]:
    """First among lone rows, and then in a group.

    A curve cannot be tested here, so its one suspect is the loneliest row.
    """
    columns, counts = table.covariates()
    most = 1 if is_curve else remote_rows.MOST_LONE_ROWS
    candidates = [(remote_rows.lone_rows(columns, counts, most), np.zeros(len(counts)))]
    if not is_curve:
        candidates.append(remote_rows.remote_group(columns, counts))

    for is_remote, separation in candidates:
        is_remote = np.broadcast_to(is_remote, table.counts.shape)
        separation = np.broadcast_to(separation, len(is_remote))
        series = np.flatnonzero(is_remote.any(axis=1))
        rows = is_remote[series]
        if series.size and not is_curve:
            rows = _off_the_line(table.some(series), rows)
        has_any = rows.any(axis=1)
        if has_any.any():
            yield Suspects(series[has_any], rows[has_any], separation[series[has_any]])
