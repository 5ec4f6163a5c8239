"""The log odds that some remote rows are wrong, against that all rows are right.

A mistyped covariate leaves y ordinary, while a real extreme row is extreme in y too. So each side
is scored by its probability of all the responses. The rows that are kept get that of their robust
fit, and those set aside get that of responses which have nothing to do with the line.
"""

import numpy as np

from twint_jax.fitting.estimators.screen.suspects import Suspects
from twint_jax.fitting.estimators.screen.tables import Table, deviation, median
from twint_jax.fitting.inputs import aliasing

# Log odds against a fault, before the data are seen: for each lone row, and for each further row
# of a group. The second is what keeps a long table's curvature from ever adding up to a fault.
_FOR_A_LONE_ROW = 1.5
_FOR_A_ROW_OF_A_GROUP = 0.4


def _as_unrelated(table: Table, rows: np.ndarray, least_spread: np.ndarray) -> np.ndarray:
    """They scatter as all the responses do, by a Cauchy law, about a centre that is one more."""
    centre = median(table.y, table.counts)
    spread = np.fmax(deviation(table.y - centre, table.counts), least_spread[:, None])
    counts = table.counts * rows
    own_centre = median(table.y, counts)
    log_densities = -np.log(np.pi * spread) - 2 * np.log(
        np.hypot(1, (table.y - own_centre) / spread)
    )
    of_centre = -2 * np.log(np.hypot(1, (own_centre - centre) / spread))
    return np.sum(counts * log_densities, axis=1) + of_centre[:, 0]


def _for_pinning_the_line(table: Table, rows: np.ndarray) -> np.ndarray:
    """Occam's factor: remote rows narrow the range of lines that fit, and must pay for that."""
    basis, _ = aliasing.orthonormal_under(table.standard_columns(), table.counts * ~rows)
    remote = basis * np.sqrt(table.counts * rows)[:, None]
    sizes = np.linalg.svd(np.nan_to_num(remote), compute_uv=False)
    return np.sum(np.log(np.hypot(1, sizes)), axis=1)


def _prior(table: Table, suspects: Suspects) -> np.ndarray:
    """Lone rows also pay for the number of ways to choose them, and a group pays as one row."""
    from scipy import special

    total = table.counts.sum(axis=1)
    size = np.sum(table.counts * suspects.rows, axis=1)
    log_choices = -np.log1p(total) - special.betaln(total - size + 1, size + 1)
    as_lone_rows = _FOR_A_LONE_ROW * size + log_choices
    as_group = _FOR_A_LONE_ROW + np.log(total) + _FOR_A_ROW_OF_A_GROUP * (size - 1)
    return -np.where(suspects.separation > 0, as_group, as_lone_rows)


def log_odds(
    table: Table, suspects: Suspects, gain: np.ndarray, scale: np.ndarray, is_curve: bool
) -> np.ndarray:
    """`gain` is the score of the fit without the suspects, less that with them.

    `scale` is the noise's, in the first of those.
    """
    typical_sigma = median(table.sigma, table.counts)[:, 0]
    unrelated = _as_unrelated(table, suspects.rows, least_spread=scale * typical_sigma)
    occam = 0 if is_curve else _for_pinning_the_line(table, suspects.rows)
    return gain + unrelated + occam + _prior(table, suspects)
