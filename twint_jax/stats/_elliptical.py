"""Every public multivariate function, written once over the law of the Mahalanobis distance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twint_jax.special._arrays import by_precision, float_dtype, promote, with_rank
from twint_jax.special._autodiff import elementwise
from twint_jax.special._elementary import log
from twint_jax.stats._family import Elliptical
from twint_jax.stats._radial import tail_ratio
from twint_jax.stats._roots import implicit_quantile
from twint_jax.stats._univariate import output_shape


def check_event_shapes(loc: tuple[int, ...], scale_tril: tuple[int, ...]) -> int:
    """The dimension, once the shapes of `loc` and `scale_tril` are seen to agree on it."""
    if len(scale_tril) < 2 or scale_tril[-1] != scale_tril[-2]:
        raise ValueError(
            f"scale_tril has shape {scale_tril}; pass a (..., d, d) lower Cholesky factor."
        )
    if loc and loc[-1] not in (1, scale_tril[-1]):
        raise ValueError(
            f"loc has shape {loc} but scale_tril has shape {scale_tril}; "
            f"give loc a last axis of length {scale_tril[-1]}."
        )
    return scale_tril[-1]


class _Parameters:
    """Screened parameters with one dtype and one batch rank."""

    def __init__(self, family: Elliptical, params: tuple[Any, ...], rank: int = 0, *like: Any):
        dtype = float_dtype(*params, *like)
        *shapes, loc, tril = (jnp.asarray(param, dtype) for param in params)
        self.dim = check_event_shapes(loc.shape, tril.shape)
        self.batch = jnp.broadcast_shapes(
            *(s.shape for s in shapes), loc.shape[:-1], tril.shape[:-2]
        )
        rank = max(rank, len(self.batch))
        loc, tril = with_rank(loc, rank + 1), with_rank(tril, rank + 2)
        valid, self.shapes = family.screen(*(with_rank(s, rank) for s in shapes))
        good_loc = jnp.all(jnp.isfinite(loc), axis=-1)
        good_tril = jnp.all(jnp.isfinite(tril) & (jnp.triu(tril, 1) == 0), axis=(-2, -1))
        good_tril &= jnp.all(jnp.diagonal(tril, axis1=-2, axis2=-1) > 0, axis=-1)
        self.identity = with_rank(jnp.eye(self.dim, dtype=dtype), rank + 2)
        self.valid = valid & good_loc & good_tril
        self.loc = jnp.where(good_loc[..., None], loc, 0)
        self.tril = jnp.where(good_tril[..., None, None], jnp.tril(tril), self.identity)

    def log_det(self) -> Array:
        return jnp.sum(log(jnp.diagonal(self.tril, axis1=-2, axis2=-1)), axis=-1)


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")


def logpdf(family: Elliptical, x: Any, *params: Any) -> Array:
    """The log density at x, whose last axis is the event's."""
    p = _Parameters(family, params, jnp.ndim(x) - 1, x)
    if jnp.shape(x)[-1:] != (p.dim,):
        raise ValueError(f"x has shape {jnp.shape(x)}; its last axis must have length {p.dim}.")
    x = with_rank(jnp.asarray(x, p.loc.dtype), p.loc.ndim)
    finite = jnp.all(jnp.isfinite(x), axis=-1)
    offset = jnp.where(finite[..., None], x, 0) - p.loc
    identity = jnp.broadcast_to(p.identity, p.tril.shape)
    inverse = lax.linalg.triangular_solve(p.tril, identity, left_side=True, lower=True)
    # Far points are measured in a larger unit, so that the squared distance cannot overflow.
    largest = jnp.finfo(x.dtype).max / 8
    unit = jnp.max(jnp.abs(offset), axis=-1) * jnp.max(jnp.abs(inverse), axis=(-2, -1))
    unit = lax.stop_gradient(
        jnp.where(unit > by_precision(x, 1e50, 1e8), jnp.minimum(unit, largest), 1)
    )
    square = jnp.sum(_apply(inverse, offset / unit[..., None]) ** 2, axis=-1)
    density = elementwise(lambda u, r2, *s: family.law(p.dim, *s).log_density(u, r2))
    value = density(unit, square, *p.shapes) - p.log_det()
    edge = jnp.where(p.valid & ~jnp.any(jnp.isnan(x), axis=-1), -jnp.inf, jnp.nan)
    return jnp.where(p.valid & finite, value, edge)


def pdf(family: Elliptical, x: Any, *params: Any) -> Array:
    """The density at x, whose last axis is the event's."""
    return jnp.exp(logpdf(family, x, *params))


def mean(family: Elliptical, *params: Any) -> Array:
    """`loc`, or NaN where the tails are too heavy for a mean."""
    p = _Parameters(family, params)
    exists = p.valid & (family.law(p.dim, *p.shapes).tail_index > 1)
    return jnp.broadcast_to(jnp.where(exists[..., None], p.loc, jnp.nan), (*p.batch, p.dim))


def cov(family: Elliptical, *params: Any) -> Array:
    """The covariance matrix: infinite where it diverges, NaN where undefined."""
    p = _Parameters(family, params)
    index = family.law(p.dim, *p.shapes).tail_index[..., None, None]

    def factor(*shapes: Array) -> Array:
        law = family.law(p.dim, *shapes)
        return jnp.where(law.tail_index > 2, law.moment(2) / p.dim, 1)

    scatter = jnp.matmul(p.tril, jnp.swapaxes(p.tril, -1, -2), precision="highest")
    value = elementwise(factor)(*p.shapes)[..., None, None] * scatter
    # Without second moments a variance diverges, but a covariance is inf - inf.
    divergent = jnp.where((index > 1) & (p.identity > 0), jnp.inf, jnp.nan)
    return jnp.where(p.valid[..., None, None], jnp.where(index > 2, value, divergent), jnp.nan)


def entropy(family: Elliptical, *params: Any) -> Array:
    """The differential entropy, in nats."""
    p = _Parameters(family, params)
    value = elementwise(lambda *s: family.law(p.dim, *s).entropy())(*p.shapes)
    return jnp.where(p.valid, value + p.log_det(), jnp.nan)


def _log_tail(family: Elliptical, dim: int, outer: bool, r: Array, *shapes: Array) -> Array:
    law = family.law(dim, *shapes)
    return law.log_tails(law.locate(r), law.power * log(r) + law.log_factor)[outer]


def _implicit_distance(family: Elliptical, dim: int) -> Any:
    def log_density(r: Array, *shapes: Array) -> Array:
        law = family.law(dim, *shapes)
        constant = jnp.log(law.power) + law.c * law.log_factor
        return law.log_height(law.locate(r)) + (dim - 1) * log(r) + constant

    return implicit_quantile(lambda *args: _log_tail(family, dim, False, *args), log_density)


def _radial_tail(family: Elliptical, outer: bool, dim: int, method: str, *args: Any) -> Array:
    r, *shapes = promote(*args)
    valid, shapes = family.screen(*shapes)

    def tail(r: Array, *shapes: Array) -> Array:
        # At r = 0 the logs are infinite, but the leading power has the right derivatives.
        law = family.law(dim, *shapes)
        point = law.locate(r)
        height = jnp.exp(law.log_height(point) + law.c * law.log_factor)
        inner = r**dim * height * tail_ratio(point.w, law.eps, law.c)[1]
        positive = jnp.exp(_log_tail(family, dim, outer, r, *shapes))
        return jnp.where(r > 0, positive, 1 - inner if outer else inner)

    def by_betainc(r: Array, *shapes: Array) -> Array:
        law = family.law(dim, *shapes)
        value = law.tails_betainc(law.locate(r))[outer]
        return jnp.where(value > 0, value, tail(r, *shapes))

    inside = (r >= 0) & (r < jnp.inf)
    formula = elementwise(tail, heavy=True, value=by_betainc if method == "betainc" else None)
    value = jnp.where(inside, formula(jnp.where(inside, r, 1), *shapes), (r < 0) == outer)
    return jnp.where(valid & ~jnp.isnan(r), value, jnp.nan)


def radial_cdf(family: Elliptical, r: Any, *shapes: Any, dim: int, method: str = "auto") -> Array:
    """P(R <= r) for the Mahalanobis distance R (not squared) in `dim` dimensions."""
    return _radial_tail(family, False, dim, method, r, *shapes)


def radial_sf(family: Elliptical, r: Any, *shapes: Any, dim: int, method: str = "auto") -> Array:
    """P(R > r) for the Mahalanobis distance R (not squared) in `dim` dimensions."""
    return _radial_tail(family, True, dim, method, r, *shapes)


def radial_ppf(family: Elliptical, p: Any, *shapes: Any, dim: int) -> Array:
    """The Mahalanobis distance r with P(R <= r) = p in `dim` dimensions."""
    p, *arrays = promote(p, *shapes)
    valid, arrays = family.screen(*arrays)
    inside = (p > 0) & (p < 1)
    level = jnp.where(inside, p, 0.5)
    constant, *fixed = lax.stop_gradient((level, *arrays))
    r = family.law(dim, *fixed).quantile(log(jnp.minimum(constant, 1 - constant)), constant > 0.5)
    r = _implicit_distance(family, dim)(r, log(level), *arrays)
    edge = jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(valid, jnp.where(inside, r, edge), jnp.nan)


def sample(
    family: Elliptical,
    key: Array,
    *params: Any,
    shape: tuple[int, ...] | None = None,
    method: str = "auto",
) -> Array:
    """Random draws, with implicit reparameterisation gradients in every parameter.

    `shape` is that of the output without its event axis. `method` is "auto" or "rejection".
    """
    p = _Parameters(family, params, len(shape or ()))
    shape = output_shape(p.batch, shape)
    length, turn = jax.random.split(key)
    r = family.law(p.dim, *lax.stop_gradient(p.shapes)).draw(length, shape, method == "rejection")
    r = _implicit_distance(family, p.dim)(r, jnp.zeros((), r.dtype), *p.shapes)
    normal = jax.random.normal(turn, (*shape, p.dim), r.dtype)
    direction = normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)
    return jnp.where(p.valid[..., None], p.loc + r[..., None] * _apply(p.tril, direction), jnp.nan)
