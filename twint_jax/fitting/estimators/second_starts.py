"""A second start for maximum likelihood, where remote rows may hold its line.

Such rows can draw both least squares and the resistant line to the wrong peak. The other rows, the
bulk, then show a trend about the fitted line. Where they do, the series is fitted again from a
line, and in coordinates, that the remote rows have no part in.

A fit flags the few series whose columns are lopsided, and only those are looked at here.
"""

import numpy as np

from twint_jax.fitting.estimators.screen import remote_rows
from twint_jax.fitting.estimators.screen.tables import Table, deviation
from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.core.status import NON_FINITE, TOO_FEW
from twint_jax.mle.models.interface.solution import Solution

_CLIPPED = 2.0  # deviations; so that an outlier neither makes a trend nor hides one
# In log-likelihood. Making outliers of the remote rows costs more, so a weaker trend cannot win.
_LEAST_TREND = 4.0
_LET_GO = 3.0  # deviations; a line that moves less at every remote row is on the same peak
_LEAST_WEIGHT = 1e-120


def _may_be_captured(
    table: Table, is_remote: np.ndarray, basis: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """For each series, whether remote rows may be holding its line. `coef` may be NaN."""
    residuals = (table.y - (table.design @ coef[..., None])[..., 0]) / table.sigma
    pulls = np.nan_to_num(residuals / deviation(residuals, table.counts)).clip(-_CLIPPED, _CLIPPED)

    bulk = table.counts * ~is_remote
    count = bulk.sum(axis=1)
    pulls -= (np.sum(bulk * pulls, axis=1) / count)[:, None]  # not 0 for a skew family
    trend = ((basis @ (bulk * pulls)[..., None]).mT @ basis)[:, 0]
    explained = np.sum(bulk * trend**2, axis=1) / np.sum(bulk * pulls**2, axis=1)
    gain = -count / 2 * np.log1p(-np.minimum(explained, 1))

    lets_go = np.any(is_remote & (np.abs(trend) > _LET_GO), axis=1)
    has_no_line = np.isnan(coef).any(axis=1) & is_remote.any(axis=1)
    return has_no_line | ((gain > _LEAST_TREND) & lets_go)


def start_weights_of_suspects(task: Task, solution: Solution[np.ndarray]) -> dict[int, np.ndarray]:
    """The factor on each row's weight, by the position of each series that is worth refitting."""
    flagged = np.flatnonzero(solution.details.get("is_lopsided", ()))
    flagged = flagged[~np.isin(solution.status[flagged], (TOO_FEW, NON_FINITE))]
    suspects: dict[int, np.ndarray] = {}

    def examine(positions: np.ndarray) -> None:
        table = Table.of(task, positions)
        columns, counts, basis = table.covariates()
        coef = task.model.layout.unflatten(solution.values[positions])["coef"]
        is_lone = remote_rows.lone_rows(columns, counts, basis)
        rest = counts * ~is_lone
        group, _ = remote_rows.remote_group(rest, aliasing.orthonormal_under(columns, rest).basis)
        for is_remote in (is_lone | group, is_lone):  # a group may be sound, so the second wins
            bulk = counts * ~is_remote
            basis, _ = aliasing.orthonormal_under(columns, bulk)
            is_suspect = _may_be_captured(table, is_remote, basis, coef)

            # A remote row keeps some weight, since it may be the only one of its category.
            squared_distances = bulk.sum(axis=1, keepdims=True) * remote_rows.leverages(basis)
            weights = np.where(is_remote, np.clip(squared_distances**-2, _LEAST_WEIGHT, 1), 1)
            weights = np.broadcast_to(weights, table.counts.shape)
            suspects.update(zip(positions[is_suspect].tolist(), weights[is_suspect]))

    blocks.for_each(task, examine, positions=flagged)
    return dict(sorted(suspects.items()))


def starting_from(task: Task, start_weights: list[np.ndarray]) -> Task:
    """A task with one batch axis, whose search is to start from these in each series."""
    factors = np.ones((task.count, task.length))
    for padded, rows in zip(factors, start_weights):
        padded[: len(rows)] = rows[: task.length]
    return task.with_series(task.series._replace(data=task.data._replace(start_weights=factors)))
