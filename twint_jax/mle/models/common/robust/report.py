"""From a robust fit in standard units, to the solution in the data's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.parameters import Layout, Parameters
from twint_jax.mle.core.status import BOUNDARY, CONVERGED, GAUSSIAN_LIMIT, first_status
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.common.designs import gain_of
from twint_jax.mle.models.common.location_scale import LocationScaleModel
from twint_jax.mle.models.common.robust.noise import Noise
from twint_jax.mle.models.common.robust.sandwich import Sandwich
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.mle.optimize.covariance import Covariance, delta_method
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import flatten, unflatten
from twint_jax.special._gamma import HALF_LOG_2PI


class Outcome(NamedTuple):
    """What a model knows of its own fit, beyond the line in standard units."""

    name: str  # of the parameter that holds the coefficients
    coef: Array
    residuals: Array  # in standard units, with none clipped
    unit: Array
    sigma: Array
    defect: Array  # the status, if it is not that of the noise
    is_exact: Array  # the line passes through its rows, but for any outliers
    has_no_error: Array  # for each coefficient
    steps: Array


def detail_sizes(
    model: LocationScaleModel, coefficients: int, spread_columns: int
) -> dict[str, int]:
    """The details are:

    - "df", as `Sandwich.degrees_of_freedom` gives them for the coefficients;
    - "spread", the coefficients of `spread.terms_at` in the log of each row's scale over `scale`;
    - "score", a log-likelihood by which fits to different rows can be compared.
    """
    is_constant = model.holds_scale or FAMILIES[model.family].parametrisation.is_least_squares
    return {"df": 1 + coefficients, "spread": 0 if is_constant else 2 + spread_columns, "score": 1}


def pooled_detail_sizes(usual: dict[str, int]) -> dict[str, int]:
    """A pooled fit also has `PooledLine.scores`, unless it is least squares."""
    return usual | {"scores": 2 + usual["spread"]} if usual["spread"] else usual


def workload(usual: Workload) -> Workload:
    """A round costs several passes, and a few series need many times as many rounds as most."""
    return usual._replace(takes_many_steps=True, has_dear_steps=True, is_plain_arithmetic=True)


def _typical_noise(sandwich: Sandwich) -> Noise:
    """The noise that is reported. Least squares has the textbook's scale."""
    noise = sandwich.fit.noise
    if sandwich.line.family.holds_scale:
        return noise
    textbook = jnp.log(sandwich.textbook_variance) / 2
    log_scale = jnp.where(sandwich.is_least_squares, textbook, noise.spread[0])
    return noise._replace(spread=noise.spread.at[0].set(log_scale))


def _log_likelihood(sandwich: Sandwich, residuals: Array) -> Array:
    """With a constant scale. For least squares it is the maximum, as other packages have it."""
    line = sandwich.line
    (log_scale, *_), tail = _typical_noise(sandwich)
    if not line.family.holds_scale:
        to_maximum = jnp.log(line.residual_df / jnp.sum(line.counts)) / 2
        log_scale += jnp.where(sandwich.is_least_squares, to_maximum, 0)
    rows = line.family.row_derivatives(residuals, log_scale, tail, jnp.zeros_like(log_scale))
    return jnp.sum(line.counts * rows.value)


def _score(sandwich: Sandwich, unit: Array) -> Array:
    """The restricted log-likelihood: with the line integrated out, but for the design's factor."""
    line = sandwich.line
    model = line.noise_model
    noise = sandwich.fit.noise
    of_line = model.log_spreads(noise) + jnp.log(unit) + HALF_LOG_2PI
    of_lone_rows = (line.counts - model.counts) * (model.log_spreads(noise) + HALF_LOG_2PI)
    integrated = jnp.sum(line.observations * line.leverage * of_line - of_lone_rows)
    return model.derivatives(noise, sandwich.weighted.residuals).value + integrated


def _spread(sandwich: Sandwich) -> Array:
    coefficients = sandwich.fit.noise.spread
    if len(coefficients) == 1:
        return coefficients[:0]
    offset = _typical_noise(sandwich).spread[0] + dot(sandwich.line.term_means, coefficients)
    is_textbook = sandwich.line.is_textbook & sandwich.is_least_squares
    return jnp.where(is_textbook, 0, coefficients.at[0].add(-offset))


def _status(sandwich: Sandwich, outcome: Outcome) -> Array:
    is_free = jnp.any(~sandwich.line.family.held)
    is_on_floor = jnp.any(~sandwich.varies[len(sandwich.fit.noise.spread) :])
    return first_status(
        (outcome.defect != CONVERGED, outcome.defect),
        (outcome.is_exact, BOUNDARY),
        (is_free & sandwich.is_least_squares, GAUSSIAN_LIMIT),
        (is_free & is_on_floor, BOUNDARY),
    )


def solution_of(
    layout: Layout, problem: Problem, sandwich: Sandwich, outcome: Outcome
) -> Solution[Array]:
    line = sandwich.line
    family = line.family
    shape_names = family.declaration.shape_names
    gain = gain_of(line.basis.transform)
    contrasts = line.basis.transform / gain[:, None]
    size = len(contrasts)

    def named(coef: Array, scale: Array, shapes: Array) -> Parameters:
        coef = coef.reshape(layout[outcome.name].shape)
        return {outcome.name: coef, "scale": scale, **dict(zip(shape_names, shapes))}

    def scale_and_shapes(noise: Noise) -> tuple[Array, Array]:
        log_width = 0 if family.holds_scale else family.frame(noise.tail).log_width
        return jnp.exp(noise.spread[0] - log_width), family.shapes(noise.tail)

    def standard(coordinates: Array) -> Array:
        noise = unflatten(coordinates[size:], sandwich.fit.noise)
        return layout.flatten(named(dot(contrasts, coordinates[:size]), *scale_and_shapes(noise)))

    noise = _typical_noise(sandwich)
    fixed = layout.flatten(problem.fixed)
    is_held = ~jnp.isnan(fixed)
    has_no_error = layout.flatten(
        named(
            outcome.has_no_error,
            outcome.is_exact,
            outcome.is_exact | ~sandwich.varies[len(noise.spread) :],
        )
    )
    varies = ~(is_held | has_no_error)[:, None] & jnp.append(gain > 0, sandwich.varies)[None]
    jacobian = jax.jacfwd(standard)(jnp.append(jnp.zeros_like(gain), flatten(noise)))
    covariance = sandwich.covariance()
    is_known = ~jnp.any(jnp.isnan(covariance))
    deviations, root = delta_method(
        Covariance(covariance, is_known), jnp.where(varies, jacobian, 0)
    )

    unit = jnp.where(outcome.is_exact, 0, outcome.unit)
    scale, shapes = scale_and_shapes(noise)
    shapes = jnp.where(outcome.is_exact, jnp.inf, shapes)
    values = layout.flatten(named(outcome.coef, unit * scale, shapes))
    units = layout.flatten(named(unit * gain, unit, jnp.ones_like(shapes)))
    stderr = jnp.where(outcome.is_exact, 0, jnp.where(is_known, units * deviations, jnp.nan))

    log_units = jnp.log(outcome.unit) + jnp.log(outcome.sigma) - problem.log_gain
    log_jacobian = jnp.sum(line.counts * log_units)
    loglik = _log_likelihood(sandwich, outcome.residuals) - log_jacobian
    return Solution(
        values=jnp.where(is_held, fixed, values),
        stderr=jnp.where(is_held, 0, jnp.where(has_no_error, jnp.nan, stderr)),
        root=jnp.where(outcome.is_exact, jnp.diag(~(is_held | has_no_error)), root),
        loglik=jnp.where(outcome.is_exact, jnp.inf, loglik),
        nobs=jnp.sum(line.counts),
        status=_status(sandwich, outcome),
        steps=outcome.steps + sandwich.fit.rounds,
        details={
            "df": sandwich.degrees_of_freedom(contrasts),
            "spread": _spread(sandwich),
            "score": jnp.where(
                outcome.is_exact, jnp.inf, _score(sandwich, outcome.unit) - log_jacobian
            )[None],
            **sandwich.details(),
        },
    )
