"""Where the rows of a robust fit lie, which gives the spread near any row and how well the
variance of any contrast is known. Arrays have the series first, and the rows last."""

import functools

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.designs import LEAST_ROOM
from twint_jax.mle.models.common.robust import degrees_of_freedom, spread


def _within_clusters(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    _, codes = np.unique(clusters, return_inverse=True)
    lines = np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1)
    _, cells = np.unique(lines * (codes.max() + 1) + codes[:, None], return_inverse=True)
    return np.bincount(cells.ravel(), values.ravel())[cells]


def _within_lags(values: np.ndarray, lags: int) -> np.ndarray:
    from scipy import ndimage

    bartlett = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
    return ndimage.convolve1d(values, bartlett, mode="constant")


class Geometry:
    def __init__(self, task: Task, columns: np.ndarray, counts: np.ndarray, of_spread: np.ndarray):
        """`columns` are the Jacobian over each row's sigma, and `of_spread` is the fit's detail."""
        self._task = task
        self._counts = counts
        self._of_spread = of_spread
        total = counts.sum(axis=1, keepdims=True)

        # Rows of an identity, which count for nothing, come out as the transform itself.
        size = columns.shape[1]
        identity = np.broadcast_to(np.eye(size), (len(columns), size, size))
        shares = counts[: len(columns)] / total[: len(columns)]
        with_identity = np.concatenate([identity, columns], axis=2)
        basis, _ = aliasing.orthonormal_under(with_identity, np.pad(shares, ((0, 0), (size, 0))))
        self._transform, self._basis = np.split(basis, [size], axis=2)
        self._frame = spread.frame_of(self._basis, shares)

        leverage = np.minimum(counts, 1) * np.sum(self._basis**2, axis=1) / total
        self.leverage = np.where(leverage > 1 - LEAST_ROOM, 1, leverage)
        is_free = task.free()[:, task.model.layout.place("coef")]
        self._residual_df = (total - is_free.sum(axis=1, keepdims=True))[:, None]

    def _spreads_in_basis(self, basis: np.ndarray) -> np.ndarray:
        if not self._of_spread.size:
            return np.ones((len(self._counts), basis.shape[-1]))
        return np.exp(self._of_spread[:, None] @ spread.terms_at(basis, self._frame))[:, 0]

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """Each fitted row's, as a factor on `scale`."""
        return self._spreads_in_basis(self._basis)

    def spreads_at(self, columns: np.ndarray) -> np.ndarray:
        """The same for new rows."""
        return self._spreads_in_basis(self._transform @ columns)

    def _moves(self, contrasts: np.ndarray) -> np.ndarray:
        """How far each row's noise moves each contrast, which is a column of `contrasts`."""
        in_basis = self._transform @ contrasts
        in_basis = in_basis / np.abs(in_basis).max(axis=1, keepdims=True)
        relative = self.spreads
        if self._of_spread.size:  # a row with no residual has the typical spread
            has_residual = self._counts * (self.leverage < 1)
            log_sum = np.sum(has_residual * np.log(relative), axis=1, keepdims=True)
            typical = np.exp(log_sum / has_residual.sum(axis=1, keepdims=True))
            relative = np.where(self.leverage < 1, relative, typical)
        return np.nan_to_num(in_basis.mT @ self._basis) * relative[:, None]

    def _degrees_of_freedom(self, parts: np.ndarray) -> np.ndarray:
        settings = self._task.settings
        counts = self._counts[:, None]
        if settings.cov_type == "observed":
            leverage = self.leverage[:, None]
            return degrees_of_freedom.with_borrowing(parts, counts, leverage, self._residual_df)
        if self._task.data.clusters is not None:
            in_term = _within_clusters(counts * parts, self._task.data.clusters)
        elif settings.cov_type == "hac":
            overlap = degrees_of_freedom.overlap_of_lags(settings.lags)
            in_term = overlap * _within_lags(counts * parts, settings.lags)
        else:
            in_term = parts
        return degrees_of_freedom.without_borrowing(parts, counts, in_term, self._residual_df)

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each column of `contrasts`."""
        return self._degrees_of_freedom(self._moves(contrasts) ** 2)

    def of_test(self, contrasts: np.ndarray, given: int) -> np.ndarray:
        """Those of the variance of the later columns together, once the first are allowed for."""
        independent, _ = aliasing.orthonormal_under(self._moves(contrasts), self._counts)
        parts = np.sum(independent[:, given:] ** 2, axis=1, keepdims=True)
        return self._degrees_of_freedom(parts)[:, 0]
