"""The rows that the robust estimator sets aside: remote in the covariates, and off the line.

The likelihood discounts any other outlier itself. These it cannot, since a few of them can hold the
line at a higher peak than the rest have. So each remote row is tested against a line that only the
`bulk` has a say in. The bulk is chosen without y, which keeps those tests honest in small samples.

This runs in NumPy, before the fit, on arrays that are laid out as in `resistant_designs`.
"""

import numpy as np
from scipy import special

from twint_jax.fitting.estimators.screen import bulk
from twint_jax.fitting.estimators.screen.prediction_tests import (
    FARTHEST_RESPONSE,
    Predictions,
    Regressions,
    after_readmission,
    least_squares,
    predictions,
)
from twint_jax.fitting.estimators.screen.resistant_designs import (
    ResistantDesign,
    deviation_of,
    median_of,
    resistant_design,
    smallest,
)
from twint_jax.fitting.execution import chunks
from twint_jax.fitting.execution.task import Task, no_rows
from twint_jax.mle.models.common.rows import row_weights

_NUMBERS_AT_ONCE = 2**16

_LEAST_DF = 3  # that trimming or setting aside must leave, so that there is still an estimate
_ONE_TRIMMED_IN = 3
_TRIMMING_STEPS = 3

# Levels of two-sided tests, which benchmarks/robust.py checks. Those for a set of rows are shared
# among them, as Bonferroni's are.
_OUTLIER_IN_BULK = 0.05  # for the whole bulk
_SUSPECT = 0.02  # for one remote row, against the bulk
_PROOF = (0.05, 0.003)  # for all remote rows: against the bulk, and then against all but suspects
_COMPANION = 0.01  # for one suspect, once another has been proved bad
_PATTERN = 0.001  # for whether remote rows are off the line more often than the bulk's are
_FAR = 0.01  # for a row of such a pattern, whose noise may otherwise just grow towards the edge

_LEAST_LEVERAGE = 0.2  # a lone row with less cannot hold the line, so the likelihood may judge it


def _regressions(task: Task, positions: np.ndarray) -> tuple[ResistantDesign, Regressions]:
    """Held coefficients are taken out of y, and there is always a constant."""
    data, fixed, *_ = task.take(positions)
    held = task.model.layout.unflatten(fixed)["coef"]
    y = data.y - (data.covariates["design"] @ np.nan_to_num(held)[..., None])[..., 0]
    y = np.broadcast_to(y, (len(positions), y.shape[1]))
    is_used = (row_weights(data) > 0) & np.isfinite(y)
    if np.all(is_used == is_used[0]):  # so that a shared design is studied once
        is_used = is_used[:1]
    design = resistant_design(data.covariates["design"] * np.isnan(held)[:, None], is_used)

    y = np.where(design.is_used, y, np.nan)
    y = y - median_of(y)
    deviation = deviation_of(y)
    y = y / np.where(np.isinf(deviation), 1, deviation)
    y = np.nan_to_num(y).clip(-FARTHEST_RESPONSE, FARTHEST_RESPONSE)
    if data.measurement.sigma is None:
        return design, Regressions(design.columns, y)
    sigma = np.where(design.is_used, data.measurement.sigma, np.nan)
    precision = np.nan_to_num(median_of(sigma) / sigma)
    return design, Regressions(design.columns * precision[:, None], y * precision)


def _against_bulk(regressions: Regressions, is_bulk: np.ndarray) -> Predictions:
    """The bulk's line is found by trimmed squares, since it may have outliers of its own."""
    count = is_bulk.sum(axis=1)
    spare = np.maximum(count - regressions.columns.shape[1] - _LEAST_DF, 0)
    kept = is_bulk
    for _ in range(_TRIMMING_STEPS):
        distances = np.where(is_bulk, np.abs(least_squares(regressions, kept).residuals), np.inf)
        kept = smallest(distances, count - spare // _ONE_TRIMMED_IN) & is_bulk
    level = _OUTLIER_IN_BULK / count[:, None]
    return after_readmission(regressions, kept, is_bulk, level, are_trimmed=True)


def _is_a_pattern(is_off: np.ndarray, is_bulk: np.ndarray, is_remote: np.ndarray) -> np.ndarray:
    """Whether more remote rows are off the line than the noise's own tails explain.

    If not, setting them all aside would only make the tails of a long series look lighter.
    """

    def count(rows: np.ndarray) -> np.ndarray:
        return rows.sum(axis=1, keepdims=True)

    rate = (count(is_off & is_bulk) + 1) / (count(is_bulk) + 2)  # Laplace's rule of succession
    return special.bdtrc(count(is_off & is_remote) - 1, count(is_remote), rate) < _PATTERN


def _are_bad(design: ResistantDesign, regressions: Regressions) -> np.ndarray:
    is_used = design.is_used
    is_bulk = bulk.rows_of_bulk(design)
    is_remote = is_used & ~is_bulk
    first = _against_bulk(regressions, is_bulk)
    is_harmless = is_remote & (first.leverages < _LEAST_LEVERAGE) & ~first.fail(_SUSPECT)
    first = predictions(regressions, first.kept | is_harmless, peers=is_bulk | is_harmless)
    is_suspect = is_remote & first.fail(_SUSPECT)
    if not is_suspect.any():
        return is_suspect

    # The remote rows that lie on the line sharpen the test of the others.
    others = is_used & ~is_suspect
    second = predictions(regressions, (first.kept | is_remote) & others, peers=others)
    remote_count = np.maximum(is_remote.sum(axis=1, keepdims=True), 1)
    first_level, second_level = (level / remote_count for level in _PROOF)
    is_proved = is_suspect & first.fail(first_level) & second.fail(second_level)
    is_off = second.fail(_COMPANION)
    count = second.kept.sum(axis=1, keepdims=True)
    rank = count - second.df
    is_far = count * second.leverages > special.chdtri(rank, _FAR)
    pulls_with_others = is_far & _is_a_pattern(is_off, is_bulk, is_remote)
    matters = pulls_with_others | (second.leverages > _LEAST_LEVERAGE)
    is_bad = is_suspect & is_off & matters & np.any(is_proved & matters, axis=1, keepdims=True)
    left = np.sum(is_used & ~is_bad, axis=1, keepdims=True)
    return is_bad & (left >= rank + _LEAST_DF)


def bad_remote_rows(task: Task) -> np.ndarray:
    """For each series, a tuple of the rows to set aside."""
    rows = no_rows(task.count)

    def screen(positions: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            is_bad = _are_bad(*_regressions(task, positions))
        for place in np.flatnonzero(is_bad.any(axis=1)):
            rows[positions[place]] = tuple(np.flatnonzero(is_bad[place]).tolist())

    if task.length:
        rows_at_once = _NUMBERS_AT_ONCE // task.model.layout.size
        chunks.side_by_side(screen, list(task.in_batches(np.arange(task.count), rows_at_once)))
    return rows
