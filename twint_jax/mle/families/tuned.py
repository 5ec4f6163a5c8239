"""The base of families whose derivatives are written out by hand, for speed.

Each is tested against the automatic route of `Parametrisation`, in tests/mle/test_families.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, scalars_by_autodiff
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Parametrisation
from twint_jax.special._arrays import by_precision

_HEADROOM = 2**20  # below the largest float, for the factors that a family puts on z


def clip_limit(like: Array) -> float:
    """Beyond this many scales every kernel is a pure power, and z^10 is still in range."""
    return by_precision(like, 1e25, 1e5)


def _within(x: Array, limit: float) -> Array:
    """`jnp.clip` as two selects, which vectorise, and pass NaN on."""
    return jnp.where(jnp.abs(x) > limit, jnp.where(x > 0, limit, -limit), x)


class ClippedZ(NamedTuple):
    """z, twice over. Derivatives use the clipped one, and only a log is taken of the other."""

    clipped: Jet
    unclipped: Array

    @staticmethod
    def of(z: Array) -> "ClippedZ":
        return ClippedZ(
            clipped=Jet.variable("z", _within(z, clip_limit(z))),
            unclipped=_within(z, float(jnp.finfo(z.dtype).max) / _HEADROOM),
        )

    @property
    def is_far(self) -> Array:
        return jnp.abs(self.unclipped) >= clip_limit(self.unclipped)

    def times(self, factor: Jet) -> "ClippedZ":
        return ClippedZ(self.clipped * factor, self.unclipped * factor.value)

    def plus(self, shift: Jet) -> "ClippedZ":
        return ClippedZ(self.clipped + shift, self.unclipped + shift.value)


class FrameJets(NamedTuple):
    log_width: Jet
    inverse_width: Jet
    shift: Jet


class Tuned(Parametrisation, ABC):
    """A subclass gives the log density of z as a jet, and this class does the rest."""

    @abstractmethod
    def log_density(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        """The log density of z, with its derivatives in "z" and `shape_variables`."""

    def jets_of(self, scalars: Callable[[Array], Sequence[Array]], coordinates: Array) -> list[Jet]:
        """Functions of the coordinates alone, which are cheap to differentiate automatically."""
        return scalars_by_autodiff(scalars, coordinates, self.shape_variables)

    def frame_jets(self, coordinates: Array) -> FrameJets:
        def scalars(coordinates: Array) -> Sequence[Array]:
            frame = self.frame(coordinates)
            return frame.log_width, jnp.exp(-frame.log_width), frame.shift

        return FrameJets(*self.jets_of(scalars, coordinates))

    def _log_density_as_held(self, z: ClippedZ, coordinates: Array, smoothing: Array) -> Jet:
        """`log_density`, where the model's location and scale may be those of x."""
        if not (self.holds_scale or self.holds_loc):
            return self.log_density(z, coordinates, smoothing)
        frame = self.frame_jets(coordinates)
        z = z.times(frame.inverse_width) if self.holds_scale else z
        z = z.plus(-frame.shift) if self.holds_loc else z
        log_density = self.log_density(z, coordinates, smoothing)
        return log_density - frame.log_width if self.holds_scale else log_density

    def row_derivatives(
        self, residual: Array, log_scale: Array, coordinates: Array, smoothing: Array
    ) -> Jet:
        inverse_scale = jnp.exp(-log_scale)
        standardised = ClippedZ.of(residual * inverse_scale)
        jet = self._log_density_as_held(standardised, coordinates, smoothing)

        # The chain rule for z = (y - location) / scale, written out so as to share its products.
        z = standardised.clipped.value
        score = jet.slope("z")
        curvature = jet.curvature("z", "z")
        slope_of_z_score = z * curvature + score
        slopes = {LOCATION: -score * inverse_scale, LOG_SCALE: -z * score - 1}
        curvatures = {
            (LOCATION, LOCATION): curvature * inverse_scale * inverse_scale,
            (LOCATION, LOG_SCALE): slope_of_z_score * inverse_scale,
            (LOG_SCALE, LOG_SCALE): slope_of_z_score * z,
        }
        for shape in self.shape_variables:
            slopes[shape] = jet.slope(shape)
            curvatures[LOCATION, shape] = -jet.curvature("z", shape) * inverse_scale
            curvatures[LOG_SCALE, shape] = -jet.curvature("z", shape) * z
        for pair in combinations_with_replacement(self.shape_variables, 2):
            curvatures[pair] = jet.curvature(*pair)
        return Jet.of(jet.value - log_scale, slopes, curvatures)


class Innovation(Tuned):
    """A family that can be standardised, and so can drive a GARCH model."""

    @abstractmethod
    def mean_and_deviation(self, coordinates: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of z, smooth up to any light-tailed limit."""


class Discounting(Tuned):
    """A symmetric family for which the robust estimator has been calibrated.

    It has one shape or none, whose coordinate is 0 for the normal.
    """

    @abstractmethod
    def discount(self, z: Array, coordinates: Array) -> Array:
        """A row's pull on its location, as a share of what a normal body would give it."""
