"""`regress` as a scikit-learn estimator. It needs the extra "sklearn"."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_array
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'twint_jax.sklearn needs scikit-learn; run pip install ".[sklearn]".'
    ) from error

from twint_jax.fitting.execution.limits import MOST_COLUMNS
from twint_jax.fitting.inputs import aliasing, row_wise
from twint_jax.fitting.regression.regress import regress
from twint_jax.fitting.regression.result import RegressionResult

__all__ = ["TwinTRegressor"]


def _checked_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    given = 1.0 if sample_weight is None else sample_weight
    weights = np.full(rows, given) if np.isscalar(given) else given
    checked = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
    if checked.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {checked.shape}; give one for each of {rows} rows."
        )
    row_wise.check_values("weights", checked)
    if not checked.any():
        raise ValueError("Every sample weight is zero; give some rows a positive one.")
    return checked


class TwinTRegressor(RegressorMixin, BaseEstimator):
    """Linear regression by the default of `regress`: least squares, unless there are outliers.

    A feature that is a combination of the intercept and the features before it gets a coefficient
    of 0, as the last of a one-hot encoding does.

    Args:
        fit_intercept: Whether the line has one.
        family: As in `regress`.
        remote: As in `regress`.

    Attributes:
        coef_: The coefficient of each feature.
        intercept_: The intercept, or 0.
        result_: The `RegressionResult`, with any intercept first. It is None if the line passes
            through every row, and so leaves nothing to estimate the noise from.

    Examples:
        >>> from twint_jax.sklearn import TwinTRegressor
        >>> X = [[1], [2], [3], [4], [5], [6], [7], [8]]
        >>> y = [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]
        >>> print(TwinTRegressor().fit(X, y).coef_.round(1))
        [2.]
    """

    def __init__(
        self, *, fit_intercept: bool = True, family: str = "twint", remote: str | None = None
    ):
        self.fit_intercept = fit_intercept
        self.family = family
        self.remote = remote

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the line. Whole weights count their rows, and any others are sampling weights."""
        features, targets = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True
        )
        rows, width = features.shape
        if width + self.fit_intercept > MOST_COLUMNS:
            raise ValueError(
                f"X has {width:,} features, and the limit is {MOST_COLUMNS} with the intercept; "
                "keep fewer, as OneHotEncoder's max_categories does."
            )
        dense = features.toarray() if hasattr(features, "toarray") else features
        design = np.column_stack([np.ones((rows, int(self.fit_intercept))), dense])
        weights = _checked_weights(sample_weight, rows)
        coef = self._coefficients(design, targets, weights)
        self.coef_ = coef[int(self.fit_intercept) :]
        self.intercept_ = float(coef[0]) if self.fit_intercept else 0.0
        return self

    def _coefficients(self, design: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        counts = weights > 0
        columns = range(design.shape[1])
        held = np.full(len(columns), np.nan)
        held[aliasing.dependent_columns(design[counts], columns)] = 0
        is_free = np.isnan(held)
        self.result_: RegressionResult | None = None
        if is_free.sum() == counts.sum() or np.ptp(y[counts].astype(float)) == 0:
            held[is_free], *_ = np.linalg.lstsq(design[counts][:, is_free], y[counts])
            return held
        self.result_ = regress(
            y, design, weights=weights, fixed={"coef": held}, family=self.family, remote=self.remote
        )
        return np.asarray(self.result_.coef)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The line at these rows."""
        check_is_fitted(self)
        features = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return features @ self.coef_ + self.intercept_
