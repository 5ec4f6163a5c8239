"""How a family is fitted. This class fits any declaration; a subclass only does it better.

A parametrisation maps the shapes to coordinates in which the likelihood is a regular problem in a
box. It also writes the standard variable as x = width (z + shift), where z is centred on the mode
and has the scale of the body. A model works with the location and scale of z, which barely move
when a shape does.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet, by_autodiff
from twint_jax.mle.core.parameters import Parameter
from twint_jax.mle.families.cusps import Cusps
from twint_jax.special._arrays import Scalar
from twint_jax.special._autodiff import elementwise
from twint_jax.stats._family import Domain, Elliptical, Family, Univariate

# The variables of a jet, beside `Parametrisation.shape_variables`.
LOCATION = "location"
LOG_SCALE = "log_scale"

LEAST_DF = 0.01  # a run that gets here is collapsing onto tied values
_POSITIVE_RANGE = (LEAST_DF, 1e4)  # where a positive shape is sought, if its family does not say
_LIGHT_TAILED_START = 100.0  # stands for df = inf among starts, where a coordinate cannot reach it


class BodyFrame(NamedTuple):
    """x = exp(log_width) (z + shift)."""

    log_width: Array
    shift: Array


@dataclass(frozen=True)
class Parametrisation:
    """A family as one series is fitted. Shapes and their coordinates are vectors, in one order."""

    declaration: Family
    held_shapes: Array  # NaN where free
    dim: int = 1
    holds_scale: bool = False  # the model's scale is then that of x, and not that of z
    holds_loc: bool = False  # and its location is loc, and not the mode

    searched: ClassVar[dict[str, tuple[float, float]]] = {}  # the range of a shape, by its name
    # The range in which a shape leaves a fit to few rows regular; see `estimators/few_rows.py`.
    moderate: ClassVar[dict[str, tuple[float, float]]] = {}
    # A skewness that trades against the location, and so has a peak on each side of 0.
    mirrored_shape: ClassVar[str | None] = None
    mode_is_loc: ClassVar[bool] = False
    is_least_squares: ClassVar[bool] = False
    converges_quadratically: ClassVar[bool] = False
    usual_steps: ClassVar[int | None] = None  # within which nearly every long series is done
    only_approaches_normal: ClassVar[bool] = False  # no run can land on the normal limit
    cusps: ClassVar[Cusps | None] = None

    # Coordinates

    @classmethod
    def shape_parameters(cls, declaration: Family) -> list[Parameter]:
        parameters = []
        for name, domain in declaration.shapes:
            default = _POSITIVE_RANGE if domain.is_positive else (domain.low, domain.high)
            searched = cls.searched.get(name, default)
            parameters.append(
                Parameter(name, domain, is_tail_index=domain.allows_inf, searched=searched)
            )
        return parameters

    @property
    def held(self) -> Array:
        return ~jnp.isnan(self.held_shapes)

    @property
    def shape_variables(self) -> list[str]:
        return [f"shape_{k}" for k in range(self.held_shapes.size)]

    @property
    def _domains(self) -> list[Domain]:
        return [shape.domain for shape in self.declaration.shapes]

    def vector(self, values: Sequence[Scalar]) -> Array:
        return jnp.asarray(values, self.held_shapes.dtype)

    def shapes(self, coordinates: Array) -> Array:
        """By default a positive shape is the exp of its coordinate, and any other is itself."""
        pairs = zip(self._domains, coordinates)
        free = self.vector([jnp.exp(k) if domain.is_positive else k for domain, k in pairs])
        return jnp.where(self.held, self.held_shapes, free)

    def coordinates(self, shapes: Array) -> Array:
        pairs = zip(self._domains, shapes)
        free = self.vector([jnp.log(s) if domain.is_positive else s for domain, s in pairs])
        return jnp.where(self.held, 0, free)  # since a held shape may be infinite

    def coordinates_with_held(self, shapes: Array) -> Array:
        """The coordinates of `shapes`, once held values have replaced theirs."""
        return self.coordinates(jnp.where(self.held, self.held_shapes, shapes))

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the coordinates."""
        ranges = [parameter.searched for parameter in self.shape_parameters(self.declaration)]
        lower, upper = jnp.asarray(ranges, self.held_shapes.dtype).reshape(-1, 2).T
        return self.coordinates(lower), self.coordinates(upper)

    def frame(self, coordinates: Array) -> BodyFrame:
        """By default z is x less its mode."""
        zero = jnp.zeros((), coordinates.dtype)
        if not isinstance(self.declaration, Univariate):
            return BodyFrame(log_width=zero, shift=zero)
        mode = elementwise(self.declaration.mode)(*self.shapes(coordinates))
        return BodyFrame(log_width=zero, shift=jnp.asarray(mode, zero.dtype))

    # The search

    def shapes_like_twin(self, df: Scalar) -> Sequence[Scalar]:
        """The shapes of the member that is, or is most like, the twin-t with this df."""

        def like_twin(domain: Domain) -> Scalar:
            if domain.allows_inf:
                return jnp.minimum(df, _LIGHT_TAILED_START)
            return (domain.low + domain.high) / 2 if domain.is_bounded else domain.ordinary_value

        return [like_twin(domain) for domain in self._domains]

    def step_limits(self, coordinates: Array) -> Array:
        return jnp.ones_like(coordinates)

    def is_spike(self, coordinates: Array) -> Array:
        """Whether the shapes have run off to where the density is a spike."""
        return jnp.asarray(False)

    def may_have_other_peaks(self, coordinates: Array) -> Array:
        """Whether a peak with these shapes is reason enough to try every start."""
        return jnp.asarray(True)

    def is_normal_limit(self, coordinates: Array) -> Array:
        return jnp.asarray(False)

    def term_size(self, coordinates: Array) -> Scalar:
        """The size of the terms that cancel in one log density, which sets its rounding error."""
        return 1.0

    def _held_tail_indices(self) -> Array:
        return self.vector([s for s, d in zip(self.held_shapes, self._domains) if d.allows_inf])

    def has_light_tails(self) -> Array:
        """Whether they are light whatever the fit, so that an outlier will set the scale."""
        return jnp.any(self._held_tail_indices() == math.inf)

    def can_discount_outliers(self) -> Array:
        """Whether some tail is free to become as heavy as the data ask."""
        return jnp.any(jnp.isnan(self._held_tail_indices()))

    # Derivatives

    def log_scale_of_body(self, log_scale: Array, coordinates: Array) -> Array:
        """The log scale of z, from the model's log scale."""
        return log_scale + self.frame(coordinates).log_width if self.holds_scale else log_scale

    def standard_value(self, residual: Array, log_scale: Array, coordinates: Array) -> Array:
        """The x of the family's declaration."""
        frame = self.frame(coordinates)
        z = residual * jnp.exp(-self.log_scale_of_body(log_scale, coordinates))
        return jnp.exp(frame.log_width) * (z if self.holds_loc else z + frame.shift)

    def row_derivatives(
        self, residual: Array, log_scale: Array, coordinates: Array, smoothing: Array
    ) -> Jet:
        """Each observation's log density, in LOCATION, LOG_SCALE and `shape_variables`."""
        declaration = self.declaration
        assert isinstance(declaration, Univariate)

        def log_density(change: Array) -> Array:
            moved = coordinates + change[2:]
            x = self.standard_value(residual - change[0], log_scale + change[1], moved)
            log_pdf = elementwise(declaration.log_pdf)(x, *self.shapes(moved)[:, None])
            log_scale_of_z = self.log_scale_of_body(log_scale + change[1], moved)
            return log_pdf + self.frame(moved).log_width - log_scale_of_z

        variables = [LOCATION, LOG_SCALE, *self.shape_variables]
        return by_autodiff(log_density, jnp.zeros(len(variables), residual.dtype), variables)

    def summed_derivatives(
        self,
        residual: Array,
        log_scale: Array,
        coordinates: Array,
        smoothing: Array,
        weights: Array,
    ) -> Jet:
        """The weighted sum of `row_derivatives`, where the rows share one scale."""
        return (
            self.row_derivatives(residual, log_scale, coordinates, smoothing) * weights
        ).summed()


class Spherical(Parametrisation):
    """A multivariate family, whose density depends on z only through its length."""

    def log_typical_square(self, coordinates: Array) -> Array:
        """Roughly, the mode of log |z|^2."""
        return jnp.asarray(math.log(self.dim), coordinates.dtype)

    def radial_log_density(self, coordinates: Array) -> Callable[[Jet], Jet]:
        """The log density of z as a function of log |z|^2."""
        declaration = self.declaration
        assert isinstance(declaration, Elliptical)

        def standard(log_square: Array, *shapes: Array) -> Array:
            return declaration.law(self.dim, *shapes).log_density(jnp.exp(log_square / 2))

        def log_density(log_square: Jet) -> Jet:
            def moved_by(change: Array) -> Array:
                moved = coordinates + change[1:]
                log_width = 0 if self.holds_scale else self.frame(moved).log_width
                of_x = log_square.value + change[0] + 2 * log_width
                value = elementwise(standard)(of_x, *self.shapes(moved)[:, None])
                return value + self.dim * log_width

            variables = ["log_square", *self.shape_variables]
            jet = by_autodiff(moved_by, jnp.zeros(len(variables), coordinates.dtype), variables)
            shapes = map(Jet.variable, self.shape_variables, coordinates)
            return jet.at(log_square=log_square, **dict(zip(self.shape_variables, shapes)))

        return log_density


class Start(NamedTuple):
    """Shapes to start from, and what to do to a first guess at the location and scale."""

    shapes: Sequence[Scalar]
    move: float = 0.0  # in scales
    stretch: float = 1.0


class NestsTwin(Parametrisation, ABC):
    """A family that has the twin-t as a member or a limit. Its search begins with a fit of that."""

    @abstractmethod
    def nested_twin(self) -> Parametrisation:
        """The twin-t, with whatever held value carries over."""

    @abstractmethod
    def starts_near_twin(self, df: Array) -> list[Start]:
        """Starts around a twin-t fit, with that fit itself first."""

    def usual_starts(self, best: Array) -> Sequence[Array | bool]:
        """Which of the first `starts_near_twin` every series gets, given the best shapes so far."""
        return [True]
