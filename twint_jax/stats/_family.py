"""The declaration of a family, which the functions, classes, fitter and tests all read."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

Formula = Callable[..., Array]


@dataclass(frozen=True)
class Shape:
    """A shape parameter and its domain, which is open at 0 and closed at any other finite end."""

    name: str
    low: float = 0.0
    high: float = math.inf
    allows_inf: bool = False

    def contains(self, value: Any) -> Any:
        above = value > 0 if self.low == 0 else value >= self.low
        unbounded = self.high == math.inf and not self.allows_inf
        return above & (value < math.inf if unbounded else value <= self.high)

    def describe(self) -> str:
        if self.high < math.inf:
            return f"between {self.low:g} and {self.high:g}"
        return "positive (inf is allowed)" if self.allows_inf else "positive and finite"


DF = Shape("df", allows_inf=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    """A name and shape parameters. `consistent` is any condition that ties shapes together."""

    name: str
    shapes: tuple[Shape, ...]
    consistent: Formula | None = None

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(shape.name for shape in self.shapes)

    def screen(self, *shapes: Array) -> tuple[Any, list[Array]]:
        """Which elements are valid, and the shapes with a harmless value in the others."""
        checks = [spec.contains(value) for spec, value in zip(self.shapes, shapes)]
        if self.consistent is not None:
            checks.append(self.consistent(*shapes))
        valid = functools.reduce(operator.and_, checks)
        return valid, [jnp.where(valid, value, 1) for value in shapes]


@dataclass(frozen=True, eq=False, kw_only=True)
class Univariate(Family):
    """The formulas of a standardised univariate family.

    Each takes valid shapes as its last arguments, and finite x. Each need only be
    differentiable in forward mode, and may hold junk in the unused branch of a `where`.
    """

    log_pdf: Formula  # (x)
    log_cdf: Formula  # (x); accurate in both tails
    log_cdf_betainc: Formula  # (x); the value alone is used
    mirror: Callable[..., tuple[Array, ...]]  # the shapes of -X
    quantile: Formula  # (p, log p) for 0 < p <= 1/2; not differentiated
    shortfall: Formula  # (x, log cdf): E[X | X <= x], where it is finite
    tail_indices: Callable[..., tuple[Array, Array]]  # moments below these are finite: left, right
    moment: Formula  # (integer order): the raw moment, where it is finite
    mode: Formula
    entropy: Formula
    draw: Formula  # (key, output shape, by rejection?); not differentiated
    central_moment: Formula | None = None  # (order), where raw moments would cancel


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptical(Family):
    """A multivariate family, given by `law(dim, *shapes)`, the law of its Mahalanobis distance."""

    law: Callable[..., Any]
