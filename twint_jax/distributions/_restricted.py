"""Truncation and censoring on log tails, so that both hold far out and for skew families."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, ExpandedDistribution, constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._base import at_rank
from twint_jax.special._arrays import float_dtype
from twint_jax.special._elementary import LOG2
from twint_jax.stats._functions import as_array
from twint_jax.stats._samplers import open_uniform


def _log_minus(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)), with finite gradients at either extreme."""
    empty, whole = larger <= smaller, smaller == -jnp.inf
    gap = jnp.where(empty | whole, -1, smaller - larger)
    near = jnp.log(-jnp.expm1(jnp.maximum(gap, -1)))
    rest = jnp.where(gap > -LOG2, near, jnp.log1p(-jnp.exp(jnp.minimum(gap, -0.5))))
    return jnp.where(empty, -jnp.inf, larger + jnp.where(whole, 0, rest))


def _log_plus(first: Array, second: Array) -> Array:
    empty = (first == -jnp.inf) & (second == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, first), second))


class _Wrapper(Distribution):
    """A univariate base with log tails, and arrays that broadcast against its batch."""

    base_dist: Any

    def _bind(self, base: Any, validate_args: bool | None, **arrays: Any) -> None:
        expansion = base.batch_shape if isinstance(base, ExpandedDistribution) else ()
        base = base.base_dist if isinstance(base, ExpandedDistribution) else base
        if not hasattr(base, "_invert_log_tails"):
            raise TypeError(
                f"{type(self).__name__} needs a base with log tails, but got "
                f"{type(base).__name__}; use a univariate class from twint_jax.distributions."
            )
        given = {name: as_array(name, a) for name, a in arrays.items() if a is not None}
        batch = jnp.broadcast_shapes(expansion, base.batch_shape, *map(np.shape, given.values()))

        def align(leaf: Any) -> Any:
            return jnp.broadcast_to(leaf, batch) if expansion else at_rank(leaf, len(batch))

        self.base_dist = jax.tree.map(align, base)
        for name in arrays:
            setattr(self, name, at_rank(given[name], len(batch)) if name in given else None)
        super().__init__(batch, validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def has_rsample(self) -> bool:
        return True


class Truncated(_Wrapper):
    """`base` restricted to [low, high]. Leave a bound as None for an open end."""

    pytree_data_fields = ("base_dist", "low", "high")
    low: Any
    high: Any

    def __init__(
        self,
        base: Distribution,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        def known(value: Any) -> bool:
            return value is not None and not isinstance(value, jax.core.Tracer)

        # An infinite bound is an open end; as a constraint it would give NUTS a NaN transform.
        low = None if known(low) and np.all(np.asarray(low) == -np.inf) else low
        high = None if known(high) and np.all(np.asarray(high) == np.inf) else high
        checked = known(low) and known(high) and validate_args is not False
        if checked and not np.all(np.asarray(low) < np.asarray(high)):
            raise ValueError("Truncated needs low < high in every element; swap or widen them.")
        self._bind(base, validate_args, low=low, high=high)

    def _limits(self) -> tuple[Any, Any]:
        """The bounds, narrowed to the base's own support; None where there is none."""
        support = self.base_dist.support
        floor, ceiling = (
            getattr(support, "lower_bound", None),
            getattr(support, "upper_bound", None),
        )

        def tighter(pick: Any, own: Any, inherited: Any) -> Any:
            if own is None or inherited is None:
                return inherited if own is None else own
            return pick(own, inherited)

        return tighter(jnp.maximum, self.low, floor), tighter(jnp.minimum, self.high, ceiling)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        low, high = self._limits()
        if low is None:
            return constraints.real if high is None else constraints.less_than_eq(high)
        return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)

    def _tails(self, value: Any, default: float = 0.0) -> tuple[Array, Array]:
        if value is None:
            ends = jnp.array([-jnp.inf, 0.0], float_dtype(*jax.tree.leaves(self)))
            return (ends[0], ends[1]) if default < 0 else (ends[1], ends[0])
        return self.base_dist.log_cdf(value), self.base_dist.log_sf(value)

    def _ends(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return self._tails(self.low, -np.inf), self._tails(self.high, np.inf)

    @staticmethod
    def _log_mass(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
        """The base's log probability between two points, from whichever tails are small."""
        right = start[1] < end[0]
        return _log_minus(jnp.where(right, start[1], end[0]), jnp.where(right, end[1], start[0]))

    def _log_total(self) -> Any:
        if self.high is None:
            return 0.0 if self.low is None else self.base_dist.log_sf(self.low)
        return (
            self.base_dist.log_cdf(self.high) if self.low is None else self._log_mass(*self._ends())
        )

    def _clip(self, value: Any) -> Array:
        value = jnp.asarray(as_array("value", value))
        value = value if self.low is None else jnp.where(value < self.low, self.low, value)
        return value if self.high is None else jnp.where(value > self.high, self.high, value)

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        # NumPyro checks a NumPy value with NumPy, which fails against a traced bound.
        return self._log_prob(jnp.asarray(as_array("value", value)))

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        inside = self._clip(value)
        outside = jnp.abs(inside - value) > 0
        return jnp.where(outside, -jnp.inf, self.base_dist.log_prob(inside) - self._log_total())

    def log_cdf(self, value: ArrayLike) -> Array:
        return self._log_mass(self._ends()[0], self._tails(self._clip(value))) - self._log_total()

    def log_sf(self, value: ArrayLike) -> Array:
        return self._log_mass(self._tails(self._clip(value)), self._ends()[1]) - self._log_total()

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(value))

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        low, high = self._ends()
        total = self._log_mass(low, high)
        tails = _log_plus(low[0], log_lower + total), _log_plus(high[1], log_upper + total)
        return self._clip(self.base_dist._invert_log_tails(*tails))

    def icdf(self, q: ArrayLike) -> Array:
        q = as_array("q", q)
        return self._invert_log_tails(jnp.log(q), jnp.log1p(-q))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = float_dtype(*jax.tree.leaves(self))
        side, key = jax.random.split(key)
        tail = open_uniform(key, self.shape(tuple(sample_shape)), dtype) / 2
        left, small, large = (
            jax.random.bernoulli(side, shape=tail.shape),
            jnp.log(tail),
            jnp.log1p(-tail),
        )
        return self._invert_log_tails(jnp.where(left, small, large), jnp.where(left, large, small))


class Censored(_Wrapper):
    """The likelihood of censored data: `censored` is -1 (left), 0 (observed) or 1 (right).

    A censored value is the limit beyond which the true value lies. `sample` draws true values.
    """

    pytree_data_fields = ("base_dist", "censored")
    censored: Any

    def __init__(
        self, base: Distribution, censored: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(censored, jax.core.Tracer):
            codes = np.asarray(censored)
            if codes.dtype == bool or not np.all(np.isin(codes, (-1, 0, 1))):
                raise ValueError(
                    "censored must hold -1 (left), 0 (observed) or 1 (right); "
                    "for a boolean mask of right-censored values, pass mask.astype(int)."
                )
        self._bind(base, validate_args, censored=censored)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self.base_dist.support

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        base, code = self.base_dist, self.censored
        tail = jnp.where(code < 0, base.log_cdf(value), base.log_sf(value))
        return jnp.where(code == 0, base.log_prob(value), jnp.where(abs(code) == 1, tail, jnp.nan))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.expand(self.batch_shape).sample(key, sample_shape)
