"""The twin-t folded at zero."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._base import Declared
from twint_jax.special._elementary import LOG2, log1mexp
from twint_jax.stats import _univariate, multivariate, twint
from twint_jax.stats._functions import as_array, compiled


class HalfTwinT(Declared):
    """|X| for a twin-t X centred on 0: a prior for scales."""

    support = constraints.positive
    arg_constraints = {"df": constraints.positive, "scale": constraints.positive}  # noqa: RUF012
    reparametrized_params = ["df", "scale"]  # noqa: RUF012
    _family = twint._family
    _functions: ClassVar[Any] = _univariate
    df: Array
    scale: Array

    def __init__(
        self,
        df: ArrayLike,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, scale, sampler=sampler, validate_args=validate_args)

    def _parameters(self) -> list[ArrayLike]:
        return [self.df, 0.0, self.scale]

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.abs(super().sample(key, sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        value = as_array("value", value)
        return jnp.where(value < 0, -jnp.inf, self._call(_univariate.logpdf, value) + LOG2)

    def cdf(self, value: ArrayLike) -> Array:
        return multivariate.radial_cdf(as_array("value", value) / self.scale, self.df, 1)

    def log_cdf(self, value: ArrayLike) -> Array:
        cdf = self.cdf(value)
        near = jnp.where(cdf == 0, -jnp.inf, jnp.log(jnp.where(cdf == 0, 1, cdf)))
        return jnp.where(cdf < 0.5, near, log1mexp(jnp.where(cdf < 0.5, -1, self.log_sf(value))))

    def log_sf(self, value: ArrayLike) -> Array:
        value = as_array("value", value)
        return jnp.where(value <= 0, 0, self._call(_univariate.logsf, value) + LOG2)

    def icdf(self, q: ArrayLike) -> Array:
        return self.scale * multivariate.radial_ppf(q, self.df, 1)

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        invert = compiled(_univariate.invert_log_tails, self._family)
        return invert(jnp.logaddexp(0, log_lower) - LOG2, log_upper - LOG2, *self._parameters())

    @property
    def mean(self) -> Array:
        return -self._call(_univariate.expected_shortfall, 0.5)

    @property
    def variance(self) -> Array:
        return self._call(_univariate.var) - self.mean**2

    @property
    def mode(self) -> Array:
        return self._call(_univariate.mode)

    def entropy(self) -> Array:
        return super().entropy() - LOG2
