"""The declaration of a family, which the functions, classes, fitter and tests all read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.special._arrays import Formula
from twint_jax.stats._formulas.radial import RadialLaw

Values = TypeVar("Values", Array, np.ndarray)


@dataclass(frozen=True)
class Domain:
    """An interval, which is open at a lower end of 0 and closed at any other finite end."""

    low: float = -math.inf
    high: float = math.inf
    allows_inf: bool = False

    @property
    def is_positive(self) -> bool:
        """Whether it is the half line above 0."""
        return self.low == 0 and self.high == math.inf

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def includes_low(self) -> bool:
        return self.low not in (0, -math.inf)

    @property
    def includes_high(self) -> bool:
        return self.high < math.inf or self.allows_inf

    def contains(self, value: Values) -> Values:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below

    def describe(self) -> str:
        if self.is_positive:
            return "positive (inf is allowed)" if self.allows_inf else "positive and finite"
        return "finite" if self == REAL else f"between {self.low:g} and {self.high:g}"

    @property
    def ordinary_value(self) -> float:
        """A value that is surely inside: 1 if it can be."""
        if self.low < 1 <= self.high:
            return 1.0
        return self.high if self.high < 1 else min(self.low + 1, self.high)


REAL = Domain()
POSITIVE = Domain(low=0.0)
TAIL_INDEX = Domain(low=0.0, allows_inf=True)  # inf is the light-tailed limit


class Shape(NamedTuple):
    """A shape parameter."""

    name: str
    domain: Domain


DF = Shape("df", TAIL_INDEX)


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    """A name and shape parameters."""

    name: str
    shapes: tuple[Shape, ...]
    consistent: Formula | None = None  # a condition that ties the shapes together
    if_inconsistent: str = ""  # that condition and its cure, for an error message

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(shape.name for shape in self.shapes)

    def screen(self, *shapes: Array) -> tuple[Array, list[Array]]:
        """Which elements are valid, and the shapes with a harmless value in the others."""
        valid = jnp.asarray(True) if self.consistent is None else self.consistent(*shapes)
        for shape, value in zip(self.shapes, shapes):
            valid &= shape.domain.contains(value)
        harmless = [shape.domain.ordinary_value for shape in self.shapes]
        return valid, [jnp.where(valid, value, other) for value, other in zip(shapes, harmless)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Univariate(Family):
    """The formulas of a univariate family, at loc 0 and scale 1.

    Each takes the arguments that its comment lists and then the shapes, which are valid; x is
    finite. Each need only be differentiable in forward mode, and may hold junk in the unused branch
    of a `where`.
    """

    log_pdf: Formula  # (x)
    log_cdf: Formula  # (x); accurate in both tails
    mirror: Callable[..., tuple[Array, ...]]  # the shapes of -X
    quantile: Formula  # (p, log p) for 0 < p <= 1/2; not differentiated
    shortfall: Formula  # (x, log cdf): E[X | X <= x], where it is finite
    tail_indices: Callable[..., tuple[Array, Array]]  # moments below these are finite: left, right
    moment: Formula  # (integer order): the raw moment, where it is finite
    mode: Formula

    is_symmetric: bool = False  # about 0, whatever its shapes

    # Optional; each has a generic stand-in.
    entropy: Formula | None = None
    draw: Formula | None = None  # (key, output shape, by rejection?); not differentiated
    cdf: Formula | None = None  # (x), where that is quicker than through its log
    log_cdf_betainc: Formula | None = None  # (x), through JAX's betainc; not differentiated
    central_moment: Formula | None = None  # (order), where raw moments would cancel
    robustness_weight: Formula | None = None  # (x), where the mode has no finite curvature


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptical(Family):
    """A multivariate family, given by `law(dim, *shapes)`, the law of its Mahalanobis distance."""

    law: Callable[..., RadialLaw]
