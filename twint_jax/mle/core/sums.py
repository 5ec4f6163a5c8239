"""Sums over observations, in the forms that XLA runs well."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

Tree = TypeVar("Tree")


@jax.custom_jvp
def fused_sums(terms: Sequence[Array]) -> list[Array]:
    """Sum equal-length vectors in one pass, so that what they share is computed once."""

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right)]

    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, add, (0,)))


@fused_sums.defjvp
def _fused_sums_rule(
    args: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]
) -> tuple[list[Array], list[Array]]:
    return fused_sums(*args), [jnp.sum(tangent) for tangent in tangents[0]]


def computed_once(tree: Tree) -> Tree:
    """Small values, stored rather than recomputed.

    XLA would otherwise copy their formulas into every loop that reads them, even one over
    observations. It does not do that across a sum.
    """
    flat, rebuild = ravel_pytree(tree)
    padded = jnp.pad(flat, (0, max(2 - len(flat), 0)))  # it would see through a sum of one value
    return rebuild(jnp.sum(jnp.stack([padded, jnp.zeros_like(padded)]), axis=0)[: len(flat)])


def stored_on_cpu(tree: Tree) -> Tree:
    """Values for each row, worked out in loops of their own before they are summed.

    Where XLA may not reorder a sum, as beside a user's code, it vectorises none of the sum's loop.
    """
    leaves, structure = jax.tree.flatten(tree)
    store = functools.partial(lax.platform_dependent, cpu=lax.optimization_barrier, default=_same)
    return jax.tree.unflatten(
        structure, [store(leaf) if jnp.ndim(leaf) else leaf for leaf in leaves]
    )


def _same(array: Array) -> Array:
    return array
