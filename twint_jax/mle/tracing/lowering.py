"""What a user's function lowers to, which tells it from others, and whether that may be stored."""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
from jax import Array

from twint_jax.mle.tracing.constants import constants_embedded, converted_afresh

if TYPE_CHECKING:  # it loads slowly, so only a fit of a user's function imports it
    from jax.extend import core

_PACKAGE = Path(__file__).parents[2]

# The operations of `jax.lax.linalg`, by their names in a traced program.
_IN_LAPACK = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)

# The operations of a lowered program that XLA hands to its runtime or to a library.
_NOT_PLAIN = re.compile(
    r"hlo\.\w*(custom_call|sort|top_k|scatter|fft|dot|convolution|cholesky|solve|rng|feed|send|recv)"
)


class Lowering(NamedTuple):
    """What a function and its derivatives lower to, on some number of rows."""

    digest: str
    shape: tuple[int, ...]  # of the function's values
    has_callback: bool
    unseen: tuple[Hashable, ...]  # the parts that the digest cannot tell from others like them
    calls_lapack: bool
    is_plain_arithmetic: bool
    longest_axis: int  # of the user's arrays that it holds

    @property
    def may_be_stored(self) -> bool:
        """Whether the digest tells all, and the program holds no array that may be private."""
        return not (self.has_callback or self.unseen or self.longest_axis)


def _is_our_function(equation: core.JaxprEqn) -> bool:
    """Whether it calls one of ours, such as a density, whose own constants are only tables."""
    if equation.primitive.name != "jit":
        return False
    file = equation.params["jaxpr"].jaxpr.debug_info.func_filename
    return file is not None and Path(file).is_relative_to(_PACKAGE)


def _users_parts(jaxpr: core.Jaxpr) -> Iterator[core.Jaxpr]:
    """A traced program and all of the bodies in it, but for those of our own functions."""
    from jax.extend import core

    yield jaxpr
    for equation in jaxpr.eqns:
        if not _is_our_function(equation):
            for body in core.jaxprs_in_params(equation.params):
                yield from _users_parts(body)


def _longest_axis(part: core.Jaxpr) -> int:
    """That of any array among its constants; or 0, if they are all single numbers."""
    from jax.extend import core

    operands = [*part.outvars, *(atom for equation in part.eqns for atom in equation.invars)]
    literals = [atom for atom in operands if isinstance(atom, core.Literal)]
    constants: list[core.Literal | core.Var] = [*literals, *part.constvars]
    return max((size for atom in constants for size in getattr(atom.aval, "shape", ())), default=0)


def operations(jaxpr: core.Jaxpr) -> set[str]:
    """The names of those that the user's own part of a traced program has."""
    return {equation.primitive.name for part in _users_parts(jaxpr) for equation in part.eqns}


def calls_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether a traced program has linear algebra that a CPU hands to LAPACK."""
    from twint_jax.mle.tracing.programs import equations  # whose `jax.extend` loads slowly

    return any(equation.primitive.name in _IN_LAPACK for equation in equations(jaxpr))


def _unseen_parts(program: core.ClosedJaxpr) -> Iterator[Hashable]:
    """What a program's text leaves out: its mutable arrays, its callbacks, and rules for `vmap`."""
    yield from (id(constant) for constant in program.consts if isinstance(constant, jax.Ref))
    for part in _users_parts(program.jaxpr):
        for equation in part.eqns:
            if "callback" in equation.params:
                yield equation.params["callback"]
            elif equation.primitive.name.startswith("custom_vmap"):
                yield object()  # the rule is not traced here, so it may be any other


def _with_slope(function: Callable[..., object]) -> Callable[..., object]:
    """It takes a direction, and then the function's own arguments, which end with the point."""

    def value_and_slope(direction: Array, *arguments: Array) -> object:
        *others, point = arguments
        return jax.jvp(functools.partial(function, *others), (point,), (direction,))

    return value_and_slope


def lowered(
    function: Callable[[Array, Array], Array],
    flat: jax.ShapeDtypeStruct,
    columns: jax.ShapeDtypeStruct,
    with_curvature: bool,
) -> Lowering:
    """Lower a function of flat parameters and columns, with its derivatives in the parameters."""
    with_slope = _with_slope(lambda columns, flat: function(flat, columns))
    with constants_embedded(), converted_afresh():
        traced = jax.jit(with_slope).trace(flat, columns, flat)
        # Without rules of the user's own, the second derivative follows from the first.
        names = operations(traced.jaxpr.jaxpr)
        if with_curvature and any(name.startswith(("custom_", "stop_gradient")) for name in names):
            traced = jax.jit(_with_slope(with_slope)).trace(flat, flat, columns, flat)
        text = traced.lower().as_text()

    jaxpr = traced.jaxpr.jaxpr
    return Lowering(
        digest=hashlib.sha256(text.encode()).hexdigest(),
        shape=jax.tree.leaves(traced.out_info)[0].shape,
        has_callback="callback" in text,
        unseen=tuple(_unseen_parts(traced.jaxpr)),
        calls_lapack=calls_lapack(jaxpr),
        is_plain_arithmetic=not _NOT_PLAIN.search(text),
        longest_axis=max(map(_longest_axis, _users_parts(jaxpr))),
    )
