"""A regression's design in orthonormal form, and the first lines that are fitted on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle.models.common.standardise import summarise
from twint_jax.mle.optimize.linalg import back_substitute, cross_products, dot, gram, solve_definite
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import fori_loop, while_loop

FEW_COLUMNS = 3  # up to here, unrolled sums beat a batch of tiny matrix products

_GROSS_OUTLIER = 1e6  # spreads from the centre; it would swamp the first least-squares step
_ABSOLUTE_DEVIATION_ROUNDS = 4  # of reweighting towards least absolute deviations
_RESISTANT_ROUNDS = 9  # in all; the later ones use a Cauchy's weights
_SETTLED = 0.01  # typical residuals; a round that moves the line less is the last
_LEAST_PART = (1e-7, 1e-3)  # of one column in another, in float64 and float32; less is rounding
LEAST_NEW_SHARE = (1e-13, 1e-5)  # of a column that is independent, in float64 and float32
LEAST_ROOM = 1e-6  # a row whose leverage is this near 1 has a coefficient to itself

# A row with half of a column's sum of squares gives it a kurtosis of n / 4, and a fifth of the rows
# in a far cluster give it a skewness of 1.5. Few normal columns of 30 rows reach either limit.
_USUAL_KURTOSIS = 4.5
_USUAL_SKEWNESS = 1.1
HIGH_LEVERAGE = 0.5  # a row with more has the larger say in its own fitted value


class Basis(NamedTuple):
    """Free columns of a design, orthonormal under the weights: those of `design @ transform`.

    They come before the rows, which are then on the vector axis. A held coefficient's is zero.
    """

    columns: Array
    transform: Array
    share: Array  # each row's weight over the sum of the weights
    collinear: Array

    def combine(self, coordinates: Array) -> Array:
        """The sum of the columns times these, in a form that fuses with what follows if it can."""
        if len(coordinates) > FEW_COLUMNS:
            return dot(coordinates, self.columns)
        parts = [column * coordinate for column, coordinate in zip(self.columns, coordinates)]
        return sum(parts[1:], start=parts[0])

    def project(self, values: Array) -> Array:
        """The coordinates of the least-squares fit."""
        return dot(self.columns, self.share * values)

    def residuals(self, values: Array) -> Array:
        """The residuals of the least-squares fit."""
        return values - dot(self.project(values), self.columns)

    def constant(self) -> Array:
        """The coordinates of a constant 1."""
        return self.project(jnp.ones_like(self.share))


def coordinates_under(transform: Array, coefficients: Array) -> Array:
    """The inverse of an upper triangular transform, on the coefficients that it can move."""
    is_held = jnp.diagonal(transform) == 0
    matrix = transform + jnp.diag(is_held.astype(coefficients.dtype))
    return back_substitute(matrix, jnp.where(is_held, 0, coefficients))


def gain_of(transform: Array) -> Array:
    """A unit for each coefficient, in which its variance cannot overflow."""
    largest = jnp.max(jnp.abs(transform), axis=1)
    return jnp.where(largest > 0, largest, 1)


def orthonormalise(
    design: Array, weights: Array, free: Array, tolerance: float | None = None
) -> Basis:
    """Modified Gram-Schmidt, which centres a column near 1e9 without losing its variation.

    A column is dependent if less than the share `tolerance` of it is new; by default, rounding.
    """
    least_share = by_precision(design, *LEAST_NEW_SHARE) if tolerance is None else tolerance
    share = weights / jnp.sum(weights)
    _, count = design.shape
    size = jnp.max(jnp.abs(design), axis=0)
    _, exponent = jnp.frexp(size)
    gain = jnp.where(free, jnp.ldexp(jnp.ones_like(size), -exponent), 0)
    columns = design.T * gain[:, None]
    first_norms = jnp.sqrt(dot(columns**2, share))

    def sweep(k: Array, basis: Basis) -> Basis:
        products = dot(basis.columns, share * basis.columns[k])
        norm = jnp.sqrt(products[k])
        independent = norm > least_share * first_norms[k]
        is_later = jnp.arange(count) > k
        is_own = jnp.arange(count) == k
        overlap = jnp.where(is_later & independent, products / products[k], 0)[:, None]
        rescale = jnp.where(is_own, jnp.where(independent, 1 / norm, 0), 1)[:, None]

        def eliminated(columns: Array) -> Array:
            return (columns - columns[k][None] * overlap) * rescale

        return basis._replace(
            columns=eliminated(basis.columns),
            transform=eliminated(basis.transform.T).T,
            collinear=basis.collinear | (free[k] & ~independent),
        )

    scaled = Basis(columns, jnp.diag(gain), share, collinear=jnp.asarray(False))
    return fori_loop(count, sweep, scaled)


def held_at_origin(held: Array) -> Array:
    """Held coefficients are part of the origin, so their coordinates are held at 0."""
    return jnp.where(jnp.isnan(held), held, 0)


def is_lopsided(design: Array, basis: Basis) -> Array:
    """Whether a few rows hold much of some column, as a rare category's may without harm."""
    squares = basis.columns**2
    weighted = basis.share[None] * squares
    skewness = jnp.sum(weighted * basis.columns, axis=1)
    kurtosis = jnp.sum(weighted * squares, axis=1)
    is_indicator = jnp.all((design == 0) | (design == 1), axis=0)
    is_unusual = (jnp.abs(skewness) > _USUAL_SKEWNESS) | (kurtosis > _USUAL_KURTOSIS)
    return jnp.any(is_unusual & ~is_indicator) | jnp.any(jnp.sum(weighted, axis=0) > HIGH_LEVERAGE)


def entangled(design: Array, basis: Basis, free: Array) -> Array:
    """Which free columns are dependent on others, or are among those that one depends on."""
    dependent = free & (jnp.diagonal(basis.transform) == 0)
    size = jnp.max(jnp.abs(design), axis=0)
    unit_columns = design / jnp.where(size > 0, size, 1)[None]
    # Column k of this holds the multiples of the independent unit columns that make up column k.
    overlaps = cross_products(basis.columns, unit_columns.T, basis.share)
    multiples = dot(basis.transform * size[:, None], overlaps)
    takes_part = jnp.abs(multiples) > by_precision(design, *_LEAST_PART)
    return dependent | jnp.any(takes_part & dependent[None], axis=1)


class _Reweighted(NamedTuple):
    line: Array
    residuals: Array
    emphasis: Array  # of each row
    rounds: Array
    is_settled: Array


def resistant_line(
    y: Array, weights: Array, basis: Basis, free: Array, rounds: int = _RESISTANT_ROUNDS
) -> Array:
    """Coordinates near least absolute deviations, then with far points let go of altogether.

    They are only an origin and a start, and so are constants to JAX's derivatives.
    """
    y, basis = lax.stop_gradient((y, basis))
    marginal = summarise(y, weights)
    unit = jnp.where(marginal.spread > 0, marginal.spread, jnp.abs(marginal.centre) + 1)
    share = jnp.where(jnp.abs(y - marginal.centre) < _GROSS_OUTLIER * unit, basis.share, 0)
    target = jnp.where(share > 0, y, 0) / unit
    columns = basis.columns

    def refit(last: _Reweighted) -> _Reweighted:
        weights = share * last.emphasis
        pull = dot(columns, weights * last.residuals)
        step, _ = solve_definite(gram(columns, weights), pull[:, None], free)
        line = last.line + step[:, 0]
        residuals = target - dot(line, columns)
        distance = jnp.abs(residuals)
        typical = jnp.sum(share * jnp.sqrt(distance)) ** 2
        ratio = distance / jnp.where(typical > 0, typical, 1)
        # The small constants keep a row that lies on the line from taking all the weight.
        early = last.rounds < _ABSOLUTE_DEVIATION_ROUNDS
        emphasis = 1 / jnp.where(early, 0.1 + ratio, 0.5 + ratio * ratio)
        is_settled = (last.rounds > _ABSOLUTE_DEVIATION_ROUNDS) & (
            jnp.sum(step * step) <= (_SETTLED * typical) ** 2
        )
        return _Reweighted(line, residuals, emphasis, last.rounds + 1, is_settled)

    flat = _Reweighted(
        line=jnp.zeros_like(columns[:, 0]),
        residuals=target,
        emphasis=jnp.ones_like(y),
        rounds=jnp.int32(0),
        is_settled=jnp.asarray(False),
    )
    return (
        unit * while_loop(lambda last: ~last.is_settled & (last.rounds < rounds), refit, flat).line
    )


class ResistantFit(NamedTuple):
    """A resistant line, which becomes the origin."""

    basis: Basis
    coef: Array
    fitted: Array
    residual: Array
    rounding: Array  # of each residual


def resistant_fit(
    y: Array, design: Array, held_coef: Array, weights: Array, rounds: int = _RESISTANT_ROUNDS
) -> ResistantFit:
    free = jnp.isnan(held_coef)
    given = jnp.where(free, 0, held_coef)
    basis = orthonormalise(design, weights, free)
    known = dot(design, given)
    rest = y - known
    coordinates = resistant_line(rest, weights, basis, free, rounds)
    fitted = dot(coordinates, basis.columns)
    coef = given + dot(basis.transform, coordinates)
    # From the orthogonalisation, and from the terms of design @ coef in the user's own y.
    sizes = 32 * jnp.abs(fitted) + 2 * dot(jnp.abs(design), jnp.abs(coef))
    rounding = jnp.finfo(y.dtype).eps * sizes
    return ResistantFit(
        basis, coef, fitted=known + fitted, residual=rest - fitted, rounding=rounding
    )


def misfit_without_worst_row(y: Array, weights: Array, basis: Basis) -> Array:
    """The mean absolute residual of least squares, once its most influential row is left out.

    In a very short series one outlier can lead even a resistant line away from an exact fit.
    """
    room = 1 - basis.share * jnp.sum(basis.columns**2, axis=0)  # one less the leverage
    removable = (weights > 0) & (weights <= 1) & (room > LEAST_ROOM)  # a heavier row is several
    gain = jnp.where(removable, jnp.abs(basis.residuals(y)) * jnp.sqrt(basis.share / room), -1)
    is_worst = (jnp.arange(len(y)) == jnp.argmax(gain)) & removable

    # Leaving a row out is the same as giving it a column of its own.
    others = basis.residuals(jnp.where(is_worst, 0, y))
    own_column = basis.residuals(is_worst.astype(y.dtype))
    coefficient = jnp.sum(jnp.where(is_worst, others / own_column, 0))
    return jnp.sum(basis.share * jnp.abs(others - coefficient * own_column))
