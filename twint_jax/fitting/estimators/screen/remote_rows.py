"""The rows of a design that are remote from its bulk, judged by the covariates alone.

Only the hat matrix is used, so the answer does not depend on a covariate's origin, units or coding.
Rows are picked by their values and never by their places, so it does not depend on their order
either, nor on whether repeated rows come as counts.
"""

import numpy as np

from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.robust import remoteness

MOST_LONE_ROWS = 5
_LONE = 4.0  # deviations; see `remoteness.distances`
_TIED = 1e-7  # leverages that differ by a smaller share are equal


def columns_of(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A constant and the design's columns, which are 0 in a row that does not count."""
    columns = np.zeros((len(counts), 1 + design.shape[-1], counts.shape[-1]))
    columns[:, 0] = 1
    np.copyto(columns[:, 1:], design.mT, where=counts[:, None] > 0)
    return columns


def leverages(basis: np.ndarray) -> np.ndarray:
    return np.einsum("skr,skr->sr", basis, basis)


def lone_rows(
    columns: np.ndarray, counts: np.ndarray, basis: np.ndarray, most: int = MOST_LONE_ROWS
) -> np.ndarray:
    """The rows of highest leverage are peeled off in turn, since one can hide another.

    Those that are far from what is left are the lone rows. `basis` is the columns' own.
    """
    is_lone = np.zeros(counts.shape, bool)
    left = counts.copy()
    may_go = counts.sum(axis=1) / 5
    series = np.arange(len(counts))
    leverage = leverages(basis)
    for done in range(most):
        leverage = np.minimum(left[series], 1) * leverage
        highest = leverage.max(axis=1, keepdims=True)
        is_next = (leverage > remoteness.WORTH_PEELING) & (leverage >= highest * (1 - _TIED))
        has_room = (done == 0) | (np.sum(counts - left, axis=1)[series] + 1 <= may_go[series])
        goes_on = is_next.any(axis=1) & has_room
        series = series[goes_on]
        if not series.size:
            break
        left[series] *= ~is_next[goes_on]

        basis, is_outside = aliasing.orthonormal_under(columns[series], left[series])
        leverage = leverages(basis)
        is_far = remoteness.distances(leverage, left[series]) > _LONE
        is_lone[series] = (left[series] < counts[series]) & is_far & ~is_outside
    return is_lone


def _starting_rows(leverage: np.ndarray, counts: np.ndarray) -> np.ndarray:
    order = np.argsort(np.where(counts > 0, -leverage, np.inf), axis=1)
    up_to = np.cumsum(np.take_along_axis(counts, order, axis=1), axis=1)
    places = np.argmax(up_to[:, None] > remoteness.STARTS[:, None] * up_to[:, None, -1:], axis=2)
    return np.take_along_axis(order, places, axis=1)


def remote_group(counts: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best separated group of each series, which may be empty, and its separation."""
    centred = basis[:, 1:]
    rows = _starting_rows(leverages(centred), counts)
    starts = np.take_along_axis(centred.mT, rows[..., None], axis=1)
    groups = remoteness.grown_groups(centred, counts, starts)
    best = np.arange(len(counts)), groups.separation.argmax(axis=1)
    separation = groups.separation[best]
    return (groups.members[best] * counts > 0) & (separation[:, None] > 0), separation
