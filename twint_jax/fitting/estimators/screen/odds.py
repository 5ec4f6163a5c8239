"""The log odds that some remote rows are wrong, against that all rows are right.

A mistyped covariate leaves y ordinary, while a real extreme row is extreme in y too. So each side
is scored by its probability of all the responses. The rows that are kept get that of their robust
fit, and those set aside get that of responses which have nothing to do with the line.
"""

import numpy as np

from twint_jax.fitting.estimators.screen.tables import Table, deviation, median
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.robust.remoteness import LEAST_DISTANCE

# The log odds of a fault before the responses are seen, at the least distance that is suspect. They
# grow with the log of the distance, since few real covariates have a row a hundred deviations out.
_PRIOR = -4.0
_PRIOR_FOR_DISTANCE = 1.5
_FARTHEST = 100.0  # deviations; so that distance alone never sets a row aside
_UNRELATED_DF = 4  # of a Student t


def _log_kernel(z: np.ndarray) -> np.ndarray:
    return -(_UNRELATED_DF + 1) * np.log(np.hypot(1, z / np.sqrt(_UNRELATED_DF)))


def _as_unrelated(table: Table, rows: np.ndarray, least_spread: np.ndarray) -> np.ndarray:
    """They scatter as all the responses do, about a centre of their own that is one more."""
    from scipy import special

    centre = median(table.y, table.counts)
    spread = np.fmax(deviation(table.y - centre, table.counts), least_spread[:, None])
    counts = table.counts * rows
    own_centre = median(table.y, counts)
    log_height = -np.log(spread * np.sqrt(_UNRELATED_DF) * special.beta(_UNRELATED_DF / 2, 1 / 2))
    log_densities = log_height + _log_kernel((table.y - own_centre) / spread)
    return (
        np.sum(counts * log_densities, axis=1) + _log_kernel((own_centre - centre) / spread)[:, 0]
    )


def _for_pinning_the_line(table: Table, rows: np.ndarray) -> np.ndarray:
    """Occam's factor: remote rows narrow the range of lines that fit, and must pay for that."""
    basis, _ = aliasing.orthonormal_under(table.standard_columns(), table.counts * ~rows)
    remote = basis * np.sqrt(table.counts * rows)[:, None]
    sizes = np.linalg.svd(np.nan_to_num(remote), compute_uv=False)
    return np.sum(np.log(np.hypot(1, sizes)), axis=1)


def evidence(table: Table, rows: np.ndarray, gain: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log of the Bayes factor. `gain` is the score without the rows, less that with them.

    `scale` is the noise's, in the first of those fits.
    """
    typical_sigma = median(table.sigma, table.counts)[:, 0]
    unrelated = _as_unrelated(table, rows, least_spread=scale * typical_sigma)
    # A curve may rest on one remote point by design, as on the top dose of a series.
    occam = 0 if table.is_curve else _for_pinning_the_line(table, rows)
    return gain + unrelated + occam


def prior(distance: np.ndarray) -> np.ndarray:
    growth = _PRIOR_FOR_DISTANCE * np.log(np.minimum(distance, _FARTHEST) / LEAST_DISTANCE)
    return np.where(distance > LEAST_DISTANCE, _PRIOR + growth, -np.inf)
