"""A family as one of arch's distributions. Pickles of arch's results name this class."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from arch.univariate import Distribution
from numpy.typing import ArrayLike
from scipy import integrate

from twint_jax.fitting.execution.family_functions import evaluate_by_series, evaluate_standard
from twint_jax.fitting.garch.innovations import loc_and_scale
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.garch.likelihood import LEAST_DF
from twint_jax.special._arrays import Formula
from twint_jax.stats import _univariate
from twint_jax.stats._family import Domain, Univariate

Size: TypeAlias = int | tuple[int, ...]


class _ShapeRange(NamedTuple):
    low: float
    start: float
    high: float


# Tails stop where those of arch's own t do.
_DF = _ShapeRange(LEAST_DF, 5.0, 500.0)
_HALF_DF = _ShapeRange(*(value / 2 for value in _DF))
_RANGES = {
    "t": (_DF._replace(start=8.0),),
    "two_piece": (_DF, _ShapeRange(0.1, 1.0, 10.0)),
    "jones_faddy": (_HALF_DF, _HALF_DF),
    "azzalini": (_DF, _ShapeRange(-1.0, 0.0, 1.0)),
    "generalized": (_ShapeRange(0.5, 2.0, 10.0), _HALF_DF._replace(low=0.25)),
}
_OFF_AN_OPEN_END = 0.01
# For each row, at shapes with no variance. arch's linear constraints cannot rule all of those out,
# and its optimiser needs a finite value to step back from.
_NO_VARIANCE = -1e3


def _ranges(family: str) -> list[_ShapeRange]:
    """A family that is not listed is searched over the domains of its shapes."""

    def whole(domain: Domain) -> _ShapeRange:
        low = domain.low if domain.includes_low else domain.low + _OFF_AN_OPEN_END
        return _DF if domain.allows_inf else _ShapeRange(low, domain.ordinary_value, domain.high)

    unlisted = (whole(shape.domain) for shape in FAMILIES[family].declaration.shapes)
    return list(_RANGES.get(family, unlisted))


class _Member(NamedTuple):
    """The member of a family that has these shapes, mean 0 and variance 1."""

    family: Univariate
    shapes: tuple[float, ...]
    loc: float
    scale: float  # 0 or NaN if there is no such member

    def of_standard(self, function: Formula, first: np.ndarray) -> np.ndarray:
        if not first.size:
            return first
        shapes = (np.full((1, 1), shape) for shape in self.shapes)
        values = evaluate_by_series(function, self.family, first.reshape(1, -1), *shapes)
        return values.reshape(first.shape)

    def at(self, function: Formula, x: ArrayLike) -> np.ndarray:
        return self.of_standard(function, (np.asarray(x, float) - self.loc) / self.scale)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.at(_univariate.logpdf, x) - math.log(self.scale)

    def ppf(self, p: ArrayLike) -> np.ndarray:
        return self.loc + self.scale * self.of_standard(_univariate.ppf, np.asarray(p, float))

    def summary(self, function: Formula, order: int | None = None) -> float:
        """One of those at loc 0 and scale 1."""
        shapes = map(np.asarray, self.shapes)
        return float(evaluate_standard(function, self.family, *shapes, order=order))


@functools.lru_cache(64)  # arch differences the other parameters at the same shapes
def _member(name: str, shapes: tuple[float, ...]) -> _Member:
    family = FAMILIES[name].declaration
    assert isinstance(family, Univariate)
    with np.errstate(invalid="ignore"):
        loc, scale = loc_and_scale(family, *map(np.asarray, shapes))
    return _Member(family, shapes, float(loc), float(scale))


class Standardised(Distribution):
    """The methods are those of `arch.univariate.Distribution`. It holds only the family's name."""

    def __init__(
        self, family: str, *, seed: int | np.random.Generator | np.random.RandomState | None = None
    ):
        super().__init__(seed=seed)
        self._family = family
        self._name = f"Standardized {family}"
        self.num_params = len(self.parameter_names())

    def parameter_names(self) -> list[str]:
        return list(FAMILIES[self._family].declaration.shape_names)

    def bounds(self, resids: ArrayLike) -> list[tuple[float, float]]:
        return [(search.low, search.high) for search in _ranges(self._family)]

    def constraints(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.reshape(self.bounds([]), (-1, 2)).T
        identity = np.eye(self.num_params)
        return np.vstack([identity, -identity]), np.concatenate([low, -high])

    def starting_values(self, std_resid: ArrayLike) -> np.ndarray:
        return np.array([search.start for search in _ranges(self._family)])

    def _any_member(self, parameters: ArrayLike | None) -> _Member:
        shapes = np.ravel(np.asarray([] if parameters is None else parameters, float))
        if len(shapes) != self.num_params:
            raise ValueError(f"parameters must be {self.parameter_names()}, not {shapes}.")
        return _member(self._family, tuple(shapes.tolist()))

    def _valid_member(self, parameters: ArrayLike | None) -> _Member:
        member = self._any_member(parameters)
        if not member.scale > 0:
            raise ValueError(
                f"{self._family} has no variance at {self.parameter_names()} = {member.shapes}; "
                "give valid shapes, with a tail index above 2."
            )
        return member

    def loglikelihood(
        self, parameters: ArrayLike, resids: ArrayLike, sigma2: ArrayLike, individual: bool = False
    ) -> float | np.ndarray:
        member = self._any_member(parameters)
        volatility = np.sqrt(np.asarray(sigma2, float))
        z = np.asarray(resids, float) / volatility
        log_density = member.logpdf(z) if member.scale > 0 else np.full_like(z, _NO_VARIANCE)
        terms = log_density - np.log(volatility)
        return terms if individual else float(terms.sum())

    def cdf(self, resids: ArrayLike, parameters: ArrayLike | None = None) -> np.ndarray:
        return self._valid_member(parameters).at(_univariate.cdf, resids)[()]

    def ppf(self, pits: ArrayLike, parameters: ArrayLike | None = None) -> np.ndarray:
        if np.any((np.asarray(pits) < 0) | (np.asarray(pits) > 1)):
            raise ValueError("pits must be probabilities, between 0 and 1.")
        return self._valid_member(parameters).ppf(pits)[()]

    def _draw(self, member: _Member, size: Size) -> np.ndarray:
        return member.ppf(self.generator.uniform(np.finfo(float).tiny, 1, size))

    def _simulator(self, size: Size) -> np.ndarray:
        return self._draw(self._valid_member(self._parameters), size)

    def simulate(self, parameters: ArrayLike) -> Callable[[Size], np.ndarray]:
        member = self._valid_member(parameters)
        self._parameters = np.array(member.shapes)
        return functools.partial(self._draw, member)

    def moment(self, n: int, parameters: ArrayLike | None = None) -> float:
        member = self._valid_member(parameters)
        if operator.index(n) < 0:
            return math.nan
        highest = member.summary(_univariate.moment, n)
        if not math.isfinite(highest):
            return highest
        raw = [*(member.summary(_univariate.moment, k) for k in range(n)), highest]
        terms = (math.comb(n, k) * member.scale**k * member.loc ** (n - k) for k in range(n + 1))
        return math.fsum(map(operator.mul, terms, raw))

    def partial_moment(self, n: int, z: float = 0.0, parameters: ArrayLike | None = None) -> float:
        """The integral of x^n times the density, up to z."""
        member = self._valid_member(parameters)
        if operator.index(n) < 0 or math.isnan(z):
            return math.nan
        if n == 0:
            return float(member.at(_univariate.cdf, z))
        if z == math.inf:
            return self.moment(n, parameters)
        left_index, _ = member.family.tail_indices(*map(np.float64, member.shapes))
        if n >= left_index:
            return (-1) ** n * math.inf

        def integrand(x: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return np.sign(x) ** n * np.exp(n * np.log(np.abs(x)) + member.logpdf(x))

        # In pieces that end where the density may have a kink.
        joins = np.minimum([-math.inf, member.loc, math.inf], z)
        return float(integrate.tanhsinh(integrand, joins[:-1], joins[1:]).integral.sum())
