"""The likelihood of values that were rounded, which is the probability of an interval about each.

That is a difference of tails, unless the interval is so narrow that they would cancel. Then the
density is integrated over it.
"""

import copy

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._protocol import is_known
from twint_jax.distributions._wrappers import Wrapper, facing_tails, refuse_under_a_transform
from twint_jax.special._arrays import Numbers, as_array, float_dtype, leading_axis
from twint_jax.special._elementary import log_minus
from twint_jax.special._incomplete_beta import LogTails
from twint_jax.special._modes import numpy_promotion

# Gauss and Legendre's rules on (-1, 1). The rough one shows how far the other can be trusted.
_FINE_NODES, _FINE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_ROUGH_NODES, _ROUGH_WEIGHTS = np.polynomial.legendre.leggauss(3)

_WIDE_GAP = 1.0  # between two log tails; beyond it, their difference loses no digit
_TAIL_ROUNDINGS = 8  # the usual error of a log tail


def _log_mean_densities(base: Distribution, centre: Array, width: Array) -> tuple[Array, Array]:
    """By the fine rule and by the rough; NaN where a node has no density."""
    unchecked = copy.copy(base)
    unchecked._validate_args = False  # a node may lie outside the support
    nodes = leading_axis([*_FINE_NODES, *_ROUGH_NODES], centre)
    log_densities = unchecked.log_prob(centre + width / 2 * nodes)
    has_density = jnp.isfinite(log_densities).all(axis=0)
    fine, rough = jnp.split(jnp.where(has_density, log_densities, 0), [len(_FINE_NODES)])

    def log_mean(logs: Array, weights: np.ndarray) -> Array:
        mean = logsumexp(logs + leading_axis(np.log(weights / 2).tolist(), centre), axis=0)
        return jnp.where(has_density, mean, jnp.nan)

    return log_mean(fine, _FINE_WEIGHTS), log_mean(rough, _ROUGH_WEIGHTS)


class Rounded(Wrapper):
    """The likelihood of rounded data, as `fit` has it with `resolution=`.

    `log_prob(y)` is the log probability that the base lies within half of `resolution` of y.

    Args:
        base: Any univariate class of this library, or a `TransformedDistribution` of one.
        resolution: The step that each value was rounded to. With 0 a value is exact, and has the
            base's density.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import Rounded, TwinT
        >>> print(f"{Rounded(TwinT(float('inf')), resolution=2.0).log_prob(0.0):.3f}")  # log(0.683)
        -0.382
    """

    arg_constraints = {"resolution": constraints.nonnegative}  # noqa: RUF012
    support = constraints.real  # a value may be rounded to outside the base's own
    pytree_data_fields = ("base_dist", "resolution")
    resolution: Array

    def __init__(
        self, base: Distribution, resolution: Numbers, *, validate_args: bool | None = None
    ) -> None:
        step = as_array("resolution", resolution)
        if is_known(step) and not np.all(np.isfinite(step) & (np.asarray(step) >= 0)):
            raise ValueError(
                "resolution must be finite and not negative; give the step that values were "
                "rounded to, or 0 for an exact one."
            )
        self._bind(base, validate_args, resolution=step)

    @property
    def has_rsample(self) -> bool:
        return False

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        refuse_under_a_transform("Rounded")
        shape = jnp.broadcast_shapes(value.shape, self.batch_shape)
        centre = jnp.broadcast_to(value, shape).astype(float_dtype(value, self._dtype()))
        is_exact = self.resolution == 0
        ends = self._base_tails(centre + self.resolution * leading_axis([-0.5, 0.5], centre))
        larger, smaller = facing_tails(*(LogTails(*tails) for tails in zip(*ends)))

        gap = larger - smaller
        may_be_narrow = gap < _WIDE_GAP
        width = jnp.where(may_be_narrow, self.resolution, 0)
        fine, rough = _log_mean_densities(self.base_dist, centre, width)
        # The difference of the tails has this error, over the gap.
        rounding = _TAIL_ROUNDINGS * jnp.finfo(centre.dtype).eps * (1 - larger)
        is_narrow = may_be_narrow & (jnp.abs(fine - rough) * gap <= rounding)

        by_rule = fine + jnp.log(jnp.where(is_narrow & jnp.logical_not(is_exact), width, 1))
        by_tails = log_minus(larger, jnp.where(is_narrow, -jnp.inf, smaller))
        log_prob = jnp.where(is_narrow, by_rule, by_tails)
        return jnp.where(self.resolution >= 0, log_prob, jnp.nan)

    @numpy_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the base, each rounded to a multiple of `resolution`."""
        draws = self.base_dist.expand(self.batch_shape).sample(key, sample_shape)
        is_exact = self.resolution == 0
        step = jnp.where(is_exact, 1, self.resolution)
        return jnp.where(is_exact, draws, jnp.round(draws / step) * step)
