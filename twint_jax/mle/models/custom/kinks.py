"""A second attempt at a user's density, which allows for kinks such as a Laplace density has.

Most of such a likelihood's curvature is in its kinks, where the Hessian does not see it. So the
climb is by secants, and the errors come from the terms' scores. A series that shows no kink near
that peak is climbed by Newton's method again.

The first attempt also fails where a derivative is NaN for no better reason than 0 times infinity,
so this one takes its derivatives through `absorbing_zeros`.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from twint_jax.mle.core.parameters import Parameters
from twint_jax.mle.core.status import CONVERGED
from twint_jax.mle.models.custom.likelihood import CustomLikelihood
from twint_jax.mle.models.interface.likelihood import Effort
from twint_jax.mle.optimize import restarts
from twint_jax.mle.optimize.jumps import jump_in_slope
from twint_jax.mle.optimize.linalg import matmul
from twint_jax.mle.optimize.objective import Derivatives, Peak, Search, Starts, Tree, choose
from twint_jax.special._arrays import by_precision
from twint_jax.special._loops import while_loop

_STEPS_A_PARAMETER = 1000  # a quantile regression's climbs take under 300 in all
_MOST_CLIMBS = 6
_NUDGE = 0.05  # standard errors
_NO_GAIN = (1e-8, 1e-3)  # in float64 and float32
_MOST_CREPT = 0.1  # a greater gain on a bound comes of a function's noise
_LEAST_INFORMATION = 1e-2  # with less, a bounded coordinate is as good as on its bound

_SEARCHED = (-3.0, 3.7)  # standard errors; uneven, so that no halving lands on the peak's own kink
_LEAST_JUMP = 0.02  # in the slope, as a share of a typical score; a Laplace's is 2

# Hall and Sheather's (1988) window for a median at the 95% level is this many standard errors on
# each side, times the sixth root of the number of terms.
_WINDOW = 1.94
_RIDGE = 1e-6  # a share of the diagonal, in case the information is singular


def _absorbing_zeros(derivatives: Callable[[Array], Tree], point: Array) -> Tree:
    from twint_jax.mle.tracing import absorbing_zeros  # whose `jax.extend` loads slowly

    return absorbing_zeros.evaluate(derivatives, point)


class _Climbs(NamedTuple):
    made: Array
    best: Peak[Array]
    steps: Array
    goes_on: Array


@dataclass(frozen=True, kw_only=True)
class KinkedLikelihood(CustomLikelihood):
    terms: Callable[[Array], Array]  # from the flat parameters
    # Robust errors cannot take the information from the scores, as that trusts the density.
    is_for_robust_errors: bool

    def _value_at(self, point: Array) -> Array:
        weights = self.rows.weights
        return jnp.sum(weights * jnp.where(weights > 0, self.terms(self._values(point)), 0))

    def _term_scores(self, point: Array) -> Array:
        return _absorbing_zeros(super()._term_scores, point)

    def derivatives(self, point: Array, weights: Array, smoothing: Array) -> Derivatives:
        plain = functools.partial(super().derivatives, weights=weights, smoothing=smoothing)
        value = plain(point).value  # in which the user's own arithmetic must stand
        return _absorbing_zeros(plain, point)._replace(value=value)

    def _by_scores(self, point: Array) -> Derivatives:
        """The derivatives, with the scores' summed outer products in place of minus the Hessian."""
        scores = self._term_scores(point)
        weighted = self.rows.weights[:, None] * scores
        return Derivatives(
            value=self._value_at(point),
            gradient=jnp.sum(weighted, axis=0),
            hessian=-matmul(weighted.T, scores),
        )

    def _errors_alone(self, point: Array, information: Array) -> Array:
        """Each coordinate's, if the others were known; 0 for one that is held or has no effect."""
        diagonal = jnp.diagonal(information)
        least = jnp.where(self.stretch.is_bounded, _LEAST_INFORMATION, 0)
        return jnp.where(self.interior(point) & (diagonal > least), lax.rsqrt(diagonal), 0)

    def _climb_by_secants(self) -> _Climbs:
        """A climb can jam just short of the peak, so another sets out from beside its end."""
        objective = dataclasses.replace(
            self.objective(),
            evaluate=lambda point, level: self._by_scores(point),
            newton_steps=_STEPS_A_PARAMETER * len(self.fixed),
            has_kinks=True,
        )

        def one_climb(now: _Climbs) -> _Climbs:
            nudge = _NUDGE * jnp.where(now.made % 2 == 0, 1, -1).astype(now.best.point.dtype)
            start = now.best.point + nudge * self._errors_alone(now.best.point, -now.best.hessian)
            search = restarts.maximize(objective, Starts(start[None], lambda *_: now.goes_on[None]))
            gain = search.best.value - now.best.value
            made = now.made + 1
            return _Climbs(
                made=made,
                best=choose(gain > 0, search.best, now.best),
                steps=now.steps + search.steps,
                goes_on=(gain > by_precision(start, *_NO_GAIN)) & (made < _MOST_CLIMBS),
            )

        origin = jnp.zeros_like(self.fixed)
        no_peak = Peak(point=origin, value=origin[0] - jnp.inf, hessian=jnp.diag(origin))
        zero = jnp.int32(0)
        first = _Climbs(made=zero, best=no_peak, steps=zero, goes_on=self.defect == CONVERGED)
        return while_loop(lambda now: now.goes_on, one_climb, first)

    def _with_bounds_reached(self, peak: Peak[Array], derivatives: Derivatives) -> Peak[Array]:
        """A coordinate that was creeping towards its bound is put on it, if that is no loss."""
        end = self.stretch.limit(peak.point, jnp.sign(peak.point), derivatives)
        value = self._value_at(end)
        gain = value - peak.value
        is_reached = (gain > -by_precision(end, *_NO_GAIN)) & (gain < _MOST_CREPT)
        return choose(is_reached, peak._replace(point=end, value=value), peak)

    def _has_kinks(self, point: Array, errors: Array) -> Array:
        """Whether there is one within a few standard errors, along any coordinate."""

        def jump(direction: Array) -> Array:
            def along(place: Array) -> Array:
                return self._value_at(point + place * direction)

            return jump_in_slope(along, jnp.asarray(_SEARCHED, point.dtype))

        typical_score = lax.rsqrt(self.rows.nobs)  # in a coordinate whose error is 1
        return jnp.any(lax.map(jump, jnp.diag(errors)) > _LEAST_JUMP * typical_score)

    def _averaged_hessian(self, point: Array, information: Array, is_informed: Array) -> Array:
        """The Hessian by differences of the gradient, across a window that holds many kinks."""
        # The differences are along axes in which the estimates are uncorrelated, with errors of 1.
        identity = jnp.eye(len(point), dtype=point.dtype)
        both = is_informed[:, None] & is_informed[None]
        root = jnp.linalg.cholesky(jnp.where(both, information * (1 + _RIDGE * identity), identity))
        reach = _WINDOW * self.rows.nobs ** (1 / 6)
        offsets = reach * solve_triangular(root, identity, lower=True)
        ends = jnp.where(both, offsets, 0)
        gradients = lax.map(
            lambda offset: self._by_scores(point + offset).gradient, jnp.concatenate([ends, -ends])
        )
        ahead, behind = jnp.split(gradients, 2)
        hessian = matmul(root, ahead - behind) / (2 * reach)
        return jnp.where(both, (hessian + hessian.T) / 2, -information)

    def search(self, start: Parameters | None, effort: Effort) -> Search[Array]:
        by_secants = self._climb_by_secants()
        point = by_secants.best.point
        derivatives = self._by_scores(point)
        information = -derivatives.hessian
        errors = self._errors_alone(point, information)
        has_kinks = by_secants.best.exists & self._has_kinks(point, errors)

        hessian = derivatives.hessian
        if self.is_for_robust_errors:
            hessian = self._averaged_hessian(point, information, is_informed=errors > 0)
        on_kinks = self._with_bounds_reached(by_secants.best._replace(hessian=hessian), derivatives)

        if_smooth = Starts(self.starts().points, lambda *so_far: ~has_kinks[None])
        by_newton = self._climb(if_smooth, effort.optimizer)
        return by_newton._replace(
            best=choose(has_kinks, on_kinks, by_newton.best),
            steps=by_secants.steps + by_newton.steps,
        )
