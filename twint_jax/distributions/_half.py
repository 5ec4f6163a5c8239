"""The twin-t folded at zero. Pickles of version 0.1.0 name this module."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._base import Declared
from twint_jax.special._arrays import Numbers, as_array
from twint_jax.special._elementary import LOG2, log1mexp
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats import _truncated, _univariate, multivariate, twint


class HalfTwinT(Declared):
    """|X| for a twin-t X centred on 0: a prior for scales.

    Args:
        df: The index of the tail, above 0; inf is the half normal.
        scale: That of X.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import HalfTwinT
        >>> print(f"{HalfTwinT(float('inf')).icdf(0.95):.2f}")
        1.96
    """

    support = constraints.positive
    arg_constraints = {"df": constraints.positive, "scale": constraints.positive}  # noqa: RUF012
    reparametrized_params = ["df", "scale"]  # noqa: RUF012
    _family = twint._family
    _functions: ClassVar = _univariate
    df: Array
    scale: Array

    def __init__(
        self,
        df: Numbers,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, scale, sampler=sampler, validate_args=validate_args)

    def _parameters(self) -> list[ArrayLike]:
        return [self.df, 0.0, self.scale]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`."""
        return jnp.abs(super().sample(key, sample_shape))

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        return jnp.where(value < 0, -jnp.inf, self._call(_univariate.logpdf, value) + LOG2)

    def _unit(self) -> Array:
        """The scale, or NaN where it is not valid."""
        return jnp.where((self.scale > 0) & (self.scale < jnp.inf), self.scale, jnp.nan)

    @numpy_promotion()
    def cdf(self, value: Numbers) -> Array:
        """P(X <= value)."""
        distance = jnp.asarray(as_array("value", value)) / self._unit()
        return multivariate.radial_cdf(distance, self.df, 1)

    @numpy_promotion()
    def log_cdf(self, value: Numbers) -> Array:
        """log P(X <= value), accurate far out in the tail."""
        cdf = self.cdf(value)
        near = jnp.where(cdf == 0, -jnp.inf, jnp.log(jnp.where(cdf == 0, 1, cdf)))
        return jnp.where(cdf < 0.5, near, log1mexp(jnp.where(cdf < 0.5, -1, self.log_sf(value))))

    @numpy_promotion()
    def log_sf(self, value: Numbers) -> Array:
        """log P(X > value), accurate far out in the tail."""
        value = as_array("value", value)
        return jnp.where(value <= 0, 0, self._call(_univariate.logsf, value) + LOG2)

    @numpy_promotion()
    def icdf(self, q: Numbers) -> Array:
        """The quantile at q."""
        return self._unit() * multivariate.radial_ppf(q, self.df, 1)

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        below = jnp.logaddexp(0, log_lower) - LOG2
        return self._call(_univariate.invert_log_tails, below, log_upper - LOG2)

    def _moments_between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        return self._call(
            _truncated.mean_and_variance, jnp.where(jnp.greater(low, 0), low, 0.0), high
        )

    @property
    def mean(self) -> Array:
        """The mean, which is not finite if a tail is too heavy."""
        return -self._call(_univariate.expected_shortfall, 0.5)

    @property
    def variance(self) -> Array:
        """The variance: inf if it diverges, and NaN if there is no finite mean."""
        return self._call(_univariate.var) - self.mean**2

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return self._call(_univariate.mode)

    def entropy(self) -> Array:
        """The differential entropy, in nats."""
        return super().entropy() - LOG2
