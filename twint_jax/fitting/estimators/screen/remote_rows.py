"""The rows of a design that are remote from its bulk, judged by the covariates alone.

Only the hat matrix is used, so the answer does not depend on a covariate's origin, units or coding.
Rows are picked by their values and never by their places, so it does not depend on their order
either, nor on whether repeated rows come as counts.
"""

import numpy as np

from twint_jax.fitting.inputs import aliasing

MOST_LONE_ROWS = 5
_WORTH_PEELING = 0.24  # a leverage; four copies of one mistyped row have a quarter each
_LONE = 4.0  # deviations; see `distances`
_TIED = 1e-7  # leverages that differ by a smaller share are equal

_STARTS = 12
_REGROUPINGS = 3
_LARGEST_GROUP = 0.45  # of the rows; with more, it is not plain which side is the bulk
_LEAST_SEPARATION = 0.7  # cutting a normal covariate in two gives at most 0.64
_CATEGORY = 1 - 1e-9  # the separation of a group that has a coefficient to itself


def columns_of(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A constant and the design's columns, which are 0 in a row that does not count."""
    columns = np.where(counts[:, None] > 0, design.mT, 0.0)
    return np.concatenate([np.ones_like(columns[:, :1]), columns], axis=1)


def leverages(basis: np.ndarray) -> np.ndarray:
    return np.einsum("skr,skr->sr", basis, basis)


def distances(leverage: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Mahalanobis', from a bulk with these counts, beyond what a new row of it would have.

    With few rows for each column, the bulk's covariance is loose, and every new row seems far.
    """
    rank = np.sum(bulk * leverage, axis=1, keepdims=True)
    spare = np.maximum(bulk.sum(axis=1, keepdims=True) - rank - 1, 1)
    return np.sqrt(np.maximum(spare * leverage - rank, 0))


def lone_rows(columns: np.ndarray, counts: np.ndarray, most: int = MOST_LONE_ROWS) -> np.ndarray:
    """The rows of highest leverage are peeled off in turn, since one can hide another.

    Those that are far from what is left are the lone rows.
    """
    columns = np.broadcast_to(columns, (len(counts), *columns.shape[1:]))
    is_lone = np.zeros(counts.shape, bool)
    left = counts.copy()
    may_go = counts.sum(axis=1) / 5
    series = np.arange(len(counts))
    for done in range(most + 1):
        basis, is_outside = aliasing.orthonormal_under(columns[series], left[series])
        leverage = leverages(basis)
        is_far = distances(leverage, left[series]) > _LONE
        is_lone[series] = (left[series] < counts[series]) & is_far & ~is_outside

        leverage = np.minimum(left[series], 1) * leverage
        highest = leverage.max(axis=1, keepdims=True)
        is_next = (leverage > _WORTH_PEELING) & (leverage >= highest * (1 - _TIED))
        has_room = (done == 0) | (np.sum(counts - left, axis=1)[series] + 1 <= may_go[series])
        goes_on = is_next.any(axis=1) & has_room
        series = series[goes_on]
        left[series] *= ~is_next[goes_on]
        if not series.size:
            break
    return is_lone


def _starting_rows(leverage: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Evenly spaced in order of leverage, since a group can hide that of its own members."""
    order = np.argsort(np.where(counts > 0, -leverage, np.inf), axis=1)
    up_to = np.cumsum(np.take_along_axis(counts, order, axis=1), axis=1)
    shares = np.arange(_STARTS) / _STARTS
    places = [np.argmax(up_to > share * up_to[:, -1:], axis=1) for share in shares]
    return np.take_along_axis(order, np.stack(places, axis=1), axis=1).T


def remote_group(columns: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best separated group of each series, which may be empty, and its separation.

    That is the R-squared of the group's indicator on the covariates, which for one row is about
    its leverage. A group grows from one row, by regressing its indicator and cutting halfway.
    """
    basis, _ = aliasing.orthonormal_under(columns, counts)
    basis = basis[:, 1:]  # which leaves the covariates centred
    total = counts.sum(axis=1, keepdims=True)
    best_group = np.zeros(counts.shape, bool)
    best = np.zeros((len(counts), 1))
    for row in _starting_rows(leverages(basis), counts):
        direction = np.take_along_axis(basis, row[:, None, None], axis=2)
        cut = np.sum(direction * direction, axis=1) / 2
        for _ in range(_REGROUPINGS):
            group = (counts > 0) & ((direction.mT @ basis)[:, 0] > cut)
            size = np.sum(counts * group, axis=1, keepdims=True)
            direction = basis @ (counts * group)[..., None]
            explained = np.sum(direction * direction, axis=1)
            cut = (explained / size - explained / (total - size)) / 2
        separation = explained / (size * (1 - size / total))
        is_better = (separation > np.maximum(best, _LEAST_SEPARATION)) & (separation < _CATEGORY)
        is_better &= size <= _LARGEST_GROUP * total
        best_group = np.where(is_better, group, best_group)
        best = np.where(is_better, separation, best)
    return best_group, best[:, 0]
