"""Every public univariate function, written once over a family's declaration.

This layer adds location and scale, broadcasting, edge values and derivative rules. Bad elements
are swapped for harmless ones before any formula sees them, so they cannot spoil a gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import promote, with_rank
from twint_jax.special._autodiff import elementwise, perturbed
from twint_jax.special._blocks import in_blocks, wants_blocks
from twint_jax.special._elementary import LOG2, log
from twint_jax.stats import _moments
from twint_jax.stats._family import Univariate
from twint_jax.stats._roots import implicit_quantile


def screen(family: Univariate, *params: Array) -> tuple[Array, list[Array], Array, Array]:
    """Which elements are valid; and the shapes, loc and scale, harmless in the others."""
    *shapes, loc, scale = params
    valid, shapes = family.screen(*shapes)
    good_loc, good_scale = jnp.isfinite(loc), (scale > 0) & (scale < jnp.inf)
    loc, scale = jnp.where(good_loc, loc, 0), jnp.where(good_scale, scale, 1)
    return valid & good_loc & good_scale, shapes, loc, scale


@jax.custom_jvp
def _divide(offset: Array, scale: Array) -> Array:
    return offset / scale


@functools.partial(_divide.defjvp, symbolic_zeros=True)
def _divide_rule(args: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # JAX's own rule squares the scale, which overflows in extreme units.
    z = _divide(*args)
    terms = [-z * tangents[1] if i else tangents[0] for i in perturbed(tangents)]
    return z, jnp.broadcast_to(sum(terms[1:], start=terms[0]) * (1 / args[1]), z.shape)


def _standardise(x: Array, loc: Array, scale: Array) -> tuple[Array, Array]:
    """Where (x - loc) / scale is finite, and that value, or 0."""
    finite = jnp.abs(x - loc) <= jnp.minimum(scale, 1) * jnp.finfo(x.dtype).max
    return finite, _divide(jnp.where(finite, x - loc, 0), scale)


def _logpdf(family: Univariate, x: Array, *arrays: Array) -> Array:
    valid, shapes, loc, scale = screen(family, *arrays)
    finite, z = _standardise(x, loc, scale)
    value = elementwise(family.log_pdf)(z, *shapes) - log(scale)
    return jnp.where(valid & finite, value, jnp.where(valid & ~jnp.isnan(x), -jnp.inf, jnp.nan))


def logpdf(family: Univariate, x: Any, *params: Any) -> Array:
    """The log density at x."""
    arrays, formula = promote(x, *params), functools.partial(_logpdf, family)
    # Large arrays are bound by memory, so their slopes in loc and scale come from the same blocks.
    return (elementwise(formula) if wants_blocks(*arrays) else formula)(*arrays)


def pdf(family: Univariate, x: Any, *params: Any) -> Array:
    """The density at x."""
    return _exp(logpdf(family, x, *params))


def _exp(log_value: Array) -> Array:
    missing = jnp.isnan(log_value)
    return jnp.where(missing, jnp.nan, jnp.exp(jnp.where(missing, 0, log_value)))


def _log_tail(family: Univariate, upper: bool, method: str, x: Any, *params: Any) -> Array:
    x, *arrays = promote(x, *params)
    valid, shapes, loc, scale = screen(family, *arrays)
    finite, z = _standardise(x, loc, scale)

    def by_betainc(*args: Array) -> Array:
        # `betainc` has no log form and no infinite shape; the default route fills those gaps.
        value = family.log_cdf_betainc(*args)
        return jnp.where(jnp.isfinite(value), value, family.log_cdf(*args))

    route = by_betainc if method == "betainc" else None
    log_cdf = elementwise(family.log_cdf, heavy=True, value=route)
    value = log_cdf(-z, *family.mirror(*shapes)) if upper else log_cdf(z, *shapes)
    edge = jnp.where((x > loc) == upper, -jnp.inf, 0.0)
    return jnp.where(valid & finite, value, jnp.where(valid & ~jnp.isnan(x), edge, jnp.nan))


def logcdf(family: Univariate, x: Any, *params: Any, method: str = "auto") -> Array:
    """log P(X <= x). `method` is "auto" or "betainc"."""
    return _log_tail(family, False, method, x, *params)


def logsf(family: Univariate, x: Any, *params: Any, method: str = "auto") -> Array:
    """log P(X > x). `method` is "auto" or "betainc"."""
    return _log_tail(family, True, method, x, *params)


def cdf(family: Univariate, x: Any, *params: Any, method: str = "auto") -> Array:
    """P(X <= x). `method` is "auto" or "betainc"."""
    return _exp(logcdf(family, x, *params, method=method))


def sf(family: Univariate, x: Any, *params: Any, method: str = "auto") -> Array:
    """P(X > x). `method` is "auto" or "betainc"."""
    return _exp(logsf(family, x, *params, method=method))


def _tail_quantile(
    family: Univariate, p: Array, log_p: Array, upper: Array, *shapes: Array
) -> Array:
    """The standard quantile of an upper or lower tail of at most 1/2, differentiable in log p."""
    pairs = zip(shapes, family.mirror(*shapes))
    sided = [own if own is other else jnp.where(upper, other, own) for own, other in pairs]
    x = in_blocks(family.quantile, *lax.stop_gradient((p, log_p, *sided)))
    x = implicit_quantile(family.log_cdf, family.log_pdf)(x, log_p, *sided)
    return jnp.where(upper, -x, x)


def _quantile(family: Univariate, p: Array, from_above: bool, *shapes: Array) -> Array:
    inside = (p > 0) & (p < 1)
    tail = jnp.where(inside, jnp.where(p > 0.5, 1 - p, p), 0.25)
    upper = (p > 0.5) != from_above
    x = _tail_quantile(family, tail, log(tail), upper, *shapes)
    edge = jnp.where((p == 0) | (p == 1), jnp.where(upper, jnp.inf, -jnp.inf), jnp.nan)
    return jnp.where(inside, x, edge)


def _place(valid: Array, z: Array, loc: Array, scale: Array) -> Array:
    finite = jnp.isfinite(z)
    value = jnp.where(finite, loc + scale * jnp.where(finite, z, 0), lax.stop_gradient(z))
    return jnp.where(valid, value, jnp.nan)


def ppf(family: Univariate, p: Any, *params: Any) -> Array:
    """The x with P(X <= x) = p; infinite where it overflows."""
    p, *arrays = promote(p, *params)
    valid, shapes, loc, scale = screen(family, *arrays)
    return _place(valid, _quantile(family, p, False, *shapes), loc, scale)


def isf(family: Univariate, p: Any, *params: Any) -> Array:
    """The x with P(X > x) = p; infinite where it overflows."""
    p, *arrays = promote(p, *params)
    valid, shapes, loc, scale = screen(family, *arrays)
    return _place(valid, _quantile(family, p, True, *shapes), loc, scale)


def invert_log_tails(family: Univariate, log_lower: Any, log_upper: Any, *params: Any) -> Array:
    """The x with these log tails, the smaller of which may be far below the smallest float."""
    log_lower, log_upper, *arrays = promote(log_lower, log_upper, *params)
    valid, shapes, loc, scale = screen(family, *arrays)
    valid &= ~jnp.isnan(log_lower) & ~jnp.isnan(log_upper)
    upper = log_upper < log_lower
    smaller = jnp.where(upper, log_upper, log_lower)
    log_p = jnp.where(jnp.isfinite(smaller), smaller, -LOG2)
    x = _tail_quantile(family, jnp.exp(log_p), log_p, upper, *shapes)
    edge = jnp.where(upper, -smaller, smaller)
    return _place(valid, jnp.where(jnp.isfinite(smaller), x, edge), loc, scale)


def expected_shortfall(family: Univariate, p: Any, *params: Any) -> Array:
    """E[X | X <= ppf(p)]; -inf where the left tail has no mean."""
    p, *arrays = promote(p, *params)
    valid, shapes, loc, scale = screen(family, *arrays)
    x = _quantile(family, p, False, *shapes)
    finite = jnp.isfinite(x)

    def shortfall(x: Array, log_p: Array, whole: Array, *shapes: Array) -> Array:
        partial = family.shortfall(x, log_p, *shapes)
        value = jnp.where(whole > 0, _moments.mean(family, *shapes), partial)
        heavy = jnp.where((whole > 0) & jnp.isnan(value), jnp.nan, -jnp.inf)
        return jnp.where(family.tail_indices(*shapes)[0] > 1, value, heavy)

    at, log_p = jnp.where(finite, x, -1), log(jnp.where(finite, p, 0.5))
    value = elementwise(shortfall, heavy=True)(at, log_p, (x == jnp.inf).astype(x.dtype), *shapes)
    return _place(valid, jnp.where(x > -jnp.inf, value, x), loc, scale)


def _summary(
    family: Univariate, formula: Callable[..., Array], params: tuple[Any, ...]
) -> tuple[Array, Array, Array, Array]:
    arrays = promote(*params)
    valid, shapes, loc, scale = screen(family, *arrays)
    return valid, elementwise(formula, heavy=True)(*jnp.broadcast_arrays(*shapes)), loc, scale


def mean(family: Univariate, *params: Any) -> Array:
    """The mean: infinite if one tail has none, NaN if neither has."""
    return _place(*_summary(family, functools.partial(_moments.mean, family), params))


def mode(family: Univariate, *params: Any) -> Array:
    """The point of highest density."""
    return _place(*_summary(family, family.mode, params))


def median(family: Univariate, *params: Any) -> Array:
    """The quantile at 1/2."""
    return ppf(family, 0.5, *params)


def var(family: Univariate, *params: Any) -> Array:
    """The variance: inf if it diverges, NaN if there is no finite mean."""
    valid, value, loc, scale = _summary(
        family, functools.partial(_moments.variance, family), params
    )
    return _place(valid, value, jnp.zeros_like(loc), scale * scale)


def std(family: Univariate, *params: Any) -> Array:
    """The standard deviation, which is not `scale`."""

    def root(*shapes: Array) -> Array:
        variance = _moments.variance(family, *shapes)
        return jnp.where(jnp.isfinite(variance), jnp.sqrt(variance), variance)

    valid, value, loc, scale = _summary(family, root, params)
    return _place(valid, value, jnp.zeros_like(loc), scale)


def skewness(family: Univariate, *params: Any) -> Array:
    """The third standardised moment."""
    valid, value, _, _ = _summary(
        family, functools.partial(_moments.standardised, family, 3), params
    )
    return jnp.where(valid, value, jnp.nan)


def kurtosis(family: Univariate, *params: Any) -> Array:
    """The excess kurtosis, which is 0 for the normal."""
    valid, value, _, _ = _summary(
        family, functools.partial(_moments.standardised, family, 4), params
    )
    return jnp.where(valid, value - 3, jnp.nan)


def entropy(family: Univariate, *params: Any) -> Array:
    """The differential entropy, in nats."""
    valid, value, _, scale = _summary(family, family.entropy, params)
    return jnp.where(valid, value + log(scale), jnp.nan)


def moment(family: Univariate, order: int, *params: Any) -> Array:
    """E[X^order] for a non-negative Python integer order."""
    valid, shapes, loc, scale = screen(family, *promote(*params))
    formula = elementwise(functools.partial(_moments.raw, family, order), heavy=True)
    return jnp.where(valid, formula(loc, scale, *jnp.broadcast_arrays(*shapes)), jnp.nan)


def output_shape(batch: tuple[int, ...], shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of a sample, checked against the parameters' broadcast shape."""
    if shape is None:
        return batch
    if len(batch) > len(shape) or any(b not in (1, s) for b, s in zip(batch[::-1], shape[::-1])):
        raise ValueError(
            f"shape={shape} is the shape of the whole output, so the parameters' shape {batch} "
            f"must broadcast to it; for that many draws of each, pass shape={shape + batch}."
        )
    return shape


def sample(
    family: Univariate,
    key: Array,
    *params: Any,
    shape: tuple[int, ...] | None = None,
    method: str = "auto",
) -> Array:
    """Random draws, with implicit reparameterisation gradients in every parameter.

    `shape` is that of the whole output. `method` is "auto" or "rejection".
    """
    arrays = promote(*params)
    shape = output_shape(jnp.broadcast_shapes(*(array.shape for array in arrays)), shape)
    valid, shapes, loc, scale = screen(family, *(with_rank(a, len(shape)) for a in arrays))
    z = family.draw(key, shape, method == "rejection", *lax.stop_gradient(shapes))
    z = implicit_quantile(family.log_cdf, family.log_pdf)(z, jnp.zeros((), z.dtype), *shapes)
    return _place(valid, z, loc, scale)
