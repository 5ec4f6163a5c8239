"""What a fit gives for one series, or for each of a batch."""

from typing import Generic, NamedTuple

from jax import Array

from twint_jax.stats._family import Values

COV_TYPES = ("observed", "sandwich", "cluster", "hac")


class ErrorKind(NamedTuple):
    """What a model that makes its own errors needs to know of the user's options."""

    cov_type: str | Array  # or its place in `COV_TYPES`; see `Series.error_kind`
    lags: int | Array
    clusters: Array | None
    is_sampled: bool


class Solution(NamedTuple, Generic[Values]):
    """Vectors are flat, in the model's layout.

    `root @ root.T` has the estimates' correlations. Unlike a covariance it cannot overflow, and
    unlike the correlations themselves it keeps its digits when one of them is very near 1.
    """

    values: Values
    stderr: Values
    root: Values
    loglik: Values
    nobs: Values
    status: Values
    steps: Values
    details: dict[str, Values]  # what only some fits give; see `Model.detail_sizes`
