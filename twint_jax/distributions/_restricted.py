"""Truncation and censoring on log tails, so that both hold far out and for skew families.

Pickles of version 0.1.0 name this module.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._protocol import is_known
from twint_jax.distributions._rows import replaced_where
from twint_jax.distributions._wrappers import Wrapper, facing_tails, refuse_under_a_transform
from twint_jax.special._arrays import Numbers, as_array, float_dtype
from twint_jax.special._elementary import log_minus, log_plus
from twint_jax.special._incomplete_beta import LogTails
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats._samplers import open_uniform


def _log_mass(start: LogTails, end: LogTails) -> Array:
    """The log probability between two points."""
    return log_minus(*facing_tails(start, end))


class Truncated(Wrapper):
    """A distribution restricted to [low, high].

    Args:
        base: Any univariate class of this library, or a `TransformedDistribution` of one.
        low: The lower bound, or None for an open end.
        high: The upper bound, or None for an open end.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import Truncated, TwinT
        >>> print(f"{Truncated(TwinT(3.0), low=1000.0).mean:.0f}")  # as for a Pareto tail
        1500
    """

    arg_constraints = {  # noqa: RUF012
        "low": constraints.less_than(np.inf),
        "high": constraints.greater_than(-np.inf),
    }
    reparametrized_params = ["low", "high"]  # noqa: RUF012
    pytree_data_fields = ("base_dist", "low", "high")
    low: Array | None
    high: Array | None

    def __init__(
        self,
        base: Distribution,
        low: Numbers | None = None,
        high: Numbers | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        bounds = {}
        for name, given, open_end in (("low", low, -np.inf), ("high", high, np.inf)):
            bound = None if given is None else as_array(name, given)
            # An infinite bound is an open end; as a constraint it would give NUTS a NaN transform.
            is_open = is_known(bound) and np.all(np.asarray(bound) == open_end)
            bounds[name] = None if is_open else bound
        self._bind(base, validate_args, **bounds)
        if validate_args is not False:
            self._check_order(**bounds)

    def _check_order(self, low: ArrayLike | None, high: ArrayLike | None) -> None:
        floor, ceiling = self._base_limits()
        for below, above in ((low, high), (low, ceiling), (floor, high)):
            known = is_known(below) and is_known(above)
            if known and not np.all(np.asarray(below) < np.asarray(above)):
                raise ValueError(
                    "Truncated needs low < high in every element, and some of the base's support "
                    "between them; swap or widen them."
                )

    def get_args(self) -> dict[str, Array]:
        """The bounds that NumPyro is to validate, which an open end is not."""
        return {name: bound for name, bound in super().get_args().items() if bound is not None}

    def _base_limits(self) -> tuple[Array | None, Array | None]:
        support = self.base_dist.support
        return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)

    @numpy_promotion()
    def _limits(self) -> tuple[Array | None, Array | None]:
        """The bounds, narrowed to the base's own support; None where there is none."""
        low, high = self._base_limits()
        if self.low is not None:
            low = self.low if low is None else jnp.maximum(self.low, low)
        if self.high is not None:
            high = self.high if high is None else jnp.minimum(self.high, high)
        return low, high

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        low, high = self._limits()
        if low is None:
            return constraints.real if high is None else constraints.less_than_eq(high)
        return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)

    def _end_tails(self) -> tuple[LogTails, LogTails]:
        """The base's tails at `low` and at `high`."""
        nothing = jnp.asarray(-jnp.inf, self._dtype())
        everything = jnp.zeros_like(nothing)
        at_low = LogTails(nothing, everything) if self.low is None else self._base_tails(self.low)
        at_high = (
            LogTails(everything, nothing) if self.high is None else self._base_tails(self.high)
        )
        return at_low, at_high

    def _log_total(self) -> Array:
        """The base's log probability of the interval; NaN if it is empty."""
        if self.low is None and self.high is None:
            return jnp.zeros((), self._dtype())
        if self.high is None:
            total = self.base_dist.log_sf(self.low)
        elif self.low is None:
            total = self.base_dist.log_cdf(self.high)
        else:
            total = _log_mass(*self._end_tails())
        return jnp.where(total > -jnp.inf, total, jnp.nan)

    def _clip(self, value: Numbers) -> Array:
        clipped = jnp.asarray(as_array("value", value))
        if self.low is not None:
            clipped = jnp.where(clipped < self.low, self.low, clipped)
        if self.high is not None:
            clipped = jnp.where(clipped > self.high, self.high, clipped)
        return clipped

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        inside = self._clip(value)
        outside = (value < inside) | (value > inside)
        return jnp.where(outside, -jnp.inf, self.base_dist.log_prob(inside)) - self._log_total()

    @numpy_promotion()
    def log_cdf(self, value: Numbers) -> Array:
        """log P(X <= value), accurate far out in the tail."""
        at_low, _ = self._end_tails()
        return _log_mass(at_low, self._base_tails(self._clip(value))) - self._log_total()

    @numpy_promotion()
    def log_sf(self, value: Numbers) -> Array:
        """log P(X > value), accurate far out in the tail."""
        _, at_high = self._end_tails()
        return _log_mass(self._base_tails(self._clip(value)), at_high) - self._log_total()

    def cdf(self, value: Numbers) -> Array:
        """P(X <= value)."""
        return jnp.exp(self.log_cdf(value))

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        at_low, at_high = self._end_tails()
        log_total = self._log_total()
        below = log_plus(at_low.lower, log_lower + log_total)
        above = log_plus(at_high.upper, log_upper + log_total)
        return self._clip(self.base_dist._invert_log_tails(below, above))

    @numpy_promotion()
    def icdf(self, q: Numbers) -> Array:
        """The quantile at q."""
        level = jnp.asarray(as_array("q", q), float_dtype(as_array("q", q), self._dtype()))
        return self._invert_log_tails(jnp.log(level), jnp.log1p(-level))

    @numpy_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`."""
        # A tail of at most 1/2 on a random side keeps the uniform's fine steps at both ends.
        side_key, tail_key = jax.random.split(key)
        tail = open_uniform(tail_key, self.shape(tuple(sample_shape)), self._dtype()) / 2
        left = jax.random.bernoulli(side_key, shape=tail.shape)
        small = jnp.log(tail)
        large = jnp.log1p(-tail)
        return self._invert_log_tails(jnp.where(left, small, large), jnp.where(left, large, small))

    @numpy_promotion()
    def _moments_between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        low = low if self.low is None else jnp.maximum(low, self.low)
        high = high if self.high is None else jnp.minimum(high, self.high)
        return self.base_dist._moments_between(low, high)

    @property
    def mean(self) -> Array:
        """The mean: infinite if one open tail has none, and NaN if neither has."""
        return self._moments_between(-np.inf, np.inf)[0]

    @property
    def variance(self) -> Array:
        """The variance: inf if it diverges, and NaN if there is no finite mean."""
        return self._moments_between(-np.inf, np.inf)[1]


class Censored(Wrapper):
    """The likelihood of censored data.

    A censored value is the limit beyond which the true value lies. `sample` draws true values.

    Args:
        base: Any univariate class of this library, or a `TransformedDistribution` of one.
        censored: For each value, -1 (censored on the left), 0 (observed) or 1 (on the right).
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import Censored, TwinT
        >>> print(f"{Censored(TwinT(3.0), censored=1).log_prob(0.0):.3f}")  # log(1/2)
        -0.693
    """

    arg_constraints = {"censored": constraints.integer_interval(-1, 1)}  # noqa: RUF012
    pytree_data_fields = ("base_dist", "censored")
    censored: Array

    def __init__(
        self, base: Distribution, censored: Numbers, *, validate_args: bool | None = None
    ) -> None:
        if is_known(censored):
            censored = np.asarray(censored)  # which stays known while a model is traced
            if censored.dtype == bool or not np.all(np.isin(censored, (-1, 0, 1))):
                raise ValueError(
                    "censored must hold -1 (left), 0 (observed) or 1 (right); "
                    "for a boolean mask of right-censored values, pass mask.astype(int)."
                )
        self._bind(base, validate_args, censored=as_array("censored", censored))

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        refuse_under_a_transform("Censored")
        base = self.base_dist
        code = self.censored
        is_a_code = (code == 0) | (abs(code) == 1)
        log_prob = jnp.where(is_a_code, base.log_prob(value), jnp.nan)
        for side, log_tail in ((-1, type(base).log_cdf), (1, type(base).log_sf)):
            is_on_side = np.asarray(code) == side if is_known(code) else code == side
            log_prob = replaced_where(is_on_side, log_tail, (base, value), log_prob)
        return log_prob

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the base, which are not censored."""
        return self.base_dist.expand(self.batch_shape).sample(key, sample_shape)
