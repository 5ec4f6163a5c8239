"""What truncation, censoring and rounding share: a base with log tails, perhaps transformed."""

import inspect
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    TransformedDistribution,
    biject_to,
    constraints,
)
from numpyro.distributions.transforms import ComposeTransform, Transform

from twint_jax.distributions._protocol import ShapedByParameters, at_rank
from twint_jax.special._arrays import Numbers, as_array, float_dtype
from twint_jax.special._incomplete_beta import LogTails
from twint_jax.special._modes import numpy_promotion


def facing_tails(start: LogTails, end: LogTails) -> tuple[Array, Array]:
    """The larger and the smaller log tail at two points, on whichever side they are small."""
    on_the_right = start.upper < end.lower
    larger = jnp.where(on_the_right, start.upper, end.lower)
    smaller = jnp.where(on_the_right, end.upper, start.lower)
    return larger, smaller


def refuse_under_a_transform(name: str) -> None:
    """NumPyro takes every `log_prob` for a density, and would add a Jacobian to a probability.

    It tells a base nothing of what wraps it, so only the stack of calls can show that.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_qualname == "TransformedDistribution.log_prob":
            raise TypeError(
                f"{name} gives probabilities, to which TransformedDistribution would add the "
                "Jacobian of a density. Transform the base instead, as in "
                f"{name}(TransformedDistribution(base, transform), ...)."
            )
        frame = frame.f_back


class Wrapper(ShapedByParameters):
    """A univariate base with log tails, and arrays that broadcast against its batch."""

    base_dist: Distribution

    def _bind(
        self, base: Distribution, validate_args: bool | None, **arrays: ArrayLike | None
    ) -> None:
        expansion = base.batch_shape if isinstance(base, ExpandedDistribution) else ()
        base = base.base_dist if isinstance(base, ExpandedDistribution) else base
        if type(base) is TransformedDistribution:
            base = Transformed(base)
        if not hasattr(base, "_invert_log_tails"):
            raise TypeError(
                f"{type(self).__name__} needs a base with log tails, but got "
                f"{type(base).__name__}; use a univariate class from twint_jax.distributions, or a "
                "TransformedDistribution of one."
            )
        given = {name: array for name, array in arrays.items() if array is not None}
        batch = jnp.broadcast_shapes(expansion, base.batch_shape, *map(np.shape, given.values()))

        def align(leaf: ArrayLike) -> ArrayLike:
            return jnp.broadcast_to(leaf, batch) if expansion else at_rank(leaf, len(batch))

        self.base_dist = jax.tree.map(align, base)
        for name in arrays:
            setattr(self, name, at_rank(given[name], len(batch)) if name in given else None)
        with numpy_promotion():
            super().__init__(batch, validate_args=validate_args)

    def _shape_of_parameters(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def has_rsample(self) -> bool:
        return True

    def _dtype(self) -> jnp.dtype:
        return float_dtype(*jax.tree.leaves(self))

    def _base_tails(self, value: Numbers) -> LogTails:
        return LogTails(self.base_dist.log_cdf(value), self.base_dist.log_sf(value))

    @numpy_promotion()
    def log_prob(self, value: Numbers, intermediates: None = None) -> Array:
        """The log density; or for a censored or rounded value, the log of its probability."""
        # NumPyro checks a NumPy value with NumPy, which fails against a traced bound.
        return self._log_prob(jnp.asarray(as_array("value", value)))


class Transformed(Wrapper):
    """A `TransformedDistribution` of one of our classes, with the log tails that it lacks."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("base_dist", "transform")
    transform: Transform

    def __init__(self, transformed: TransformedDistribution) -> None:
        self.transform = ComposeTransform(transformed.transforms)
        try:
            is_monotone = self.transform.sign is not None and not transformed.event_shape
        except NotImplementedError:
            is_monotone = False
        if not is_monotone:
            raise TypeError(
                "A transformed base needs transforms of one number that always rise or always "
                "fall, and that say which by their sign, as ExpTransform and AffineTransform do."
            )
        self._bind(transformed.base_dist, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.transform.codomain

    def _pulled_back(self, value: Numbers) -> tuple[Array, Array, Array]:
        """The value, with a harmless one where it is outside the image; and if below or above."""
        support = self.base_dist.support
        limits = (getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf))
        steady = lax.stop_gradient(self.transform)
        ends = [steady(jnp.asarray(limit, self._dtype())) for limit in limits]
        value = jnp.asarray(as_array("value", value))
        is_below = value <= jnp.minimum(*ends)
        is_above = value >= jnp.maximum(*ends)
        within = lax.stop_gradient(steady(biject_to(support)(jnp.zeros((), self._dtype()))))
        return jnp.where(is_below | is_above, within, value), is_below, is_above

    def _log_prob(self, value: Array) -> Array:
        inside, is_below, is_above = self._pulled_back(value)
        origin = self.transform.inv(inside)
        log_prob = self.base_dist.log_prob(origin) - self.transform.log_abs_det_jacobian(
            origin, inside
        )
        return jnp.where(is_below | is_above, -jnp.inf, log_prob)

    @numpy_promotion()
    def _log_tail(self, value: Numbers, is_lower: bool) -> Array:
        inside, is_below, is_above = self._pulled_back(value)
        origin = self.transform.inv(inside)
        takes_lower = (self.transform.sign > 0) == is_lower
        if isinstance(takes_lower, bool):  # which spares the other tail
            tail = (self.base_dist.log_cdf if takes_lower else self.base_dist.log_sf)(origin)
        else:
            tail = jnp.where(takes_lower, *self._base_tails(origin))
        is_none, is_all = (is_below, is_above) if is_lower else (is_above, is_below)
        return jnp.where(is_none, -jnp.inf, jnp.where(is_all, 0, tail))

    def log_cdf(self, value: Numbers) -> Array:
        return self._log_tail(value, is_lower=True)

    def log_sf(self, value: Numbers) -> Array:
        return self._log_tail(value, is_lower=False)

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        rises = self.transform.sign > 0
        tails = jnp.where(rises, log_lower, log_upper), jnp.where(rises, log_upper, log_lower)
        return self.transform(self.base_dist._invert_log_tails(*tails))

    def _moments_between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        raise NotImplementedError("A transformed distribution has no moments here; use its draws.")

    @numpy_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.transform(self.base_dist.expand(self.batch_shape).sample(key, sample_shape))
