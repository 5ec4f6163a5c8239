"""Resistant centring, scaling and whitening, with no sort: a median costs more than a whole fit.

Weights enter only through sums, so an integer weight acts exactly as repeated rows do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from twint_jax.mle._linalg import dot, fused_sums, solve_definite
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, while_loop


class Summary(NamedTuple):
    """A resistant centre and spread, and the plain moments beside them."""

    centre: Array
    spread: Array  # roughly the scale of the body; 0 for a constant series
    mean: Array
    mean_deviation: Array
    deviation: Array
    rounds: Array  # of trimming; above 1 means heavy tails or outliers


def summarise(y: Array, weights: Array) -> Summary:
    """Trim at 1.5 mean deviations until that stops changing much; a third of the data may be wild.

    `y` must be finite everywhere.
    """
    info, used = jnp.finfo(y.dtype), weights > 0
    low, high, total, rough = lax.reduce(
        (jnp.where(used, y, info.max), jnp.where(used, y, -info.max), weights, weights * y),
        tuple(jnp.asarray(v, y.dtype) for v in (info.max, -info.max, 0, 0)),
        lambda a, b: (
            *(jnp.where(a[0] < b[0], a[0], b[0]), jnp.where(a[1] > b[1], a[1], b[1])),
            *(a[2] + b[2], a[3] + b[3]),
        ),
        (0,),
    )
    # A power of two brings the extremes of the float range to where sums are safe.
    size, edge = jnp.maximum(-low, high), by_precision(y, 2.0**500, 2.0**60)
    gain = jnp.where(size > edge, 2.0**-40, jnp.where(size < 1 / edge, edge, 1)).astype(y.dtype)
    scaled, share = jnp.where(used, y, low) * gain, weights * (1 / total)
    width = high * gain - low * gain
    guess = jnp.where(jnp.isfinite(rough), rough / total * gain, low * gain + width / 2)
    offset = scaled - guess
    shift, first, second = fused_sums(
        [share * offset, share * jnp.abs(offset), share * (offset * (1 / width)) ** 2]
    )
    deviation = width * jnp.sqrt(jnp.maximum(second - (shift / width) ** 2, 0))

    def trim(state: Any) -> tuple[Array, Array, Array, Array]:
        centre, spread, rounds, _ = state
        distance = jnp.abs(scaled - centre)
        kept = jnp.where(distance < 1.5 * spread, share, 0)
        mass, middle, new = fused_sums([kept, kept * scaled, kept * distance])
        middle, new = middle / mass, new / mass
        tied = ~(new > 4 * info.eps * jnp.abs(middle))
        done = tied | ((new > 0.5 * spread) & (jnp.abs(middle - centre) < 0.6 * new))
        return jnp.where(mass > 0, middle, centre), jnp.where(tied, spread, new), rounds + 1, done

    start = (guess + shift, first, jnp.int32(0), ~(high > low))
    centre, spread, rounds, _ = while_loop(lambda s: ~s[3] & (s[2] < 200), trim, start)
    spread = jnp.where(high > low, 1.8 * spread, 0)
    moments = (v / gain for v in (centre, spread, guess + shift, first, deviation))
    return Summary._make([*moments, rounds])


class Basis(NamedTuple):
    """Free columns of a design, orthonormal under the weights: `columns = design @ transform`."""

    columns: Array
    transform: Array
    share: Array
    collinear: Array

    def project(self, values: Array) -> Array:
        """Least-squares coefficients."""
        return dot(self.share * values, self.columns)

    def coordinates(self, coefficients: Array) -> Array:
        """The inverse of `transform` on the free columns."""
        held = jnp.diagonal(self.transform) == 0
        matrix = self.transform + jnp.diag(held.astype(coefficients.dtype))
        return solve_triangular(matrix, jnp.where(held, 0, coefficients), lower=False)


def orthonormalise(design: Array, weights: Array, free: Array) -> Basis:
    """Modified Gram-Schmidt, which centres a column near 1e9 without losing its variation."""
    share, count = weights / jnp.sum(weights), design.shape[1]
    size = jnp.max(jnp.abs(design), axis=0)
    gain = jnp.where(free, jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1]), 0)
    before = jnp.sqrt(dot(share, (design * gain[None]) ** 2))

    def sweep(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, transform, collinear = state
        products = dot(share * columns[:, k], columns)
        norm = jnp.sqrt(products[k])
        sound = norm > by_precision(norm, 1e-13, 1e-5) * before[k]
        later, own = jnp.arange(count) > k, jnp.arange(count) == k
        ratio = jnp.where(later & sound, products / products[k], 0)[None]
        factor = jnp.where(own, jnp.where(sound, 1 / norm, 0), 1)[None]
        columns, transform = ((m - m[:, k, None] * ratio) * factor for m in (columns, transform))
        return columns, transform, collinear | (free[k] & ~sound)

    start = (design * gain[None], jnp.diag(gain), jnp.asarray(False))
    columns, transform, collinear = fori_loop(count, sweep, start)
    return Basis(columns, transform, share, collinear)


def resistant_line(y: Array, weights: Array, basis: Basis, free: Array) -> Array:
    """Coefficients near least absolute deviations, then with far points let go of altogether."""
    q, marginal = basis.columns, summarise(y, weights)
    unit = jnp.where(marginal.spread > 0, marginal.spread, jnp.abs(marginal.centre) + 1)
    share = jnp.where(jnp.abs(y - marginal.centre) < 1e6 * unit, basis.share, 0)
    target = jnp.where(share > 0, y, 0) / unit

    def refit(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        line, emphasis = state
        weighted = q * (share * emphasis)[:, None]
        pull = dot(target - dot(q, line), weighted)
        line += solve_definite(dot(weighted.T, q), pull[:, None], free)[0][:, 0]
        distance = jnp.abs(target - dot(q, line))
        typical = jnp.sum(share * jnp.sqrt(distance)) ** 2
        ratio = distance / jnp.where(typical > 0, typical, 1)
        return line, jnp.where(step < 4, 1 / (0.1 + ratio), 1 / (0.5 + ratio * ratio))

    return unit * fori_loop(9, refit, (jnp.zeros_like(q[0]), jnp.ones_like(y)))[0]


def misfit_without_worst_row(y: Array, weights: Array, basis: Basis) -> Array:
    """The mean absolute residual of least squares, once its most influential row is left out.

    In a very short series one outlier can lead even a resistant line away from an exact fit.
    """
    columns = basis.columns

    def residuals_of(values: Array) -> Array:
        return values - dot(columns, basis.project(values))

    room = 1 - basis.share * jnp.sum(columns * columns, axis=1)  # one less the leverage
    # A row with no room has a coefficient to itself, and one of weight above 1 is several rows.
    removable = (weights > 0) & (weights <= 1) & (room > 1e-6)
    gain = jnp.where(removable, jnp.abs(residuals_of(y)) * jnp.sqrt(basis.share / room), -1)
    is_worst = (jnp.arange(len(y)) == jnp.argmax(gain)) & removable

    # Leaving a row out is the same as giving it a column of its own.
    others = residuals_of(jnp.where(is_worst, 0, y))
    own_column = residuals_of(is_worst.astype(y.dtype))
    coefficient = jnp.sum(jnp.where(is_worst, others / own_column, 0))
    return jnp.sum(basis.share * jnp.abs(others - coefficient * own_column))
