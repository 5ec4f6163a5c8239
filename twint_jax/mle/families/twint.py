"""The twin-t, in one dimension or several: the radial kernel at W = z^2 / 2."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.sums import computed_once, fused_sums
from twint_jax.mle.families import radial
from twint_jax.mle.families.base import LEAST_DF, LOCATION, LOG_SCALE, BodyFrame, Parametrisation
from twint_jax.mle.families.tuned import ClippedZ, Discounting, Innovation
from twint_jax.mle.families.twint_height import log_height_in_u
from twint_jax.special._arrays import Scalar, by_precision
from twint_jax.special._elementary import LOG2, at_most, positive_log
from twint_jax.stats._formulas import twint
from twint_jax.stats._formulas.radial import log_sphere

# With tails about as heavy as a Cauchy's, the likelihood often has a peak at each cluster.
MULTIMODAL_DF = 1.2
_MOST_SINH = (1e150, 1e18)  # whose squares are in range, in float64 and float32


class Terms(NamedTuple):
    """Six terms in which the kernel and all its derivatives are linear."""

    damped: Array  # W / cosh(t)
    damped_cube: Array
    remainder: Array
    pull: Array  # z / cosh(t), which is minus the score
    pull_by_damped_square: Array
    curvature: Array  # in z


def terms_of(z: ClippedZ, u: Array) -> Terms:
    """One logarithm and one square root for each observation."""
    alpha = radial.safe_sqrt(u)
    w = z.clipped.value * z.clipped.value / 2
    sinh = alpha * w
    cosh = jnp.sqrt(1 + sinh * sinh)
    sech = 1 / cosh
    t = positive_log(jnp.where(z.is_far, jnp.abs(z.unclipped), sinh + cosh))
    t = jnp.where(z.is_far, 2 * t + jnp.log(jnp.where(alpha > 0, alpha, 1)), t)
    damped = w * sech
    pull = z.clipped.value * sech
    return Terms(
        damped=damped,
        damped_cube=damped * damped * damped,
        remainder=radial.remainder(damped, t, alpha),
        pull=pull,
        pull_by_damped_square=pull * (damped * damped),
        curvature=sech - 2 * sech**3,
    )


def log_kernel(z: ClippedZ, u: Jet) -> Jet:
    terms = terms_of(z, u.value)
    in_u = radial.kernel_in_u(terms.damped, terms.damped_cube, terms.remainder, u.value)
    return Jet.of(
        in_u.value,
        slopes={"z": -terms.pull, "u": in_u.slope},
        curvatures={
            ("z", "z"): terms.curvature,
            ("z", "u"): terms.pull_by_damped_square / 2,
            ("u", "u"): in_u.curvature,
        },
    ).at(z=z.clipped, u=u)


def summed_log_kernel(sums: Terms, log_scale: Jet, u: Jet) -> Jet:
    """The sum of the kernel over z = (y - location) / scale, from the sums of its terms.

    The chain rule is applied after the sums, which is what makes the symmetric fit so cheap.
    """
    in_u = radial.kernel_in_u(sums.damped, sums.damped_cube, sums.remainder, u.value)
    inverse_scale = jnp.exp(-log_scale.value)
    mixed = 2 * (u.value * sums.pull_by_damped_square - sums.pull) * inverse_scale
    return Jet.of(
        in_u.value,
        slopes={"loc": sums.pull * inverse_scale, "scale": 2 * sums.damped, "u": in_u.slope},
        curvatures={
            ("loc", "loc"): sums.curvature * inverse_scale * inverse_scale,
            ("loc", "scale"): mixed,
            ("loc", "u"): -sums.pull_by_damped_square / 2 * inverse_scale,
            ("scale", "scale"): 4 * (u.value * sums.damped_cube - sums.damped),
            ("scale", "u"): -sums.damped_cube,
            ("u", "u"): in_u.curvature,
        },
    ).at(loc=Jet.variable(LOCATION, jnp.zeros_like(inverse_scale)), scale=log_scale, u=u)


class Twin(radial.Radial, Innovation, Discounting):
    """The first coordinate is the tail's."""

    searched: ClassVar = {"df": (LEAST_DF, math.inf)}
    moderate: ClassVar = {"df": (3.0, math.inf)}
    converges_quadratically = True
    usual_steps = 7

    def shapes(self, coordinates: Array) -> Array:
        return self.tail_index(coordinates)

    def coordinates(self, shapes: Array) -> Array:
        return self.tail_coordinate(shapes)

    def bounds(self) -> tuple[Array, Array]:
        return self.vector([0.0]), self.vector([self.heaviest])

    def frame(self, coordinates: Array) -> BodyFrame:
        log_width = self.heaviness(coordinates[0]).log_width(beta=2.0)
        return BodyFrame(log_width=log_width, shift=jnp.zeros_like(log_width))

    def absolute_moment(self, order: int, coordinates: Array) -> Array:
        """E |z|^order, from the integral of the same kernel over 1 + order dimensions."""
        u, log_height = self.kernel_constants(coordinates)
        log_ratio = log_height - radial.log_height_at_centre(u, 2.0, 1 + order)
        return jnp.exp(log_ratio + (log_sphere(1) - log_sphere(1 + order)))

    def mean_and_deviation(self, coordinates: Array) -> tuple[Array, Array]:
        return jnp.zeros((), coordinates.dtype), jnp.sqrt(self.absolute_moment(2, coordinates))

    def discount(self, z: Array, coordinates: Array) -> Array:
        alpha = computed_once(2 * self.heaviness(coordinates[0]).value)
        sinh = at_most(alpha * z * z / 2, by_precision(z, *_MOST_SINH))
        return jnp.sqrt(1 / (1 + sinh * sinh))  # XLA does not vectorise the inverse of a root

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        return [df]

    def step_limits(self, coordinates: Array) -> Array:
        return self.vector([self.tail_step_limit])

    def is_spike(self, coordinates: Array) -> Array:
        return ~self.held[0] & self.is_at_heaviest(coordinates[0])

    def may_have_other_peaks(self, coordinates: Array) -> Array:
        return self.tail_index(coordinates[0]) < MULTIMODAL_DF

    def is_normal_limit(self, coordinates: Array) -> Array:
        return coordinates[0] == 0

    def kernel_constants(self, coordinates: Array) -> Sequence[Array]:
        """u, and the log density at the centre."""
        u = self.heaviness(coordinates[0]).u(beta=2.0, dim=self.dim)
        return u, radial.log_height_at_centre(u, 2.0, self.dim)

    def _constant_jets(self, coordinates: Array) -> Sequence[Jet]:
        if self.dim > 1:
            return self.jets_of(self.kernel_constants, coordinates)
        (u,) = self.jets_of(lambda at: [self.heaviness(at[0]).u(beta=2.0, dim=1)], coordinates)
        return u, computed_once(log_height_in_u(u.value)).at(u=u)

    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        u, log_height = self._constant_jets(coordinates)
        return log_kernel(z, u) + log_height

    def log_density_from_log_square(self, coordinates: Array) -> Callable[[Jet], Jet]:
        u, log_height = self._constant_jets(coordinates)
        return lambda log_square: radial.kernel_from_log(log_square + -LOG2, u) + log_height

    def log_typical_square(self, coordinates: Array) -> Array:
        return self.heaviness(coordinates[0]).log_typical_square(2.0, self.dim)

    def log_scale_of_z(self, log_scale: Array, coordinates: Array) -> Jet:
        of_model = Jet.variable(LOG_SCALE, log_scale)
        return of_model + self.frame_jets(coordinates).log_width if self.holds_scale else of_model

    def summed_derivatives(
        self,
        residual: Array,
        log_scale: Array,
        coordinates: Array,
        smoothing: Array,
        weights: Array,
    ) -> Jet:
        u, log_height = self._constant_jets(coordinates)
        log_unit = self.log_scale_of_z(log_scale, coordinates)
        terms = terms_of(ClippedZ.of(residual * jnp.exp(-log_unit.value)), u.value)
        count, *sums = fused_sums([weights, *(term * weights for term in terms)])
        kernel = summed_log_kernel(Terms(*sums), log_unit, u)
        return computed_once((log_height - log_unit) * count + kernel)


def twin_within(family: Parametrisation, held_df: Array) -> Twin:
    """The twin-t that `family` nests. `held_df` is NaN if df is free."""
    return Twin(twint.declaration, held_df[None], dim=family.dim, holds_scale=family.holds_scale)


def df_if_light(tail_index: Array) -> Array:
    """The held df that a held tail index implies: only the light-tailed limit carries over."""
    return jnp.where(jnp.isinf(tail_index), tail_index, jnp.nan)
