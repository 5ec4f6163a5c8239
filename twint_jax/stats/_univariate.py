"""Every public univariate function, written once over a family's declaration.

This layer adds location and scale, broadcasting, edge values and derivative rules. Bad elements
are swapped for harmless ones before any formula sees them, so they cannot spoil a gradient.
`params` are always the shapes, then loc and scale.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from twint_jax.special._arrays import Formula, leading_axis, promote, with_rank
from twint_jax.special._autodiff import elementwise
from twint_jax.special._blocks import in_blocks, wants_blocks
from twint_jax.special._elementary import LOG2, log
from twint_jax.stats import _moments
from twint_jax.stats._family import Univariate
from twint_jax.stats._roots import implicit_quantile
from twint_jax.stats._samplers import open_uniform
from twint_jax.stats._screening import Screened, screen, standardise

# The curvature at the mode is taken over this distance: short, yet far above rounding in float64.
_NEAR_MODE = 1e-5

_SHARED_BY = 2**15  # points for each value of a shape; for fewer, compiling twice costs more
_ENTROPY_NODES = [k / 2 for k in range(-70, 71)]  # they leave out 1e-15 of each tail


def _logpdf(family: Univariate, x: Array, *params: Array) -> Array:
    law = screen(family, *params)
    finite, z, log_scale = standardise(x, law)
    value = elementwise(family.log_pdf)(z, *law.shapes) - log_scale
    edge = jnp.where(law.valid & ~jnp.isnan(x), -jnp.inf, jnp.nan)
    return jnp.where(finite, value, edge)


def logpdf(family: Univariate, x: ArrayLike, *params: ArrayLike) -> Array:
    arrays = promote(x, *params)
    formula = functools.partial(_logpdf, family)
    # Large arrays are bound by memory, so their slopes in loc and scale come from the same blocks.
    return (elementwise(formula) if wants_blocks(*arrays) else formula)(*arrays)


def _exp(log_value: Array) -> Array:
    missing = jnp.isnan(log_value)
    return jnp.where(missing, jnp.nan, jnp.exp(jnp.where(missing, 0, log_value)))


def pdf(family: Univariate, x: ArrayLike, *params: ArrayLike) -> Array:
    return _exp(logpdf(family, x, *params))


def _log_cdf_by(family: Univariate, method: str) -> Formula:
    """The standard log cdf. Its derivatives are the default route's, whichever gives its value."""
    by_betainc = family.log_cdf_betainc
    if method != "betainc" or by_betainc is None:
        return elementwise(family.log_cdf, heavy=True)

    def value(*args: Array) -> Array:
        # `betainc` has no log form and no infinite shape; the default route fills those gaps.
        log_cdf = by_betainc(*args)
        return jnp.where(jnp.isfinite(log_cdf), log_cdf, family.log_cdf(*args))

    return elementwise(family.log_cdf, heavy=True, value=value)


def _tail_by(
    formula: Formula,
    ends: tuple[float, float],
    family: Univariate,
    upper: bool,
    x: Array,
    *params: Array,
) -> Array:
    """A tail, from a standard `formula` for the lower one, which runs between these `ends`."""
    law = screen(family, *params)
    finite, z, _ = standardise(x, law)
    value = formula(-z, *family.mirror(*law.shapes)) if upper else formula(z, *law.shapes)
    at_infinity = jnp.where((x > law.loc) == upper, *ends)
    edge = jnp.where(law.valid & ~jnp.isnan(x), at_infinity, jnp.nan)
    return jnp.where(finite, value, edge)


def _log_tail(
    family: Univariate, x: ArrayLike, *params: ArrayLike, upper: bool, method: str
) -> Array:
    return _tail_by(
        _log_cdf_by(family, method), (-jnp.inf, 0.0), family, upper, *promote(x, *params)
    )


def logcdf(family: Univariate, x: ArrayLike, *params: ArrayLike, method: str = "auto") -> Array:
    return _log_tail(family, x, *params, upper=False, method=method)


def logsf(family: Univariate, x: ArrayLike, *params: ArrayLike, method: str = "auto") -> Array:
    return _log_tail(family, x, *params, upper=True, method=method)


def _tail(family: Univariate, x: ArrayLike, *params: ArrayLike, upper: bool, method: str) -> Array:
    if family.cdf is None or method != "auto":
        return _exp(_log_tail(family, x, *params, upper=upper, method=method))
    arrays = promote(x, *params)
    standard = elementwise(family.cdf, heavy=True)
    formula = functools.partial(_tail_by, standard, (0.0, 1.0), family, upper)
    return (elementwise(formula, heavy=True) if wants_blocks(*arrays) else formula)(*arrays)


def cdf(family: Univariate, x: ArrayLike, *params: ArrayLike, method: str = "auto") -> Array:
    return _tail(family, x, *params, upper=False, method=method)


def sf(family: Univariate, x: ArrayLike, *params: ArrayLike, method: str = "auto") -> Array:
    return _tail(family, x, *params, upper=True, method=method)


def _tail_quantile(
    family: Univariate, p: Array, log_p: Array, upper: Array, *shapes: Array
) -> Array:
    """The standard quantile of an upper or lower tail of at most 1/2, differentiable in log p."""
    pairs = zip(shapes, family.mirror(*shapes))
    sided = [shape if shape is other else jnp.where(upper, other, shape) for shape, other in pairs]

    def solved(shapes: Sequence[Array]) -> Array:
        return in_blocks(family.quantile, *lax.stop_gradient((p, log_p, *shapes)))

    # Tail indices feed gamma functions, so two passes beat one in which every point has its own.
    indices = [k for k, shape in enumerate(family.shapes) if shape.domain.allows_inf]
    spreads_an_index = any(sided[k].size >= _SHARED_BY * shapes[k].size for k in indices)
    if spreads_an_index:
        x = jnp.where(upper, solved(family.mirror(*shapes)), solved(shapes))
    else:
        x = solved(sided)
    x = implicit_quantile(family.log_cdf, family.log_pdf)(x, log_p, *sided)
    return jnp.where(upper, -x, x)


def _quantile(family: Univariate, p: Array, *shapes: Array, from_above: bool = False) -> Array:
    inside = (p > 0) & (p < 1)
    tail = jnp.where(inside, jnp.where(p > 0.5, 1 - p, p), 0.25)
    upper = (p > 0.5) != from_above
    x = _tail_quantile(family, tail, log(tail), upper, *shapes)
    edge = jnp.where((p == 0) | (p == 1), jnp.where(upper, jnp.inf, -jnp.inf), jnp.nan)
    return jnp.where(inside, x, edge)


def ppf(family: Univariate, p: ArrayLike, *params: ArrayLike) -> Array:
    p, *arrays = promote(p, *params)
    law = screen(family, *arrays)
    return law.place(_quantile(family, p, *law.shapes))


def isf(family: Univariate, p: ArrayLike, *params: ArrayLike) -> Array:
    p, *arrays = promote(p, *params)
    law = screen(family, *arrays)
    return law.place(_quantile(family, p, *law.shapes, from_above=True))


def invert_log_tails(
    family: Univariate, log_lower: ArrayLike, log_upper: ArrayLike, *params: ArrayLike
) -> Array:
    """The x with these log tails, the smaller of which may be far below the smallest float."""
    log_lower, log_upper, *arrays = promote(log_lower, log_upper, *params)
    law = screen(family, *arrays)
    law = law._replace(valid=law.valid & ~jnp.isnan(log_lower) & ~jnp.isnan(log_upper))
    upper = log_upper < log_lower
    smaller = jnp.where(upper, log_upper, log_lower)
    log_p = jnp.where(jnp.isfinite(smaller), smaller, -LOG2)
    x = _tail_quantile(family, jnp.exp(log_p), log_p, upper, *law.shapes)
    edge = jnp.where(upper, -smaller, smaller)
    return law.place(jnp.where(jnp.isfinite(smaller), x, edge))


def expected_shortfall(family: Univariate, p: ArrayLike, *params: ArrayLike) -> Array:
    p, *arrays = promote(p, *params)
    law = screen(family, *arrays)
    x = _quantile(family, p, *law.shapes)
    finite = jnp.isfinite(x)

    def shortfall(x: Array, log_p: Array, whole_line: Array, *shapes: Array) -> Array:
        partial = family.shortfall(x, log_p, *shapes)
        value = jnp.where(whole_line > 0, _moments.mean(family, *shapes), partial)
        divergent = jnp.where((whole_line > 0) & jnp.isnan(value), jnp.nan, -jnp.inf)
        left_index, _ = family.tail_indices(*shapes)
        return jnp.where(left_index > 1, value, divergent)

    limit = jnp.where(finite, x, -1)
    log_p = log(jnp.where(finite, p, 0.5))
    whole_line = (x == jnp.inf).astype(x.dtype)
    value = elementwise(shortfall, heavy=True)(limit, log_p, whole_line, *law.shapes)
    return law.place(jnp.where(x > -jnp.inf, value, x))


def _of_shapes(formula: Formula, law: Screened) -> Array:
    """A summary of the standard distribution, such as its mean."""
    return elementwise(formula, heavy=True)(*jnp.broadcast_arrays(*law.shapes))


def mean(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    return law.place(_of_shapes(functools.partial(_moments.mean, family), law))


def mode(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    return law.place(_of_shapes(family.mode, law))


def median(family: Univariate, *params: ArrayLike) -> Array:
    return ppf(family, 0.5, *params)


def var(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    variance = _of_shapes(functools.partial(_moments.variance, family), law)
    return law._replace(loc=jnp.zeros_like(law.loc), scale=law.scale * law.scale).place(variance)


def std(family: Univariate, *params: ArrayLike) -> Array:
    def deviation(*shapes: Array) -> Array:
        variance = _moments.variance(family, *shapes)
        return jnp.where(jnp.isfinite(variance), jnp.sqrt(variance), variance)

    law = screen(family, *promote(*params))
    return law._replace(loc=jnp.zeros_like(law.loc)).place(_of_shapes(deviation, law))


def skewness(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    return law.or_nan(_of_shapes(functools.partial(_moments.standardised, family, 3), law))


def kurtosis(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    return law.or_nan(_of_shapes(functools.partial(_moments.standardised, family, 4), law) - 3)


def _entropy_by_quadrature(family: Univariate, law: Screened) -> Array:
    """The mean of minus the log density over the quantiles, evenly spaced in logit(p)."""
    logit = leading_axis(_ENTROPY_NODES, law.scale)
    p = jax.nn.sigmoid(-jnp.abs(logit))
    shapes = [shape[None] for shape in law.shapes]
    x = _tail_quantile(family, p, log(p), logit > 0, *shapes)
    weight = p * (1 - p)
    return -jnp.sum(weight * elementwise(family.log_pdf)(x, *shapes), axis=0) / jnp.sum(weight)


def entropy(family: Univariate, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    formula = family.entropy
    standard = _entropy_by_quadrature(family, law) if formula is None else _of_shapes(formula, law)
    return law.or_nan(standard + log(law.scale))


def moment(family: Univariate, order: int, *params: ArrayLike) -> Array:
    law = screen(family, *promote(*params))
    formula = elementwise(functools.partial(_moments.raw, family, order), heavy=True)
    return law.or_nan(formula(law.loc, law.scale, *jnp.broadcast_arrays(*law.shapes)))


def robustness_weight(family: Univariate, x: Array, *params: Array) -> Array:
    """The pull of x on loc, over what it would be if the body's shape went on for ever."""
    *shapes, loc, scale = params
    z = (x - loc) / scale
    if family.robustness_weight is not None:
        return family.robustness_weight(z, *shapes)
    mode = family.mode(*shapes)

    def pull_per_distance(offset: Array) -> Array:
        point = mode + offset
        _, score = jax.jvp(
            lambda z: logpdf(family, z, *shapes, 0.0, 1.0), (point,), (jnp.ones_like(point),)
        )
        return score / offset

    near = jnp.where(z < mode, -_NEAR_MODE, _NEAR_MODE)
    offset = jnp.where(jnp.abs(z - mode) < _NEAR_MODE, near, z - mode)
    return jnp.clip(pull_per_distance(offset) / pull_per_distance(near), 0, 1)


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
    *params: ArrayLike,
    shape: tuple[int, ...] | None = None,
    method: str = "auto",
) -> Array:
    """Draws, whose gradients are implicit: each moves so as to keep its own probability."""
    arrays = promote(*params)
    shape = output_shape(jnp.broadcast_shapes(*(array.shape for array in arrays)), shape)
    law = screen(family, *(with_rank(array, len(shape)) for array in arrays))
    if family.draw is None:
        uniform = open_uniform(key, shape, law.scale.dtype)
        return law.place(_quantile(family, uniform, *law.shapes))
    z = family.draw(key, shape, method == "rejection", *lax.stop_gradient(law.shapes))
    z = z.astype(law.scale.dtype)  # a family without shapes cannot know the precision
    z = implicit_quantile(family.log_cdf, family.log_pdf)(z, jnp.zeros((), z.dtype), *law.shapes)
    return law.place(z)
