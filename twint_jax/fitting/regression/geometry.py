"""Where the rows of a robust fit lie, which gives the spread near any row and how well the
variance of any contrast is known. Arrays have the series first, and the rows last."""

import functools
from collections.abc import Mapping

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.degrees import Denominator
from twint_jax.fitting.inputs import aliasing
from twint_jax.mle.models.common.designs import LEAST_ROOM
from twint_jax.mle.models.common.robust import degrees_of_freedom, spread

_AS_NOISY_AS_A_SANDWICH = 0.75  # the share not borrowed; it was set by the sizes of tests


def _within_clusters(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    _, codes = np.unique(clusters, return_inverse=True)
    lines = np.arange(values[..., 0].size).reshape(*values.shape[:-1], 1)
    _, cells = np.unique(lines * (codes.max() + 1) + codes[:, None], return_inverse=True)
    return np.bincount(cells.ravel(), values.ravel())[cells]


def _within_lags(values: np.ndarray, lags: int) -> np.ndarray:
    from scipy import ndimage

    bartlett = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
    return ndimage.convolve1d(values, bartlett, mode="constant")


class _Span:
    """The basis that a fit made of some columns. Its series may share them, and their counts."""

    def __init__(self, columns: np.ndarray, counts: np.ndarray):
        own_counts = counts[: len(columns)]
        self.shares = own_counts / own_counts.sum(axis=1, keepdims=True)
        # Rows of an identity, which count for nothing, come out as the transform itself.
        size = columns.shape[1]
        identity = np.broadcast_to(np.eye(size), (len(columns), size, size))
        with_identity = np.concatenate([identity, columns], axis=2)
        basis, _ = aliasing.orthonormal_under(
            with_identity, np.pad(self.shares, ((0, 0), (size, 0)))
        )
        self.transform, self.basis = np.split(basis, [size], axis=2)


class Geometry:
    def __init__(
        self,
        task: Task,
        details: Mapping[str, np.ndarray],
        counts: np.ndarray,
        columns: np.ndarray,
        spread_follows: np.ndarray,
    ):
        """`columns` are the Jacobian over each row's sigma, and `details` are the fit's."""
        self._task = task
        self._counts = counts
        self._residual_df = details["df"][:, None, :1]
        self._spread_coefficients = details["spread"]
        self._line = _Span(columns, counts)
        self._spread = self._line if spread_follows is columns else _Span(spread_follows, counts)
        self._frame = spread.frame_of(self._spread.basis, self._spread.shares)

        total = counts.sum(axis=1, keepdims=True)
        of_one = degrees_of_freedom.weight_of_one(counts, task.settings.is_sampled)
        leverage = of_one * np.sum(self._line.basis**2, axis=1) / total
        self.leverage = np.where(leverage > 1 - LEAST_ROOM, 1, leverage)

    def _spreads_in_basis(self, basis: np.ndarray) -> np.ndarray:
        if not self._spread_coefficients.size:
            return np.ones((len(self._counts), basis.shape[-1]))
        terms = spread.terms_at(basis, self._frame)
        return np.exp(self._spread_coefficients[:, None] @ terms)[:, 0]

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """Each fitted row's, as a factor on `scale`."""
        return self._spreads_in_basis(self._spread.basis)

    def spreads_at(self, spread_follows: np.ndarray) -> np.ndarray:
        """The same for new rows."""
        return self._spreads_in_basis(self._spread.transform @ spread_follows)

    def _moves(self, contrasts: np.ndarray) -> np.ndarray:
        """How far each row's noise moves each contrast, which is a column of `contrasts`."""
        in_basis = self._line.transform @ contrasts
        in_basis = in_basis / np.abs(in_basis).max(axis=1, keepdims=True)
        relative = self.spreads
        if self._spread_coefficients.size:  # a row with no residual has the typical spread
            has_residual = self._counts * (self.leverage < 1)
            log_sum = np.sum(has_residual * np.log(relative), axis=1, keepdims=True)
            typical = np.exp(log_sum / has_residual.sum(axis=1, keepdims=True))
            assumed = spread.for_errors(relative / typical, self._frame.dimension[:, 0])
            relative = np.where(self.leverage < 1, assumed, 1)
        return (
            np.nan_to_num(in_basis.mT @ self._line.basis)
            * degrees_of_freedom.stressed(relative)[:, None]
        )

    def _degrees_of_freedom(self, parts: np.ndarray) -> np.ndarray:
        settings = self._task.settings
        counts = self._counts[:, None]
        emphasis = counts if settings.is_sampled else 1
        parts = parts * emphasis
        if settings.cov_type == "observed":
            leverage = self.leverage[:, None]
            return degrees_of_freedom.with_borrowing(parts, counts, leverage, self._residual_df)
        if self._task.data.clusters is not None:
            in_term = _within_clusters(counts * parts, self._task.data.clusters)
        elif settings.cov_type == "hac":
            overlap = degrees_of_freedom.overlap_of_lags(settings.lags)
            in_term = overlap * _within_lags(counts * parts, settings.lags)
        else:
            in_term = parts * emphasis
        return degrees_of_freedom.without_borrowing(parts, counts, in_term, self._residual_df)

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each column of `contrasts`."""
        return self._degrees_of_freedom(self._moves(contrasts) ** 2)

    def of_test(self, contrasts: np.ndarray, given: int) -> Denominator:
        """For the later columns together, once the first few are allowed for.

        The inverse of a noisy sandwich is too large, and more so the more constraints there are. So
        Wald's statistic is taken as Hotelling's, as by Tipton and Pustejovsky (2015).
        """
        independent, _ = aliasing.orthonormal_under(self._moves(contrasts), self._counts)
        tested = independent[:, given:]
        constraints = np.count_nonzero(tested.any(axis=2), axis=1)
        parts = np.sum(tested**2, axis=1)
        df = self._degrees_of_freedom(parts[:, None])[:, 0]
        lost = constraints - 1.0
        if self._task.settings.cov_type == "observed":  # what is borrowed adds no noise
            own_share = np.sum(self._counts * parts * (1 - self.leverage), axis=1) / constraints
            lost *= np.minimum(own_share / _AS_NOISY_AS_A_SANDWICH, 1) ** 2
            lost *= ~degrees_of_freedom.is_textbook(self._counts, self.leverage)
        left = np.maximum(df - lost, np.minimum(df, 1))
        return Denominator(left, factor=left / df)
