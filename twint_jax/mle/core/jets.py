"""Second-order Taylor arithmetic. A jet is a value with its first and second derivatives.

Nested `jvp` gives the same numbers, but repeats work for each pair of variables and takes several
times as long to trace and compile. Here derivatives that are absent cost nothing.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.sums import Tree, computed_once, fused_sums
from twint_jax.special._arrays import Scalar

Key = TypeVar("Key")

Pair = tuple[str, str]  # of variables, in sorted order


def _pair(one: str, other: str) -> Pair:
    return (one, other) if one <= other else (other, one)


def _times(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def _scaled(terms: Mapping[Key, Scalar], factor: Scalar) -> dict[Key, Scalar]:
    return {key: _times(term, factor) for key, term in terms.items()}


def _added(parts: Iterable[Mapping[Key, Scalar]]) -> dict[Key, Scalar]:
    total: dict[Key, Scalar] = {}
    for part in parts:
        for key, term in part.items():
            total[key] = total[key] + term if key in total else term
    return total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jet:
    """A value, and its derivatives in variables that are known by name."""

    value: Array
    first: dict[str, Scalar] = field(default_factory=dict)
    second: dict[Pair, Scalar] = field(default_factory=dict)

    @staticmethod
    def variable(name: str, value: Array) -> "Jet":
        return Jet(value, first={name: 1.0})

    @staticmethod
    def of(value: Array, slopes: Mapping[str, Scalar], curvatures: Mapping[Pair, Scalar]) -> "Jet":
        """A jet from derivatives whose pairs may be in either order."""
        return Jet(value, dict(slopes), {_pair(*key): term for key, term in curvatures.items()})

    def slope(self, variable: str) -> Array:
        return self._or_zero(self.first.get(variable))

    def curvature(self, one: str, other: str) -> Array:
        return self._or_zero(self.second.get(_pair(one, other)))

    def _or_zero(self, term: Scalar | None) -> Array:
        if isinstance(term, float) or term is None:
            return jnp.full_like(self.value, term or 0.0)
        return term

    def __add__(self, other: "Jet | Scalar") -> "Jet":
        if not isinstance(other, Jet):
            return self.with_value(self.value + other)
        return Jet(
            value=self.value + other.value,
            first=_added([self.first, other.first]),
            second=_added([self.second, other.second]),
        )

    def __mul__(self, other: "Jet | Scalar") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scaled(self.first, other), _scaled(self.second, other))
        product = Jet.of(
            self.value * other.value,
            slopes={"left": other.value, "right": self.value},
            curvatures={("left", "right"): 1.0},
        )
        return product.at(left=self, right=other)

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet") -> "Jet":
        return self + -other

    def with_value(self, value: Array) -> "Jet":
        return Jet(value, self.first, self.second)

    def summed(self) -> "Jet":
        """The sum over observations, in one pass. Every term must be a vector of them."""
        terms, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, fused_sums(terms))

    def at(self, **arguments: "Jet") -> "Jet":
        """The chain rule: this function, where each of its variables is itself a jet."""
        first = [_scaled(arguments[name].first, slope) for name, slope in self.first.items()]
        second = [_scaled(arguments[name].second, slope) for name, slope in self.first.items()]
        for (one, other), curvature in self.second.items():
            for row, left in arguments[one].first.items():
                for column, right in arguments[other].first.items():
                    if one == other and row > column:
                        continue  # the same term as its mirror image
                    term = _times(_times(left, curvature), right)
                    counts_twice = one != other and row == column
                    second.append({_pair(row, column): 2 * term if counts_twice else term})
        return Jet(self.value, _added(first), _added(second))

    def apply(self, value: Array, slope: Scalar, curvature: Scalar) -> "Jet":
        """f(self), given f and its two derivatives at this value."""
        return Jet.of(value, {"x": slope}, {("x", "x"): curvature}).at(x=self)

    def log(self, value: Array) -> "Jet":
        """The log, given its value. Dividing first keeps 1 / self^2 from overflowing."""
        return (self * (1 / self.value)).apply(value, 1.0, -1.0)


def second_order(function: Callable[[Array], Tree], vector: Array) -> tuple[Tree, Tree, Tree]:
    """A function's value, gradient and Hessian, by forward-mode automatic differentiation."""

    def with_gradient(vector: Array) -> tuple[Tree, tuple[Tree, Tree]]:
        gradient, value = jax.jacfwd(lambda v: (function(v),) * 2, has_aux=True)(vector)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(vector)
    return value, gradient, hessian


def _gathered(variables: Sequence[str], value: Array, gradient: Array, hessian: Array) -> Jet:
    places = range(len(variables))
    return Jet.of(
        value,
        slopes={variables[i]: gradient[..., i] for i in places},
        curvatures={
            (variables[i], variables[j]): hessian[..., i, j]
            for i, j in combinations_with_replacement(places, 2)
        },
    )


def by_autodiff(function: Callable[[Array], Array], vector: Array, variables: Sequence[str]) -> Jet:
    """The jet of a function of a short vector, whose elements are these variables."""
    return _gathered(variables, *second_order(function, vector))


def scalars_by_autodiff(
    function: Callable[[Array], Sequence[Array]], vector: Array, variables: Sequence[str]
) -> list[Jet]:
    """The jets of several scalars, which are computed once however many observations read them."""
    if not variables:
        return [Jet(value) for value in function(vector)]
    derivatives = computed_once(second_order(function, vector))
    return [_gathered(variables, *of_one) for of_one in zip(*derivatives)]


def only_in(jet: Jet, variable: str) -> Jet:
    """A jet that is known to depend on one variable, without its zeros in the others."""
    pair = (variable, variable)
    return Jet(jet.value, {variable: jet.first[variable]}, {pair: jet.second[pair]})
