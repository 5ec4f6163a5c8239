"""Rows whose covariates lie far from all the others', as a mistyped one does.

Such a row can hold a line to itself, so that least squares and the resistant line both begin on
the wrong peak. The other rows, the bulk, then show a trend about the fitted line. Where they do,
the series is fitted again from a line, and in coordinates, that the remote rows have no part in.

A fit flags the few series whose columns are lopsided, and only those are looked at here, in NumPy.
Arrays have the series on their first axis, and a design has its columns before its rows.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.estimators.screen.resistant_designs import (
    FARTHEST,
    REMOTE,
    deviation_of,
    resistant_design,
    solved,
)
from twint_jax.fitting.execution.task import Task
from twint_jax.mle._solve import Solution
from twint_jax.mle.core.status import NON_FINITE, TOO_FEW
from twint_jax.mle.models.common.designs import HIGH_LEVERAGE, LEAST_ROOM
from twint_jax.mle.models.common.rows import Data, incomplete_rows, row_weights

_NUMBERS_AT_ONCE = 2**17  # which stay in a core's cache

_CLIPPED = 2.0  # deviations; so that an outlier neither makes a trend nor hides one
# In log-likelihood. Making outliers of the remote rows costs more, so a weaker trend cannot win.
_LEAST_TREND = 4.0
_LET_GO = 3.0  # deviations; a line that moves less at every remote row is on the same peak


class _ScreenedDesign(NamedTuple):
    columns: np.ndarray  # a constant and the covariates, centred and scaled; 0 in an unused row
    bulk: np.ndarray  # 1 for a row of the bulk, and so little for any other that it has no pull


def _distances_by_leverage(columns: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Mahalanobis' distance of each row from the others, if it alone sets some part of the line.

    That finds a slip which leaves every column within its usual range.
    """
    leverage = np.einsum("skr,skr->sr", columns, solved(columns, is_used, columns))
    count = is_used.sum(axis=1, keepdims=True)
    least = np.maximum(HIGH_LEVERAGE, 2 * leverage.sum(axis=1, keepdims=True) / count)
    stands_out = (leverage > least) & (leverage < 1 - LEAST_ROOM)
    return np.sqrt(np.where(stands_out, count * leverage / (1 - leverage), 0))


def _screened(design: np.ndarray, is_used: np.ndarray) -> _ScreenedDesign:
    """A remote row keeps some weight, since it may be the only one of its category."""
    columns, is_used, distances, _ = resistant_design(design, is_used)
    distances = np.fmax(distances, _distances_by_leverage(columns, is_used)).clip(max=FARTHEST)
    return _ScreenedDesign(
        columns, bulk=np.where(distances > REMOTE, 1 / np.square(distances**2), 1)
    )


def _may_be_captured(
    data: Data[np.ndarray], design: _ScreenedDesign, coef: np.ndarray
) -> np.ndarray:
    """For each series, whether remote rows may be holding its line. `coef` may be NaN."""
    residuals = data.y - (data.covariates["design"] @ coef[..., None])[..., 0]
    if data.measurement.sigma is not None:
        residuals = residuals / data.measurement.sigma
    weights = np.broadcast_to(row_weights(data), residuals.shape)
    residuals = np.where(weights > 0, residuals, np.nan)
    pulls = np.nan_to_num(residuals / deviation_of(residuals)).clip(-_CLIPPED, _CLIPPED)

    in_bulk = weights * design.bulk
    count = in_bulk.sum(axis=1)
    pulls -= (np.sum(in_bulk * pulls, axis=1) / count)[:, None]  # not 0 for a skew family
    slopes = solved(design.columns, in_bulk, design.columns @ (in_bulk * pulls)[..., None])
    trend = (slopes.mT @ design.columns)[:, 0]
    explained = np.sum(in_bulk * trend**2, axis=1) / np.sum(in_bulk * pulls**2, axis=1)
    gain = -count / 2 * np.log1p(-np.minimum(explained, 1))

    is_remote = (design.bulk < 1) & (weights > 0)
    lets_go = np.any(is_remote & (np.abs(trend) > _LET_GO), axis=1)
    has_no_line = np.isnan(coef).any(axis=1) & is_remote.any(axis=1)
    return has_no_line | ((gain > _LEAST_TREND) & lets_go)


def bulk_of_suspects(task: Task, solution: Solution[np.ndarray]) -> dict[int, np.ndarray]:
    """The factor on each row's weight, by the position of each series that is worth refitting."""
    flagged = np.flatnonzero(solution.details.get("is_lopsided", ()))
    flagged = flagged[~np.isin(solution.status[flagged], (TOO_FEW, NON_FINITE))]
    if not flagged.size:
        return {}
    coef = task.model.layout.unflatten(solution.values)["coef"]
    whole = task.data.covariates["design"]
    suspects: dict[int, np.ndarray] = {}
    with np.errstate(all="ignore"):
        shared = None
        if task.parts is None and math.prod(whole.shape[:-2]) == 1 < task.count:
            shared = _screened(whole.reshape(1, *whole.shape[-2:]), np.ones((1, 1), bool))
        for places in task.in_batches(flagged, _NUMBERS_AT_ONCE // whole.shape[-1]):
            positions = flagged[places]
            data = task.take(positions).data
            design = shared or _screened(data.covariates["design"], ~incomplete_rows(data))
            if np.any(design.bulk < 1):
                is_suspect = _may_be_captured(data, design, coef[positions])
                bulk = np.broadcast_to(design.bulk, (len(positions), design.bulk.shape[1]))
                suspects.update(zip(positions[is_suspect].tolist(), bulk[is_suspect]))
    return suspects


def starting_from(task: Task, bulk: list[np.ndarray]) -> Task:
    """A task with one batch axis, whose search is to start from this bulk in each series."""
    factors = np.ones((task.count, task.length))
    for padded, rows in zip(factors, bulk):
        padded[: len(rows)] = rows[: task.length]
    data = task.data._replace(start_weights=factors)
    return dataclasses.replace(task, series=task.series._replace(data=data))
