"""The paper's modal regression: loc, scale and df are constant, and the skewness follows the mode.

Where the mode can move only so far from loc, a log barrier keeps every row within reach. It is
withdrawn in stages.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.mle.core.jets import second_order
from twint_jax.mle.core.parameters import LOC, SCALE, Parameter, Parameters
from twint_jax.mle.core.status import BOUNDARY, first_status
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.families.base import LEAST_DF
from twint_jax.mle.families.skewing import ModalForm, Skewed
from twint_jax.mle.models.common.designs import (
    Basis,
    coordinates_under,
    held_at_origin,
    orthonormalise,
    resistant_line,
)
from twint_jax.mle.models.common.standardise import summarise
from twint_jax.mle.models.common.univariate import least_log_scale
from twint_jax.mle.models.interface.abilities import HasRowLaws, RowLaw
from twint_jax.mle.models.interface.likelihood import Likelihood
from twint_jax.mle.models.interface.model import Problem, Workload
from twint_jax.mle.models.interface.rows import count_free, read_rows
from twint_jax.mle.models.interface.units import Units
from twint_jax.mle.models.regression.linear import coefficients
from twint_jax.mle.optimize.linalg import dot
from twint_jax.mle.optimize.objective import (
    Box,
    Continuation,
    Derivatives,
    Objective,
    Peak,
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


class ModalPoint(NamedTuple):
    line: Array  # in an orthonormal basis
    loc: Array
    log_scale: Array
    log_df: Array


@dataclass(frozen=True, kw_only=True)
class ModalLikelihood(Likelihood[ModalPoint]):
    form: ModalForm
    y: Array  # in standard units
    basis: Basis
    offset: Array  # the mode of each row at a line of zeros
    held_point: ModalPoint
    resistant: ModalPoint

    def _shapes(self, point: ModalPoint) -> tuple[Array, Array]:
        mode = dot(point.line, self.basis.columns) + self.offset
        standard_mode = (mode - point.loc) * jnp.exp(-point.log_scale)
        df = jnp.exp(point.log_df)[None]
        return self.form.shapes(jnp.where(self.rows.weights > 0, standard_mode, 0), df)

    def derivatives(self, point: ModalPoint, weights: Array, smoothing: Array) -> Derivatives:
        def log_likelihood(vector: Array) -> Array:
            at = unflatten(vector, point)
            shapes = self._shapes(at)
            terms = self.form.log_pdf((self.y - at.loc) * jnp.exp(-at.log_scale), *shapes)
            if self.form.reach_used is not None:
                barrier = jnp.log1p(-(self.form.reach_used(*shapes) ** 2))
                terms += smoothing / self.rows.nobs * barrier
            return jnp.sum(weights * (terms - at.log_scale))

        return Derivatives(*second_order(log_likelihood, flatten(point)))

    def parameters(self, point: ModalPoint) -> Parameters:
        return {
            "coef": dot(self.basis.transform, point.line),
            "loc": point.loc,
            "scale": jnp.exp(point.log_scale),
            "df": jnp.exp(point.log_df),
        }

    def coordinates(self, parameters: Parameters, usual: ModalPoint) -> ModalPoint:
        return ModalPoint(
            line=coordinates_under(self.basis.transform, parameters["coef"]),
            loc=parameters["loc"],
            log_scale=jnp.log(parameters["scale"]),
            log_df=jnp.log(parameters["df"]),
        )

    def held(self) -> ModalPoint:
        return self.held_point

    def bounds(self) -> Box[ModalPoint]:
        def corner(unbounded: float, df: float) -> ModalPoint:
            point = jax.tree.map(lambda k: jnp.full_like(k, unbounded), self.held_point)
            return point._replace(log_df=jnp.full_like(point.log_df, math.log(df)))

        return Box(corner(-math.inf, LEAST_DF), corner(math.inf, _MOST_DF))

    def starts(self) -> Starts[ModalPoint]:
        zero = jnp.zeros_like(self.resistant.loc)
        loc = jnp.nan_to_num(self.held_point.loc)
        gentle = [
            ModalPoint(
                line=share * self.resistant.line + loc * self.basis.constant(),
                loc=loc + move,
                log_scale=zero,
                log_df=zero + math.log(_GENTLE_DF),
            )
            for share, move in _GENTLE_STARTS
        ]
        full = [self.resistant._replace(log_df=zero + math.log(df)) for df in _FULL_LINE_DFS]
        return Starts.always(stack(gentle + full))

    def _step_limits(self, point: ModalPoint) -> ModalPoint:
        scale = jnp.exp(point.log_scale)
        one = jnp.ones_like(scale)
        return ModalPoint(
            line=jnp.full_like(point.line, scale), loc=scale, log_scale=one, log_df=one
        )

    def _is_collapsing(self, point: ModalPoint) -> Array:
        no_scale = point.log_scale < least_log_scale(self.y)
        no_df = point.log_df < math.log(1.001 * LEAST_DF)
        held = self.held_point
        return (jnp.isnan(held.log_scale) & no_scale) | (jnp.isnan(held.log_df) & no_df)

    def _barrier_stages(self) -> Continuation[ModalPoint] | None:
        if self.form.reach_used is None:
            return None
        last = by_precision(self.y, 3e-6, 3e-3)
        return Continuation(
            first=_FIRST_BARRIER,
            last=last,
            following=lambda peak, barrier: jnp.maximum(barrier / _BARRIER_DECAY, last),
        )

    def objective(self) -> Objective[ModalPoint]:
        return dataclasses.replace(
            super().objective(),
            step_limits=self._step_limits,
            diverging=self._is_collapsing,
            term_size=lambda point: _TERM_SIZE,
            converges_quadratically=True,
            continuation=self._barrier_stages(),
        )

    def _is_at_full_reach(self, point: ModalPoint) -> Array:
        if self.form.reach_used is None:
            return jnp.asarray(False)
        return jnp.max(jnp.abs(self.form.reach_used(*self._shapes(point)))) > _AT_FULL_REACH

    def status_at(self, peak: Peak[ModalPoint]) -> Array:
        on_bound = super().status_at(peak) == BOUNDARY
        return first_status((on_bound | self._is_at_full_reach(peak.point), BOUNDARY))

    def parameters_on_edge(self, point: ModalPoint) -> dict[str, Array]:
        at_full_reach = self._is_at_full_reach(point)
        df_on_bound = ~unflatten(self.interior(point), point).log_df
        placing = dict.fromkeys(("coef", "loc", "scale"), at_full_reach)
        return placing | {"df": at_full_reach | df_on_bound}


@dataclass(frozen=True)
class ModalModel(HasRowLaws, kind="modal"):
    """The one covariate is "design". The family must be `Skewed`."""

    columns: int

    title = "regression"
    lengths = ("coef", "loc", "scale")

    @property
    def form(self) -> ModalForm:
        family = FAMILIES[self.family].parametrisation
        assert issubclass(family, Skewed)
        return family.modal_form

    @property
    def workload(self) -> Workload:
        return Workload(numbers_per_row=4 * self.layout.size**2)  # for an automatic Hessian

    def law_of_rows(
        self, estimates: Mapping[str, np.ndarray], lines: Mapping[str, np.ndarray]
    ) -> RowLaw:
        standard_mode = (lines["design"] - estimates["loc"]) / estimates["scale"]
        shapes = self.form.shapes(jnp.asarray(standard_mode), jnp.asarray(estimates["df"]))
        named = dict(zip(self.declaration.shape_names, map(np.asarray, shapes)))
        return RowLaw(named, estimates["scale"], estimates["loc"], centre_is_mode=False)

    def parameters(self) -> Sequence[Parameter]:
        return [coefficients("coef", self.columns), LOC, SCALE, _DF]

    def likelihood(self, problem: Problem) -> ModalLikelihood:
        data, fixed, *_ = problem
        rows = read_rows(data)
        y = rows.zeroed(data.y)
        design = rows.zeroed(data.covariates["design"])
        summary = summarise(y, rows.weights)
        centre = summary.centre
        spread = summary.spread

        # The origin is the line nearest to a constant at the data's centre.
        free = jnp.isnan(fixed["coef"])
        given = jnp.where(free, 0, fixed["coef"])
        basis = orthonormalise(design, rows.weights, free)
        level = basis.project(centre - dot(design, given))
        offset = dot(design, given) + dot(level, basis.columns) - centre
        offset = jnp.where(rows.weights > 0, offset / spread, 0)
        y = jnp.where(rows.weights > 0, (y - centre) / spread, 0)
        units = Units(
            origin={"coef": given + dot(basis.transform, level), "loc": centre},
            unit=dict.fromkeys(("coef", "loc", "scale"), spread),
            log_jacobian=jnp.log(spread),
        )
        held = units.to_standard(fixed)

        line = resistant_line(y - offset, rows.weights, basis, free)
        residuals = summarise(y - offset - dot(line, basis.columns), rows.weights)
        zero = jnp.zeros_like(spread)
        return ModalLikelihood(
            rows=rows,
            defect=rows.defect(count_free(fixed), degenerate=basis.collinear | ~(spread > 0)),
            units=units,
            form=self.form,
            y=y,
            basis=basis,
            offset=offset,
            held_point=ModalPoint(
                line=held_at_origin(fixed["coef"]),
                loc=held["loc"],
                log_scale=jnp.log(held["scale"]),
                log_df=jnp.log(held["df"]),
            ),
            resistant=ModalPoint(
                line=line, loc=zero, log_scale=jnp.log(residuals.spread), log_df=zero
            ),
        )
