"""What a user's function lowers to, which tells it from others, and whether that may be stored."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
from jax import Array

if TYPE_CHECKING:  # it loads slowly, so only a fit of a user's function imports it
    from jax.extend import core

_PACKAGE = Path(__file__).parents[3]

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

_EMBEDDING_LIMIT = "jax_embedded_constants_max_bytes"
_changing_limit = threading.RLock()


@contextlib.contextmanager
def constants_embedded() -> Iterator[None]:
    """Around the lowering of a user's function, so that its program holds a copy of each array.

    From JAX 0.12 a program only refers to a large one, which may then change under it.
    """
    if _EMBEDDING_LIMIT not in jax.config.values:  # JAX 0.10.0 embeds them all
        yield
        return
    with _changing_limit:
        usual = jax.config.values[_EMBEDDING_LIMIT]
        jax.config.update(_EMBEDDING_LIMIT, 2**62)
        try:
            yield
        finally:
            jax.config.update(_EMBEDDING_LIMIT, usual)


class Lowering(NamedTuple):
    """What a function and its derivatives lower to, on some number of rows."""

    digest: str
    shape: tuple[int, ...]  # of the function's values
    has_callback: bool
    calls_lapack: bool
    may_be_stored: bool  # the digest tells all, and the program holds no array of the user's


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


def _holds_array(part: core.Jaxpr) -> bool:
    """Whether there is one among its constants. A single number is not an array."""
    from jax.extend import core

    operands = [*part.outvars, *(atom for equation in part.eqns for atom in equation.invars)]
    literals = [atom for atom in operands if isinstance(atom, core.Literal)]
    constants: list[core.Literal | core.Var] = [*literals, *part.constvars]
    return any(getattr(atom.aval, "shape", ()) for atom in constants)


def _uses(jaxpr: core.Jaxpr, *operations: str) -> bool:
    names = (equation.primitive.name for part in _users_parts(jaxpr) for equation in part.eqns)
    return any(name.startswith(operations) for name in names)


def calls_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether a traced program has linear algebra that a CPU hands to LAPACK."""
    from twint_jax.mle.models.common.row_by_row import equations  # whose `jax.extend` loads slowly

    return any(equation.primitive.name in _IN_LAPACK for equation in equations(jaxpr))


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
    with constants_embedded():
        traced = jax.jit(with_slope).trace(flat, columns, flat)
        # Without rules of the user's own, the second derivative follows from the first.
        if with_curvature and _uses(traced.jaxpr.jaxpr, "custom_", "stop_gradient"):
            traced = jax.jit(_with_slope(with_slope)).trace(flat, flat, columns, flat)
        text = traced.lower().as_text()

    # The text shows neither which function a callback calls, nor a user's rule for `vmap`.
    jaxpr = traced.jaxpr.jaxpr
    has_callback = "callback" in text
    tells_all = not (has_callback or _uses(jaxpr, "custom_vmap"))
    return Lowering(
        digest=hashlib.sha256(text.encode()).hexdigest(),
        shape=jax.tree.leaves(traced.out_info)[0].shape,
        has_callback=has_callback,
        calls_lapack=calls_lapack(jaxpr),
        may_be_stored=tells_all and not any(map(_holds_array, _users_parts(jaxpr))),
    )
