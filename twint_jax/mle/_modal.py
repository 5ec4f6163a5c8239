"""The paper's modal regression: loc and scale are constant, and the skewness follows the mode."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle._charts import LEAST_DF, Chart
from twint_jax.mle._linalg import dot
from twint_jax.mle._linear import usable_rows
from twint_jax.mle._problem import (
    DEGENERATE,
    NON_FINITE,
    TOO_FEW,
    Derivatives,
    Guess,
    Likelihood,
    Model,
    Series,
    first_defect,
)
from twint_jax.mle._standardise import orthonormalise, resistant_line, summarise
from twint_jax.special._arrays import by_precision
from twint_jax.stats import azzalini, jones_faddy
from twint_jax.stats._skewing import logit_and_t

_FLAT_STARTS = ((0.0, 0.0), (0.1, 0.2), (0.1, -0.2), (0.5, 0.0))  # share of the slope; move of loc


def shapes_from_mode(family: str, mode: Array, df: Array) -> tuple[Array, Array]:
    """The shapes that put the standardised mode there; out of their domain if none can."""
    logit = logit_and_t(mode, df)[0]
    if family == "jones_faddy":
        return (df + 1) * jax.nn.sigmoid(logit) - 0.5, (df + 1) * jax.nn.sigmoid(-logit) - 0.5
    tilt, power = jnp.tanh(logit / 2), (df + 1) / 4
    room = 1 - (power + 1) * tilt * tilt
    return df, jnp.where(room > 0, power * tilt / room, jnp.nan)


class _LogDf(Chart):
    def bounds(self) -> tuple[list[float], list[float]]:
        return [math.log(LEAST_DF)], [math.log(1e3)]

    def shapes(self, k: Array) -> list[Array]:
        return [jnp.exp(k[0])]

    def coordinates(self, *shapes: Any) -> list[Any]:
        return [jnp.log(shapes[0])]

    def spike(self, k: Array) -> Any:
        return ~self.held[0] & (k[0] < jnp.log(1.001 * LEAST_DF))

    def magnitude(self, k: Array) -> Any:
        return 10.0


class Modal(Likelihood):
    """Coordinates: the line, loc, log scale and log df. A log barrier keeps each phi in [-1, 1]."""

    def __init__(self, model: Model, series: Series):
        self.model, self.lines = model, model.coefficients
        fixed_line, fixed_scale, self.held_shapes = model.split(series.fixed)
        self.chart, self.body = self.chart_for(_LogDf, self.held_shapes), self.lines + 2
        usable, self.weights, (self.nobs, bad) = usable_rows(series, series.design)
        y, design = jnp.where(usable, series.y, 0), jnp.where(usable[:, None], series.design, 0)
        free, summary = jnp.isnan(fixed_line[:-1]), summarise(y, self.weights)
        given, spread = jnp.where(free, 0, fixed_line[:-1]), summary.spread
        self.basis = basis = orthonormalise(design, self.weights, free)
        level = basis.project(summary.centre - dot(design, given))
        offset = dot(design, given) + dot(basis.columns, level) - summary.centre
        self.y, self.offset = (
            jnp.where(self.weights > 0, v / spread, 0) for v in (y - summary.centre, offset)
        )
        self.log_unit, one = jnp.log(spread), jnp.ones_like(fixed_scale)
        self.origin = jnp.concatenate(
            [given + dot(basis.transform, level), summary.centre * one, 0 * one, 0 * one]
        )
        self.unit = jnp.concatenate([jnp.full(self.body, spread), one])
        placing = [(fixed_line[-1:] - summary.centre) / spread, jnp.log(fixed_scale / spread)]
        self.held_body = jnp.concatenate([jnp.where(free, jnp.nan, 0), *placing]).astype(y.dtype)
        self.defect = first_defect(
            (bad > 0, NON_FINITE),
            (~(self.nobs > jnp.sum(jnp.isnan(series.fixed)).astype(y.dtype)), TOO_FEW),
            (basis.collinear | ~(spread > 0), DEGENERATE),
        )
        self.ones = basis.project(jnp.ones_like(y))
        line = resistant_line(self.y - self.offset, self.weights, basis, free)
        left = summarise(self.y - self.offset - dot(basis.columns, line), self.weights)
        fitted = jnp.concatenate([line, 0 * one, jnp.log(left.spread) * one])
        no = jnp.asarray(False)
        self.guess = Guess(jnp.zeros_like(fitted), 3 * one[0], fitted, no, ~no)

    def starts(self) -> list[tuple[Array, float]]:
        """Bodies and df: flat or gentle lines on either side of loc, then the full line."""
        line = self.guess.least_squares.at[self.lines :].set(0)
        level = jnp.concatenate([self.ones, jnp.zeros(2, line.dtype)])
        loc = jnp.nan_to_num(self.held_body[self.lines])
        side = jnp.zeros_like(line).at[self.lines].set(1)
        flat = [
            (slope * line + loc * (level + side) + lean * side, 3.0) for slope, lean in _FLAT_STARTS
        ]
        return [*flat, (self.guess.least_squares, 10.0), (self.guess.least_squares, 100.0)]

    def _shapes(self, theta: Array) -> tuple[Array, tuple[Array, Array]]:
        loc, inverse = theta[self.lines], jnp.exp(-theta[self.lines + 1])
        mode = (dot(self.basis.columns, theta[: self.lines]) + self.offset - loc) * inverse
        mode, df = jnp.where(self.weights > 0, mode, 0), jnp.exp(theta[-1:])
        return (self.y - loc) * inverse, shapes_from_mode(self.model.family, mode, df)

    def evaluate(self, theta: Array, smoothing: Array, weights: Array) -> Derivatives:
        def value(theta: Array) -> Array:
            x, shapes = self._shapes(theta)
            if self.model.family == "jones_faddy":
                terms = jnp.where(
                    jnp.minimum(*shapes) > 0, jones_faddy._log_pdf(x, *shapes), jnp.nan
                )
            else:
                barrier = smoothing * 30 / self.nobs * jnp.log1p(-(shapes[1] ** 2))
                terms = azzalini._log_pdf(x, *shapes) + barrier
            return jnp.sum(weights * (theta[self.lines + 1] - terms))

        def slopes(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            grad, total = jax.jacfwd(lambda t: (value(t),) * 2, has_aux=True)(theta)
            return grad, (total, grad)

        hessian, (total, grad) = jax.jacfwd(slopes, has_aux=True)(theta)
        return total, grad, hessian

    def smoothing_range(self) -> tuple[float, float]:
        return (
            (0.03, by_precision(self.nobs, 1e-7, 1e-4))
            if self.model.family == "azzalini"
            else (0, 0)
        )

    def is_sharp(self, theta: Array) -> Array:
        return jnp.asarray(True)

    def on_edge(self, theta: Array) -> Any:
        return (
            self.model.family == "azzalini" and jnp.max(jnp.abs(self._shapes(theta)[1][1])) > 0.999
        )

    def natural(self, theta: Array) -> Array:
        line = dot(self.basis.transform, theta[: self.lines])
        return jnp.concatenate([line, theta[self.lines, None], jnp.exp(theta[-2:])])

    def body_coordinates(self, line: Array, spread: Array, k: Array) -> Array:
        return jnp.concatenate([self.basis.coordinates(line[:-1]), line[-1:], jnp.log(spread)])

    def body_limits(self, theta: Array) -> Array:
        return jnp.full(self.body, jnp.exp(theta[-2])).at[-1].set(1)

    def collapsed(self, theta: Array) -> Array:
        return jnp.isnan(self.held_body[-1]) & (theta[-2] < by_precision(theta, -20.0, -9.0))
