"""The likelihood of y = line + scale x, with the line and log scale^2 linear in covariates.

A plain fit is the case with no design, in which both are constants and all sums fuse.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twint_jax.mle._charts import CHARTS
from twint_jax.mle._linalg import combine, dot, fused_sums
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
from twint_jax.mle._standardise import (
    Basis,
    Summary,
    misfit_without_worst_row,
    orthonormalise,
    resistant_line,
    summarise,
)
from twint_jax.mle._sums import observation_terms, total, twin_sums
from twint_jax.special._arrays import by_precision


def usable_rows(series: Series, *tables: Array | None) -> tuple[Array, Array, Array]:
    """Which rows are complete and finite, their weights, and whether any row that counts is bad."""
    present = [table.reshape(len(table), -1) for table in (series.y, *tables) if table is not None]
    weights = jnp.ones_like(present[0][:, 0]) if series.weights is None else series.weights
    missing, finite = jnp.isnan(weights), jnp.isfinite(weights) & (weights >= 0)
    for table in present:
        missing |= jnp.any(jnp.isnan(table), axis=1)
        finite &= jnp.all(jnp.isfinite(table), axis=1)
    bad = ~missing & ~finite & (weights != 0)
    nobs, bad_count = fused_sums([jnp.where(missing, 0, weights), bad.astype(weights.dtype)])
    return finite, jnp.where(finite, weights, 0), jnp.stack([nobs, bad_count])


def _evaluate_on(basis: Basis | None, coefficients: Array) -> Array:
    return coefficients[0] if basis is None else combine(basis.columns, coefficients)


def _ones_in(basis: Basis | None, like: Array) -> Array:
    """The coefficients of a constant 1."""
    return jnp.ones(1, like.dtype) if basis is None else basis.project(jnp.ones_like(like))


def guess_df(summary: Summary) -> tuple[Array, Array]:
    """A twin-t df and body scale that match the moments; a least-squares fit to t samples."""
    excess = jnp.maximum(jnp.log(summary.deviation / summary.mean_deviation) - 0.227, 1e-3)
    ratio = summary.spread / summary.mean_deviation
    v = jnp.clip((0.867 - 0.48 * ratio) * jnp.sqrt(excess / (excess + 0.083)), 0.03, 0.4)
    factor = jnp.maximum(1.26 - v * v * (5.5 - 1.6 * ratio), 0.5) / ratio
    tame = (summary.rounds == 1) & (ratio > 0.8)
    return jnp.where(tame, 1 / v - 1, 1.3), jnp.where(tame, factor, 0.85)


class Linear(Likelihood):
    def __init__(self, model: Model, series: Series):
        self.model, self.observed = model, series.y
        self.fixed_line, self.fixed_spread, self.held_shapes = model.split(series.fixed)
        self.chart = self.chart_for(CHARTS[model.family], self.held_shapes)
        self.lines, self.body = self.fixed_line.size, self.fixed_line.size + self.fixed_spread.size
        self.hops = 6 if self.chart.has_cusp and series.design is None else 0
        usable, self.weights, (self.nobs, bad) = usable_rows(
            series, series.design, series.dispersion
        )
        residual, flaws = self._remove_line(series, usable)
        summary = summarise(lax.stop_gradient(residual), lax.stop_gradient(self.weights))
        self._standardise(residual, summary, usable)
        flaws |= self._set_spread(series.dispersion, usable)
        if self.line_basis is not None and self.held_shapes.size:
            unheld = jnp.isnan(self.held_shapes[self.chart.tail]) & jnp.isnan(self.fixed_spread[0])
            misfit = misfit_without_worst_row(
                *lax.stop_gradient((self.y, self.weights, self.line_basis))
            )
            flaws |= unheld & (misfit * self.spread <= self.rounding)
        self.defect = first_defect(
            (bad > 0, NON_FINITE),
            (~(self.nobs > jnp.sum(jnp.isnan(series.fixed)).astype(bad.dtype)), TOO_FEW),
            (
                flaws | ((summary.spread <= self.rounding) & jnp.isnan(self.fixed_spread[0])),
                DEGENERATE,
            ),
        )
        self._set_guess(summary)

    def _remove_line(self, series: Series, usable: Array) -> tuple[Array, Array]:
        """Residuals from a resistant line, which becomes the origin of the coordinates."""
        y, free = jnp.where(usable, series.y, 0), jnp.isnan(self.fixed_line)
        self.line_basis, self.rounding = None, jnp.zeros((), y.dtype)
        self.line_origin = jnp.zeros_like(self.fixed_line)
        if series.design is None:
            return y, jnp.asarray(False)
        design = jnp.where(usable[:, None], series.design, 0)
        given = jnp.where(free, 0, self.fixed_line)
        self.line_basis = basis = orthonormalise(design, self.weights, free)
        y -= dot(design, given)
        line = resistant_line(y, self.weights, basis, free)
        self.line_origin = given + dot(basis.transform, line)
        fitted = dot(basis.columns, line)
        terms = dot(jnp.abs(design), jnp.abs(self.line_origin))
        self.row_rounding = jnp.finfo(y.dtype).eps * (32 * jnp.abs(fitted) + 2 * terms)
        self.rounding = jnp.sum(basis.share * self.row_rounding)
        return y - fitted, basis.collinear

    def _standardise(self, residual: Array, summary: Summary, usable: Array) -> None:
        # With light tails an outlier sets the scale, so it must set the unit too.
        light = jnp.isinf(self.held_shapes[self.chart.tail]) if self.held_shapes.size else True
        centre = jnp.where(light, summary.mean, summary.centre)
        spread = jnp.where(light, summary.deviation, summary.spread)
        if self.line_basis is None:
            given = lax.stop_gradient(self.fixed_line[0])
            spread = jnp.where(jnp.isnan(given), spread, jnp.hypot(spread, (given - centre) / 2))
            self.centre = jnp.where(jnp.isnan(given), centre, given)
            self.line_origin = self.centre[None]
        else:
            self.centre, spread = jnp.zeros_like(centre), jnp.hypot(spread, centre)
        self.spread = jnp.where(spread > 0, spread, 1)
        self.log_unit = jnp.log(self.spread)
        largest = jnp.finfo(spread.dtype).max / 1024
        y = jnp.clip((residual / 2 - self.centre / 2) / self.spread, -largest, largest) * 2
        self.y = jnp.where(usable & ((self.weights > 0) | (jnp.abs(y) < 1e3)), y, 0)

    def _set_spread(self, dispersion: Array | None, usable: Array) -> Any:
        """Split log scale into a part that the coordinates span and a fixed offset."""
        free, one = jnp.isnan(self.fixed_spread), jnp.ones_like(self.held_shapes)
        self.spread_basis, self.spread_offset, collinear = None, None, jnp.asarray(False)
        held_line = jnp.where(jnp.isnan(self.fixed_line), jnp.nan, 0)
        line_unit = self.spread[None]
        if self.line_basis is None:
            held_line = (self.fixed_line - self.centre) / self.spread
        else:
            self.line_gain = jnp.max(jnp.abs(self.line_basis.transform), axis=1)
            self.line_gain = jnp.where(self.line_gain > 0, self.line_gain, 1)
            line_unit = self.spread * self.line_gain
        if dispersion is None:
            held_spread = jnp.log(self.fixed_spread / self.spread)
            spread_origin, spread_unit = jnp.zeros_like(self.fixed_spread), self.spread[None]
        else:
            design, given = (
                jnp.where(usable[:, None], dispersion, 0),
                jnp.where(free, 0, self.fixed_spread),
            )
            self.spread_basis = basis = orthonormalise(design, self.weights, free)
            offset = dot(design, given) / 2 - self.log_unit
            absorbed = basis.project(offset)
            absorbed += basis.project(offset - dot(basis.columns, absorbed))
            self.spread_offset = jnp.where(usable, offset - dot(basis.columns, absorbed), 0)
            held_spread, collinear = jnp.where(free, jnp.nan, 0), basis.collinear
            spread_origin, spread_unit = (
                given - 2 * dot(basis.transform, absorbed),
                jnp.ones_like(given),
            )
        self.held_body = jnp.concatenate([held_line, held_spread]).astype(self.y.dtype)
        self.origin = self.model.join(self.line_origin, spread_origin, 0 * one)
        self.unit = self.model.join(line_unit, spread_unit, one)
        self.line_ones = _ones_in(self.line_basis, self.y)
        self.spread_ones = _ones_in(self.spread_basis, self.y)
        return collinear

    def _set_guess(self, summary: Summary) -> None:
        df, factor = guess_df(summary)
        line = ((summary.mean - self.centre) / self.spread)[None]
        deviation = summary.deviation / self.spread
        if self.line_basis is not None:
            line = self.line_basis.project(self.y)
            left = summarise(self.y - dot(self.line_basis.columns, line), self.weights)
            deviation = jnp.hypot(left.deviation, left.mean)
        resistant = jnp.concatenate([0 * self.line_ones, jnp.log(factor) * self.spread_ones])
        log_deviation = jnp.log(jnp.where(deviation > 0, deviation, 1))
        lopsided = jnp.abs(summary.mean - summary.centre) > 0.3 * summary.spread
        self.guess = Guess(
            resistant=resistant,
            df=df,
            least_squares=jnp.concatenate([line, log_deviation * self.spread_ones]),
            wild=deviation > 1e4,
            unusual=lopsided | (summary.mean_deviation > 0.83 * summary.deviation),
        )

    def _log_scale(self, theta: Array) -> Array:
        log_scale = _evaluate_on(self.spread_basis, theta[self.lines : self.body])
        return log_scale if self.spread_offset is None else log_scale + self.spread_offset

    def evaluate(self, theta: Array, smoothing: Array, weights: Array) -> Derivatives:
        c, log_scale = self.chart.expand(theta[self.body :]), self._log_scale(theta)
        residual = self.y - _evaluate_on(self.line_basis, theta[: self.lines])
        bases = enumerate((self.line_basis, self.spread_basis))
        columns = {i: basis.columns for i, basis in bases if basis is not None}
        if self.chart.pieces(c) and not columns:
            return twin_sums(self.model, self.chart, c, residual, log_scale, weights)
        terms = observation_terms(self.model, self.chart, c, residual, log_scale, smoothing)
        return total({key: term * -weights for key, term in terms.items()}, columns)

    def _frame(self, k: Array) -> tuple[Any, Any]:
        """How the body's log scale exceeds the scale proper's, and its centre loc, in scales."""
        c = self.chart.constants(k)
        centred = "shift" in c and not (self.model.coefficients or self.model.loc_anchored)
        mode = c["shift"] * jnp.exp(c["log_width"]) if centred else 0.0
        excess = 0.0 if self.model.scale_anchored else c["log_width"]
        if self.chart.borrows_limit:
            return jnp.where(k[0] == 0, 0, excess), jnp.where(k[0] == 0, 0, mode)
        return excess, mode

    def natural(self, theta: Array) -> Array:
        line, k = theta[: self.lines], theta[self.body :]
        excess, mode = self._frame(k)
        spread = theta[self.lines : self.body] - excess * self.spread_ones
        if self.spread_basis is None:
            spread = jnp.exp(spread)
        else:
            spread = 2 * dot(self.spread_basis.transform, spread)
        if self.line_basis is None:
            line -= spread * mode
        else:
            line = dot(self.line_basis.transform / self.line_gain[:, None], line)
        return self.model.join(line, spread, jnp.asarray(self.chart.shapes(k), theta.dtype))

    def body_coordinates(self, line: Array, spread: Array, k: Array) -> Array:
        excess, mode = self._frame(k)
        if self.line_basis is None:
            line += jnp.where(jnp.isnan(spread), 1, spread) * mode
        else:
            line = self.line_basis.coordinates(line * self.line_gain)
        spread = (
            jnp.log(spread)
            if self.spread_basis is None
            else self.spread_basis.coordinates(spread / 2)
        )
        return jnp.concatenate([line, spread + excess * self.spread_ones])

    def _typical_scale(self, body: Array) -> Array:
        return jnp.exp(jnp.sum(body[self.lines : self.body] * self.spread_ones))

    def moved(self, body: Array, move: Any, factor: Any) -> Array:
        shift = move * self._typical_scale(body) * self.line_ones
        return body + jnp.concatenate([shift, jnp.log(factor) * self.spread_ones])

    def body_limits(self, theta: Array) -> Array:
        # A held scale may be tiny, so the line may always move a fair part of the data's spread.
        floor = 0.3 if self.model.scale_anchored else 0.0
        line = (2 * self._typical_scale(theta) + floor) * jnp.ones_like(self.line_ones)
        return jnp.concatenate([line, jnp.full_like(self.spread_ones, 1.5)])

    def collapsed(self, theta: Array) -> Array:
        log_scale = self._log_scale(theta)
        rounding = self.rounding if self.spread_basis is None else self.row_rounding
        floor = jnp.maximum(jnp.log(rounding / self.spread), by_precision(theta, -20.0, -9.0))
        below = log_scale < floor
        if self.spread_basis is not None:
            below = jnp.any(below & (self.weights > 0))
        return jnp.any(jnp.isnan(self.fixed_spread)) & below

    def snap(self, theta: Array) -> tuple[Array, Array | None]:
        if not self.hops:
            return theta, None
        nearest = jnp.argmin(jnp.where(self.weights > 0, jnp.abs(self.y - theta[0]), jnp.inf))
        snapped = theta.at[0].set(jnp.where(self.at_cusp(theta), self.y[nearest], theta[0]))
        return snapped, self.observed[nearest]

    def neighbour(self, theta: Array, upward: Array) -> Array:
        gap = jnp.where(upward, self.y - theta[0], theta[0] - self.y)
        beyond = (gap > 10 * self.smoothing_range()[1]) & (self.weights > 0)
        step = jnp.min(jnp.where(beyond, gap, jnp.inf))
        return theta.at[0].add(jnp.where(step < jnp.inf, jnp.where(upward, step, -step), 0))
