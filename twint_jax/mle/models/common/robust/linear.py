"""The robust fit of a design, which a regression and a plain fit share."""

import jax.numpy as jnp
from jax import Array

from twint_jax.mle.families.tuned import Discounting
from twint_jax.mle.models.common import univariate
from twint_jax.mle.models.common.designs import ResistantFit, resistant_fit
from twint_jax.mle.models.common.location_scale import LocationScaleModel
from twint_jax.mle.models.common.robust.line import Fit, Line
from twint_jax.mle.models.common.robust.moderated import Moderated
from twint_jax.mle.models.common.robust.pooled import PooledLine
from twint_jax.mle.models.common.robust.report import Outcome, solution_of
from twint_jax.mle.models.common.robust.sandwich import Sandwich
from twint_jax.mle.models.common.robust.ties import Ties, ties_in
from twint_jax.mle.models.common.standardise import summarise, typical_size
from twint_jax.mle.models.interface.model import Problem
from twint_jax.mle.models.interface.rows import read_rows
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import by_precision

_FARTHEST = (1e24, 1e8)  # units, in float64 and float32; a residual's fourth power must be in range
_LEAST_LEFT_OVER = 0.5  # rows beyond the coefficients; so that shares, which sum to 1, are too few
_ROUNDS_OF_THE_START = 24  # enough to leave least squares when a third of the rows lie to one side
_EXACT = 3  # roundings, within which a spread is none


def within_range(residuals: Array) -> Array:
    limit = by_precision(residuals, *_FARTHEST)
    return jnp.clip(residuals, -limit, limit)


def least_variance(steps: Array, counts: Array) -> Array:
    """That of rounding to these steps; or less, where many rows all fall on the line."""
    return steps * steps / jnp.maximum(12, jnp.sum(counts))


def ties_that_matter(y: Array, counts: Array, family: Discounting) -> Ties:
    if family.is_least_squares:  # which is left as the textbook has it
        return Ties(repeats=jnp.zeros((), y.dtype), step=jnp.zeros((), y.dtype))
    return ties_in(y, counts)


def with_prior(line: Line, problem: Problem, unit: Array) -> Line:
    if problem.prior is None:
        return line
    return PooledLine.from_line(line, problem.prior, jnp.log(unit) - problem.log_gain)


def errors_of(line: Line, fit: Fit, kind: ErrorKind, least: Array, origin: Array) -> Sandwich:
    """`least` is `least_variance`, and `origin` has the coefficients that the line departs from."""
    if isinstance(line, PooledLine):
        return Moderated(line, fit, kind, least, origin)
    return Sandwich(line, fit, kind, least)


def _or_from(start: Array, resistant: ResistantFit, design: Array, is_free: Array) -> ResistantFit:
    """The line of a user's start, where NaN leaves a coefficient as it is, if it fits better."""
    change = jnp.where(is_free & jnp.isfinite(start), start - resistant.coef, 0)
    rise = dot(design, change)
    started = resistant._replace(
        coef=resistant.coef + change,
        fitted=resistant.fitted + rise,
        residual=resistant.residual - rise,
    )
    given, usual = (typical_size(fit.residual, fit.basis.share) for fit in (started, resistant))
    return choose(given < usual, started, resistant)


def solve_line(
    model: LocationScaleModel, problem: Problem, kind: ErrorKind, name: str, design: Array
) -> Solution[Array]:
    """`name` is that of the parameter which holds the design's coefficients."""
    data, fixed, *_ = problem
    family = model.parametrisation(fixed)
    assert isinstance(family, Discounting)
    rows = read_rows(data)
    counts = rows.weights
    is_counted = counts > 0
    held_coef = jnp.atleast_1d(fixed[name])
    is_free = jnp.isnan(held_coef)

    # Dividing each row by its known error leaves a regression with one scale.
    sigma = data.measurement.sigma
    sigma = jnp.ones_like(data.y) if sigma is None else jnp.where(is_counted, sigma, 1)
    y = jnp.where(is_counted, data.y / sigma, 0)
    design = jnp.where(is_counted[:, None], design / sigma[:, None], 0)
    resistant = resistant_fit(y, design, held_coef, counts, _ROUNDS_OF_THE_START)
    basis = resistant.basis
    if problem.start is not None:
        resistant = _or_from(jnp.atleast_1d(problem.start[name]), resistant, design, is_free)

    summary = summarise(resistant.residual, counts)
    rounding = jnp.sum(basis.share * resistant.rounding)
    unit = jnp.maximum(jnp.hypot(*univariate.centre_and_spread(summary, family)), rounding)
    unit = jnp.where(unit > 0, unit, 1)
    residuals = univariate.standardised(resistant.residual, 0.0, unit, rows)
    rounding = jnp.maximum(rounding / unit, jnp.finfo(y.dtype).eps)

    # Distinct values that all lie on a line were made by a formula, and were not rounded.
    repeats, step = ties_that_matter(data.y, counts, family)
    misfit = jnp.sum(basis.share * jnp.abs(basis.residuals(within_range(residuals))))
    is_formula = (misfit <= rounding) & (repeats == 0)
    steps = jnp.where(is_formula, 0, step / (sigma * unit))

    line = Line.of(
        basis,
        within_range(residuals),
        counts,
        is_sampled=kind.is_sampled,
        spread_follows=basis,
        family=family,
        coefficients=jnp.sum(is_free, dtype=y.dtype),
        repeats=repeats,
        held_log_scale=jnp.log(fixed["scale"] / unit),
        blur=jnp.maximum(steps / 2, rounding),
    )
    line = with_prior(line, problem, unit)
    lowest = jnp.min(jnp.where(is_counted, data.y, jnp.inf))
    is_constant = jnp.all(~is_counted | (data.y == lowest))
    # With a prior for its scale, a series needs no row left over.
    left_over = _LEAST_LEFT_OVER if problem.prior is None else -_LEAST_LEFT_OVER
    defect = rows.defect(
        jnp.maximum(line.coefficients + left_over, 0),
        degenerate=basis.collinear | (is_constant & (not family.holds_scale)),
    )
    fit = line.fitted(is_sound=defect == 0)

    sandwich = errors_of(line, fit, kind, least_variance(steps, counts), resistant.coef / unit)
    coordinates = sandwich.weighted.coordinates
    is_exact = (fit.noise.spread[0] < jnp.log(_EXACT * rounding)) & (not family.holds_scale)
    outcome = Outcome(
        name=name,
        coef=resistant.coef + unit * dot(basis.transform, coordinates),
        residuals=residuals - dot(coordinates, basis.columns),
        unit=unit,
        sigma=sigma,
        defect=defect,
        is_exact=is_exact,
        has_no_error=~is_free,
        steps=jnp.int32(0),
    )
    return solution_of(model.layout, problem, sandwich, outcome)._replace(nobs=rows.nobs)
