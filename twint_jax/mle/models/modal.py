"""The paper's modal regression: loc, scale and df are constant, and the skewness follows the mode.

Where the mode can move only so far from loc, a log barrier keeps every row within reach. It is
withdrawn in stages.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle._jets import second_order
from twint_jax.mle._parameters import LOC, SCALE, Parameter, Parameters
from twint_jax.mle._status import BOUNDARY, first_status
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LEAST_DF, ModalForm
from twint_jax.mle.models.base import Guide, Likelihood, Model
from twint_jax.mle.models.designs import Basis, orthonormalise, resistant_line
from twint_jax.mle.models.linear import coefficients, held_at_origin
from twint_jax.mle.models.rows import Data, count_free, read_rows
from twint_jax.mle.models.standardise import summarise
from twint_jax.mle.models.units import Magnifier, Units
from twint_jax.mle.models.univariate import least_log_scale
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import (
    Box,
    Continuation,
    Derivatives,
    Objective,
    Starts,
    flatten,
    stack,
    unflatten,
)
from twint_jax.special._arrays import by_precision
from twint_jax.stats._family import POSITIVE

_MOST_DF = 1e3
_DF = Parameter("df", POSITIVE, is_tail_index=True, searched=(LEAST_DF, _MOST_DF))

# The barrier is worth this many observations at first, and a twelfth as much at each later stage.
_FIRST_BARRIER = 0.9
_BARRIER_DECAY = 12
_AT_FULL_REACH = 0.999
_TERM_SIZE = 10.0  # the log densities here come from larger terms that cancel

# Most starts are flat or gentle lines on either side of loc, which every shape can reach. Each is a
# share of the resistant line's slope, and a move of loc.
_GENTLE_STARTS = ((0.0, 0.0), (0.1, 0.2), (0.1, -0.2), (0.5, 0.0))
_GENTLE_DF = 3.0
_FULL_LINE_DFS = (10.0, 100.0)


class Point(NamedTuple):
    line: Array  # in an orthonormal basis
    loc: Array
    log_scale: Array
    log_df: Array


@dataclass(frozen=True, kw_only=True)
class ModalLikelihood(Likelihood[Point]):
    form: ModalForm
    y: Array  # in standard units
    basis: Basis
    offset: Array  # the mode of each row at a line of zeros
    held_point: Point
    resistant: Point

    def _shapes(self, point: Point) -> tuple[Array, Array]:
        mode = dot(self.basis.columns, point.line) + self.offset
        standard_mode = (mode - point.loc) * jnp.exp(-point.log_scale)
        df = jnp.exp(point.log_df)[None]
        return self.form.shapes(jnp.where(self.rows.weights > 0, standard_mode, 0), df)

    def derivatives(self, point: Point, weights: Array, smoothing: Array) -> Derivatives:
        def log_likelihood(vector: Array) -> Array:
            at = unflatten(vector, point)
            shapes = self._shapes(at)
            terms = self.form.log_pdf((self.y - at.loc) * jnp.exp(-at.log_scale), *shapes)
            if self.form.reach_used is not None:
                barrier = jnp.log1p(-(self.form.reach_used(*shapes) ** 2))
                terms += smoothing / self.rows.nobs * barrier
            return jnp.sum(weights * (terms - at.log_scale))

        return Derivatives(*second_order(log_likelihood, flatten(point)))

    def parameters(self, point: Point) -> Parameters:
        return {
            "coef": dot(self.basis.transform, point.line),
            "loc": point.loc,
            "scale": jnp.exp(point.log_scale),
            "df": jnp.exp(point.log_df),
        }

    def coordinates(self, parameters: Parameters, usual: Point) -> Point:
        return Point(
            line=self.basis.coordinates(parameters["coef"]),
            loc=parameters["loc"],
            log_scale=jnp.log(parameters["scale"]),
            log_df=jnp.log(parameters["df"]),
        )

    def held(self) -> Point:
        return self.held_point

    def bounds(self) -> Box[Point]:
        def corner(unbounded: float, df: float) -> Point:
            point = jax.tree.map(lambda k: jnp.full_like(k, unbounded), self.held_point)
            return point._replace(log_df=jnp.full_like(point.log_df, math.log(df)))

        return Box(corner(-math.inf, LEAST_DF), corner(math.inf, _MOST_DF))

    def starts(self) -> Starts[Point]:
        zero = jnp.zeros_like(self.resistant.loc)
        loc = jnp.nan_to_num(self.held_point.loc)
        gentle = [
            Point(
                line=share * self.resistant.line + loc * self.basis.constant(),
                loc=loc + move,
                log_scale=zero,
                log_df=zero + math.log(_GENTLE_DF),
            )
            for share, move in _GENTLE_STARTS
        ]
        full = [self.resistant._replace(log_df=zero + math.log(df)) for df in _FULL_LINE_DFS]
        return Starts.always(stack(gentle + full))

    def _step_limits(self, point: Point) -> Point:
        scale = jnp.exp(point.log_scale)
        one = jnp.ones_like(scale)
        return Point(line=jnp.full_like(point.line, scale), loc=scale, log_scale=one, log_df=one)

    def _is_collapsing(self, point: Point) -> Array:
        no_scale = point.log_scale < least_log_scale(self.y)
        no_df = point.log_df < math.log(1.001 * LEAST_DF)
        held = self.held_point
        return (jnp.isnan(held.log_scale) & no_scale) | (jnp.isnan(held.log_df) & no_df)

    def _barrier_stages(self) -> Continuation[Point] | None:
        if self.form.reach_used is None:
            return None
        last = by_precision(self.y, 3e-6, 3e-3)
        return Continuation(
            first=_FIRST_BARRIER,
            last=last,
            following=lambda peak, barrier: jnp.maximum(barrier / _BARRIER_DECAY, last),
        )

    def objective(self) -> Objective[Point]:
        return dataclasses.replace(
            super().objective(),
            step_limits=self._step_limits,
            diverging=self._is_collapsing,
            term_size=lambda point: _TERM_SIZE,
            converges_quadratically=True,
            continuation=self._barrier_stages(),
        )

    def _is_at_full_reach(self, point: Point) -> Array:
        if self.form.reach_used is None:
            return jnp.asarray(False)
        return jnp.max(jnp.abs(self.form.reach_used(*self._shapes(point)))) > _AT_FULL_REACH

    def status_at(self, point: Point) -> Array:
        on_bound = super().status_at(point) == BOUNDARY
        return first_status((on_bound | self._is_at_full_reach(point), BOUNDARY))

    def parameters_on_edge(self, point: Point) -> dict[str, Array]:
        at_full_reach = self._is_at_full_reach(point)
        df_on_bound = ~unflatten(self.interior(point), point).log_df
        placing = dict.fromkeys(("coef", "loc", "scale"), at_full_reach)
        return placing | {"df": at_full_reach | df_on_bound}


@dataclass(frozen=True)
class ModalModel(Model, kind="modal"):
    """Its one covariate is "design". The family must have a `modal_form`."""

    columns: int

    title = "regression"

    @property
    def form(self) -> ModalForm:
        form = FAMILIES[self.family].parametrisation.modal_form
        assert form is not None
        return form

    @property
    def numbers_per_row(self) -> int:
        return 4 * self.layout.size**2  # its second derivatives are automatic

    def shape_parameters(self) -> list[Parameter]:
        return [_DF]

    def parameters(self) -> Sequence[Parameter]:
        return [coefficients("coef", self.columns), LOC, SCALE, _DF]

    def likelihood(self, data: Data[Array], fixed: Parameters, guide: Guide) -> ModalLikelihood:
        rows = read_rows(data)
        magnifier = Magnifier.for_values(data.y, fixed["coef"], fixed["loc"], fixed["scale"])
        y = rows.zeroed(magnifier.apply(data.y))
        design = rows.zeroed(data.covariates["design"])
        summary = summarise(y, rows.weights)
        centre = summary.centre
        spread = summary.spread

        # The origin is the line nearest to a constant at the data's centre.
        free = jnp.isnan(fixed["coef"])
        given = jnp.where(free, 0, magnifier.apply(fixed["coef"]))
        basis = orthonormalise(design, rows.weights, free)
        level = basis.project(centre - dot(design, given))
        offset = dot(design, given) + dot(basis.columns, level) - centre
        offset = jnp.where(rows.weights > 0, offset / spread, 0)
        y = jnp.where(rows.weights > 0, (y - centre) / spread, 0)
        units = Units(
            origin={"coef": given + dot(basis.transform, level), "loc": centre},
            unit=dict.fromkeys(("coef", "loc", "scale"), spread),
            log_jacobian=magnifier.log_of(spread),
            magnifier=magnifier,
        )
        held = units.to_standard(fixed)

        line = resistant_line(y - offset, rows.weights, basis, free)
        residuals = summarise(y - offset - dot(basis.columns, line), rows.weights)
        zero = jnp.zeros_like(spread)
        return ModalLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate=basis.collinear | ~(spread > 0)),
            units=units,
            form=self.form,
            y=y,
            basis=basis,
            offset=offset,
            held_point=Point(
                line=held_at_origin(fixed["coef"]),
                loc=held["loc"],
                log_scale=jnp.log(held["scale"]),
                log_df=jnp.log(held["df"]),
            ),
            resistant=Point(line=line, loc=zero, log_scale=jnp.log(residuals.spread), log_df=zero),
        )
