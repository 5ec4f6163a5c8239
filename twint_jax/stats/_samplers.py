"""Random variates that the families share. None of these is differentiated."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from twint_jax.special._elementary import horner, log
from twint_jax.special._loops import while_loop

_MAX_ROUNDS = 200  # every proposal here is accepted at least 30% of the time
_CPU_BLOCK = 2048  # draws that share a loop

Proposal = Callable[..., tuple[Array, Array]]


class _Rejection(NamedTuple):
    draws: Array  # NaN until one is accepted
    rounds: Array


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on (0, 1], with all the generator's bits spent near 0, where tails are made."""
    width = jnp.finfo(dtype).bits
    bits = jax.random.bits(key, shape, jnp.dtype(f"uint{width}"))
    return (bits.astype(dtype) + 0.5) * 2.0**-width


def cos_turn(u: Array) -> Array:
    """cos(pi u) for u in [0, 1], as a polynomial, since CPUs call libm for each cosine."""
    angle = math.pi * (0.5 - u)
    return angle * horner(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])


def _until_accepted(propose: Proposal, shape: tuple[int, ...], key: Array, *params: Array) -> Array:
    def attempt(state: _Rejection) -> _Rejection:
        proposed, accepted = propose(jax.random.fold_in(key, state.rounds), shape, *params)
        draws = jnp.where(jnp.isnan(state.draws) & accepted, proposed, state.draws)
        return _Rejection(draws=draws, rounds=state.rounds + 1)

    def unfinished(state: _Rejection) -> Array:
        return jnp.any(jnp.isnan(state.draws)) & (state.rounds < _MAX_ROUNDS)

    first = _Rejection(draws=jnp.full(shape, jnp.nan, params[0].dtype), rounds=jnp.int32(0))
    return while_loop(unfinished, attempt, first).draws


def _in_short_blocks(
    propose: Proposal, shape: tuple[int, ...], key: Array, *params: Array
) -> Array:
    size = math.prod(shape)
    blocks = math.ceil(size / _CPU_BLOCK)

    def split(param: Array) -> Array:
        if param.size == 1:
            return jnp.broadcast_to(param.reshape(1, 1), (blocks, 1))
        flat = jnp.broadcast_to(param, shape).ravel()
        return jnp.pad(flat, (0, blocks * _CPU_BLOCK - size), mode="edge").reshape(blocks, -1)

    work = (jax.random.split(key, blocks), *map(split, params))
    draws = lax.map(lambda block: _until_accepted(propose, (_CPU_BLOCK,), *block), work)
    return draws.ravel()[:size].reshape(shape)


def rejection(key: Array, shape: tuple[int, ...], propose: Proposal, *params: Array) -> Array:
    """Repeat `propose(key, shape, *params) -> (draws, accepted)` until every element has a draw.

    A vectorised loop runs until its unluckiest element is done, so a CPU works in short blocks.
    """
    at_once = functools.partial(_until_accepted, propose, shape)
    if math.prod(shape) <= 4 * _CPU_BLOCK:
        return at_once(key, *params)
    by_blocks = functools.partial(_in_short_blocks, propose, shape)
    return lax.platform_dependent(key, *params, cpu=by_blocks, default=at_once)


def _propose_log_gamma(normal: Array, uniform: Array, a: Array) -> tuple[Array, Array]:
    """One try of Marsaglia and Tsang (2000) for log(G / a), with G ~ Gamma(a)."""
    # Drawing Gamma(a + 1) and scaling by U^(1/a) serves every a, and is rejected less often.
    d = a + 2 / 3
    step = normal * lax.rsqrt(9 * d)  # their proposal is d (1 + step)^3
    # log(1 + step) as its first three terms and a remainder, which would cancel for small steps.
    cubic = step * horner(step, [1, -1 / 2, 1 / 3])
    series = step**4 * horner(step, [(-1) ** (k + 1) / (k + 4) for k in range(8)])
    remainder = jnp.where(jnp.abs(step) < 0.03, series, log(1 + step) - cubic)
    # Given acceptance, the uniform over its bound is a fresh uniform.
    log_uniform = log(uniform) - 3 * d * remainder
    accepted = (step > -1) & (log_uniform <= 0)
    return 3 * (cubic + remainder) + jnp.log1p(2 / (3 * a)) + log_uniform / a, accepted


def _two_normals(radius_uniform: Array, angle_uniform: Array) -> tuple[Array, Array]:
    """The transform of Box and Muller."""
    radius = jnp.sqrt(-2 * log(radius_uniform))
    turn = jnp.abs(2 * angle_uniform - 1)
    sine = jnp.sign(angle_uniform - 0.5) * cos_turn(jnp.abs(turn - 0.5))
    return radius * cos_turn(turn), radius * sine


def beta_logit(
    key: Array,
    shape: tuple[int, ...],
    a: Array,
    b: Array,
    acceptance: Callable[[Array], Array] | None = None,
) -> Array:
    """logit(X) for X ~ Beta(a, b), optionally thinned by `acceptance(logit)`."""

    def propose(key: Array, shape: tuple[int, ...], a: Array, b: Array) -> tuple[Array, Array]:
        uniforms = open_uniform(key, (4 if acceptance is None else 5, *shape), a.dtype)
        first_normal, second_normal = _two_normals(uniforms[0], uniforms[1])
        top, top_accepted = _propose_log_gamma(first_normal, uniforms[2], a)
        bottom, bottom_accepted = _propose_log_gamma(second_normal, uniforms[3], b)
        logit = top - bottom + log(a / b)
        accepted = top_accepted & bottom_accepted
        if acceptance is not None:
            accepted &= uniforms[4] <= acceptance(logit)
        return logit, accepted

    return rejection(key, shape, propose, a, b)


def student_t(radius_uniform: Array, angle_uniform: Array, df: Array) -> Array:
    """Bailey's (1994) polar form: a Student t from two uniforms, with no loop. df is finite."""
    exponent = -2 * log(radius_uniform) / df
    return cos_turn(angle_uniform) * jnp.sqrt(-df * jnp.expm1(-exponent)) * jnp.exp(exponent / 2)
