"""Second-order Taylor arithmetic for the per-observation part of a likelihood.

Nested `jvp` gives the same numbers, but repeats work for each pair of variables and takes several
times as long to trace and compile. Here absent derivatives cost nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle._linalg import stored


def _merge(*parts: dict[Any, Any]) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for part in parts:
        for key, term in part.items():
            total[key] = total[key] + term if key in total else term
    return total


def _times(first: Any, second: Any) -> Any:
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def _scaled(terms: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: _times(term, factor) for key, term in terms.items()}


@dataclass(frozen=True)
class Jet:
    """A value, its first derivatives by variable, and its second by ordered pair."""

    value: Any
    first: dict[int, Any] = field(default_factory=dict)
    second: dict[tuple[int, int], Any] = field(default_factory=dict)

    def __add__(self, other: "Jet | Array | float") -> "Jet":
        if not isinstance(other, Jet):
            return self.with_value(self.value + other)
        second = _merge(self.second, other.second)
        return Jet(self.value + other.value, _merge(self.first, other.first), second)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scaled(self.first, other), _scaled(self.second, other))
        value = self.value * other.value
        return chain(value, (self, other), (other.value, self.value), {(0, 1): 1.0})

    def with_value(self, value: Any) -> "Jet":
        return Jet(value, self.first, self.second)

    def renumbered(self, offset: int) -> "Jet":
        """The same jet, with room for more variables before its own."""
        second = {(i + offset, j + offset): term for (i, j), term in self.second.items()}
        return Jet(self.value, {i + offset: term for i, term in self.first.items()}, second)

    def apply(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """f(self), given f and its two derivatives at this value."""
        return chain(value, (self,), (slope,), {(0, 0): curvature})

    def log(self, value: Any) -> "Jet":
        """The log, given its value. Dividing first keeps 1 / self^2 from overflowing."""
        return (self * (1 / self.value)).apply(value, 1.0, -1.0)


def chain(
    value: Any, inputs: Sequence[Jet], slopes: Sequence[Any], curvatures: dict[tuple[int, int], Any]
) -> Jet:
    """f(*inputs), given f's first derivatives and the upper triangle of its second."""
    second = [_scaled(jet.second, slope) for jet, slope in zip(inputs, slopes)]
    for (m, n), curvature in curvatures.items():
        for i, left in inputs[m].first.items():
            for j, right in inputs[n].first.items():
                if m != n or i <= j:
                    term = _times(_times(left, curvature), right)
                    second.append({(min(i, j), max(i, j)): 2 * term if m != n and i == j else term})
    first = _merge(*(_scaled(jet.first, slope) for jet, slope in zip(inputs, slopes)))
    return Jet(value, first, _merge(*second))


def select(condition: Array, one: Jet, other: Jet) -> Jet:
    """`where`, for jets in the same variables."""
    parts = jax.tree.map(
        lambda a, b: jnp.where(condition, a, b),
        (one.value, one.first, one.second),
        (other.value, other.first, other.second),
    )
    return Jet(*parts)


def expand(
    fn: Callable[[Array], dict[str, Array]], at: Array, uses: dict[str, tuple[int, ...]]
) -> dict[str, Jet]:
    """Jets of scalar functions of a short vector, whose elements become variables 1, 2, ...

    `uses` names the elements that an output depends on, where that is not all of them.
    """

    def with_slopes(x: Array) -> tuple[Any, Any]:
        slopes, values = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)
        return slopes, (values, slopes)

    curvatures, (values, slopes) = stored(jax.jacfwd(with_slopes, has_aux=True)(at))
    jets = {}
    for name, value in values.items():
        used = uses.get(name, range(at.size))
        second = {(i + 1, j + 1): curvatures[name][i, j] for i in used for j in used if i <= j}
        jets[name] = Jet(value, {i + 1: slopes[name][i] for i in used}, second)
    return jets
