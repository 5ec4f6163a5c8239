"""Every public multivariate function, written once over the law of the Mahalanobis distance.

`params` are always the shapes, then loc and scale_tril.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from twint_jax.special._arrays import Formula, by_precision, float_dtype, promote, with_rank
from twint_jax.special._autodiff import elementwise
from twint_jax.special._elementary import log
from twint_jax.stats._family import Elliptical
from twint_jax.stats._formulas.radial import tail_ratio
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


class _ScreenedVectors(NamedTuple):
    """Parameters of one dtype and one batch rank, harmless where they are not `valid`."""

    valid: Array
    shapes: list[Array]
    loc: Array
    tril: Array
    batch: tuple[int, ...]

    @property
    def dim(self) -> int:
        return self.tril.shape[-1]

    def inverse_tril(self) -> Array:
        identity = jnp.broadcast_to(_identity_like(self.tril), self.tril.shape)
        return lax.linalg.triangular_solve(self.tril, identity, left_side=True, lower=True)

    def log_det(self) -> Array:
        return jnp.sum(log(_diagonal(self.tril)), axis=-1)


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _identity_like(matrix: Array) -> Array:
    return with_rank(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.ndim)


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")


def _screen(family: Elliptical, *params: ArrayLike, least_rank: int = 0) -> _ScreenedVectors:
    dtype = float_dtype(*params)
    *shapes, loc, tril = (jnp.asarray(param, dtype) for param in params)
    check_event_shapes(loc.shape, tril.shape)
    batch = jnp.broadcast_shapes(*(s.shape for s in shapes), loc.shape[:-1], tril.shape[:-2])
    rank = max(least_rank, len(batch))
    loc = with_rank(loc, rank + 1)
    tril = with_rank(tril, rank + 2)

    good_shapes, shapes = family.screen(*(with_rank(shape, rank) for shape in shapes))
    good_loc = jnp.all(jnp.isfinite(loc), axis=-1)
    good_tril = jnp.all(jnp.isfinite(tril) & (jnp.triu(tril, 1) == 0), axis=(-2, -1))
    good_tril &= jnp.all(_diagonal(tril) > 0, axis=-1)
    return _ScreenedVectors(
        valid=good_shapes & good_loc & good_tril,
        shapes=shapes,
        loc=jnp.where(good_loc[..., None], loc, 0),
        tril=jnp.where(good_tril[..., None, None], jnp.tril(tril), _identity_like(tril)),
        batch=batch,
    )


def _unit_for(offset: Array, inverse: Array) -> Array:
    """1, or for a far point a larger unit, in which its squared distance cannot overflow."""
    rough = jnp.max(jnp.abs(offset), axis=-1) * jnp.max(jnp.abs(inverse), axis=(-2, -1))
    is_far = rough > by_precision(offset, 1e50, 1e8)
    largest = jnp.finfo(offset.dtype).max / 8
    return lax.stop_gradient(jnp.where(is_far, jnp.minimum(rough, largest), 1))


def logpdf(family: Elliptical, x: ArrayLike, *params: ArrayLike) -> Array:
    dtype = float_dtype(x, *params)
    x, *arrays = (jnp.asarray(value, dtype) for value in (x, *params))
    law = _screen(family, *arrays, least_rank=x.ndim - 1)
    dim = law.dim
    if x.shape[-1:] != (dim,):
        raise ValueError(f"x has shape {x.shape}; its last axis must have length {dim}.")
    x = with_rank(x, law.loc.ndim)
    finite = jnp.all(jnp.isfinite(x), axis=-1)
    offset = jnp.where(finite[..., None], x, 0) - law.loc
    inverse = law.inverse_tril()
    unit = _unit_for(offset, inverse)
    square = jnp.sum(_apply(inverse, offset / unit[..., None]) ** 2, axis=-1)

    def log_density(unit: Array, square: Array, *shapes: Array) -> Array:
        return family.law(dim, *shapes).log_density(unit, square)

    value = elementwise(log_density)(unit, square, *law.shapes) - law.log_det()
    edge = jnp.where(law.valid & ~jnp.any(jnp.isnan(x), axis=-1), -jnp.inf, jnp.nan)
    return jnp.where(law.valid & finite, value, edge)


def pdf(family: Elliptical, x: ArrayLike, *params: ArrayLike) -> Array:
    return jnp.exp(logpdf(family, x, *params))


def mean(family: Elliptical, *params: ArrayLike) -> Array:
    law = _screen(family, *params)
    exists = law.valid & (family.law(law.dim, *law.shapes).tail_index > 1)
    return jnp.broadcast_to(jnp.where(exists[..., None], law.loc, jnp.nan), (*law.batch, law.dim))


def _variance_factor(family: Elliptical, law: _ScreenedVectors) -> Array:
    """The covariance over the scatter, with a matrix's axes; or 1, where there is no covariance."""

    def factor(*shapes: Array) -> Array:
        radial = family.law(law.dim, *shapes)
        return jnp.where(radial.tail_index > 2, radial.moment(2) / law.dim, 1)

    return elementwise(factor)(*law.shapes)[..., None, None]


def _if_covariance_exists(family: Elliptical, law: _ScreenedVectors, matrix: Array) -> Array:
    exists = law.valid & (family.law(law.dim, *law.shapes).tail_index > 2)
    return jnp.where(exists[..., None, None], matrix, jnp.nan)


def precision(family: Elliptical, *params: ArrayLike) -> Array:
    law = _screen(family, *params)
    inverse = law.inverse_tril()
    product = jnp.matmul(jnp.swapaxes(inverse, -1, -2), inverse, precision="highest")
    return _if_covariance_exists(family, law, product / _variance_factor(family, law))


def scale_tril_for_covariance(family: Elliptical, *params: ArrayLike) -> Array:
    """The last of `params` is here the Cholesky factor of the covariance that is wanted."""
    law = _screen(family, *params)
    return _if_covariance_exists(family, law, law.tril / jnp.sqrt(_variance_factor(family, law)))


def cov(family: Elliptical, *params: ArrayLike) -> Array:
    law = _screen(family, *params)
    dim = law.dim
    scatter = jnp.matmul(law.tril, jnp.swapaxes(law.tril, -1, -2), precision="highest")
    value = _variance_factor(family, law) * scatter
    # Without second moments a variance diverges, but a covariance is inf - inf.
    tail_index = family.law(dim, *law.shapes).tail_index[..., None, None]
    divergent = jnp.where((tail_index > 1) & (_identity_like(law.tril) > 0), jnp.inf, jnp.nan)
    value = jnp.where(tail_index > 2, value, divergent)
    return jnp.where(law.valid[..., None, None], value, jnp.nan)


def entropy(family: Elliptical, *params: ArrayLike) -> Array:
    law = _screen(family, *params)
    dim = law.dim
    standard = elementwise(lambda *shapes: family.law(dim, *shapes).entropy())(*law.shapes)
    return jnp.where(law.valid, standard + law.log_det(), jnp.nan)


def _log_tail(family: Elliptical, dim: int, r: Array, *shapes: Array, outer: bool) -> Array:
    radial = family.law(dim, *shapes)
    tails = radial.log_tails(radial.locate(r), radial.power * log(r) + radial.log_factor)
    return tails.outer if outer else tails.inner


def _implicit_distance(family: Elliptical, dim: int) -> Formula:
    def log_density(r: Array, *shapes: Array) -> Array:
        radial = family.law(dim, *shapes)
        constant = jnp.log(radial.power) + radial.c * radial.log_factor
        return radial.log_height(radial.locate(r)) + (dim - 1) * log(r) + constant

    return implicit_quantile(functools.partial(_log_tail, family, dim, outer=False), log_density)


def _radial_tail(
    family: Elliptical, r: ArrayLike, *params: ArrayLike, outer: bool, dim: int, method: str
) -> Array:
    r, *shapes = promote(r, *params)
    valid, shapes = family.screen(*shapes)

    def tail(r: Array, *shapes: Array) -> Array:
        # At r = 0 the logs are infinite, but the leading power has the right derivatives.
        radial = family.law(dim, *shapes)
        point = radial.locate(r)
        height = jnp.exp(radial.log_height(point) + radial.c * radial.log_factor)
        _, ratio = tail_ratio(point.w, radial.eps, radial.c)
        inner = r**dim * height * ratio
        off_centre = jnp.exp(_log_tail(family, dim, r, *shapes, outer=outer))
        return jnp.where(r > 0, off_centre, 1 - inner if outer else inner)

    def by_betainc(r: Array, *shapes: Array) -> Array:
        radial = family.law(dim, *shapes)
        tails = radial.tails_betainc(radial.locate(r))
        value = tails.outer if outer else tails.inner
        return jnp.where(value > 0, value, tail(r, *shapes))

    inside = (r >= 0) & (r < jnp.inf)
    formula = elementwise(tail, heavy=True, value=by_betainc if method == "betainc" else None)
    value = jnp.where(inside, formula(jnp.where(inside, r, 1), *shapes), (r < 0) == outer)
    return jnp.where(valid & ~jnp.isnan(r), value, jnp.nan)


def radial_cdf(
    family: Elliptical, r: ArrayLike, *shapes: ArrayLike, dim: int, method: str = "auto"
) -> Array:
    return _radial_tail(family, r, *shapes, outer=False, dim=dim, method=method)


def radial_sf(
    family: Elliptical, r: ArrayLike, *shapes: ArrayLike, dim: int, method: str = "auto"
) -> Array:
    return _radial_tail(family, r, *shapes, outer=True, dim=dim, method=method)


def radial_ppf(family: Elliptical, p: ArrayLike, *shapes: ArrayLike, dim: int) -> Array:
    p, *arrays = promote(p, *shapes)
    valid, arrays = family.screen(*arrays)
    inside = (p > 0) & (p < 1)
    level = jnp.where(inside, p, 0.5)

    constant_level = lax.stop_gradient(level)
    smaller_tail = jnp.minimum(constant_level, 1 - constant_level)
    radial = family.law(dim, *lax.stop_gradient(arrays))
    r = radial.quantile(log(smaller_tail), outer=constant_level > 0.5)
    r = _implicit_distance(family, dim)(r, log(level), *arrays)

    edge = jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(valid, jnp.where(inside, r, edge), jnp.nan)


def sample(
    family: Elliptical,
    key: Array,
    *params: ArrayLike,
    shape: tuple[int, ...] | None = None,
    method: str = "auto",
) -> Array:
    """A distance, with implicit gradients, in a uniform direction."""
    law = _screen(family, *params, least_rank=len(shape or ()))
    shape = output_shape(law.batch, shape)
    distance_key, direction_key = jax.random.split(key)
    radial = family.law(law.dim, *lax.stop_gradient(law.shapes))
    r = radial.draw(distance_key, shape, by_rejection=method == "rejection")
    r = _implicit_distance(family, law.dim)(r, jnp.zeros((), r.dtype), *law.shapes)
    normal = jax.random.normal(direction_key, (*shape, law.dim), r.dtype)
    direction = normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)
    draws = law.loc + r[..., None] * _apply(law.tril, direction)
    return jnp.where(law.valid[..., None], draws, jnp.nan)
