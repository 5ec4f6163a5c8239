"""The log probability of an interval, with its derivatives in location, scale and shapes.

The value is a difference of log tails, on the side where both are small. Its derivatives in the
location and scale are densities at the ends. Those in the shapes are finite differences: unlike
automatic ones they are finite at the normal limit, and they compile the tail only once. Where the
tails would cancel, the density is integrated instead.
"""

import math
from collections.abc import Callable
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.core.jets import Jet
from twint_jax.mle.core.sums import computed_once
from twint_jax.mle.families import cusps
from twint_jax.mle.families.base import LOCATION, LOG_SCALE, Parametrisation
from twint_jax.mle.optimize.objective import choose
from twint_jax.special._arrays import by_precision, leading_axis
from twint_jax.special._elementary import log, log1mexp
from twint_jax.stats._family import Univariate

# Gauss and Legendre's three-point rule on (-1/2, 1/2).
_NODES = (0.0, -math.sqrt(0.15), math.sqrt(0.15))
_WEIGHTS = (4 / 9, 5 / 18, 5 / 18)

# An interval is narrow if its log tails differ by less than this. It balances the digits that their
# difference loses against the rule's error.
_NARROW_GAP = (0.005, 0.1)  # in float64, and in float32
_NARROW_WIDTH = 4  # times that gap, in scales or distances from the mode; for very heavy tails
_CLEAR_OF_CUSP = 10  # widths; any nearer, and the rule is used only if the tails are no use
_USELESS_GAP = (1e-7, 1e-3)

_DIFFERENCE_STEP = (1e-4, 2e-2)  # about the fourth root of the rounding, for second differences


class Interval(NamedTuple):
    """An interval whose ends are residuals, and may be infinite."""

    low: Array
    high: Array
    width: Array  # known more exactly than the ends' difference


class Law(NamedTuple):
    """A family at one point of the search. `log_scale` may have a value for each row."""

    family: Parametrisation
    log_scale: Array
    shapes: Array  # as coordinates

    @property
    def variables(self) -> list[str]:
        return [LOCATION, LOG_SCALE, *self.family.shape_variables]

    def in_full(self, jet: Jet) -> Jet:
        """A jet with every derivative in its value's shape, so that it can be indexed or chosen."""
        pairs = combinations_with_replacement(self.variables, 2)
        whole = Jet.of(
            jet.value,
            slopes={variable: jet.slope(variable) for variable in self.variables},
            curvatures={pair: jet.curvature(*pair) for pair in pairs},
        )
        return jax.tree.map(lambda term: jnp.broadcast_to(term, jet.value.shape), whole)

    def log_density(self, residual: Array, smoothing: Array) -> Jet:
        family = self.family
        return self.in_full(
            family.row_derivatives(residual, self.log_scale, self.shapes, smoothing)
        )

    def log_tail(self, residual: Array, upper: Array) -> Array:
        """The log probability above the residual where `upper`, and elsewhere below it."""
        declaration = self.family.declaration
        assert isinstance(declaration, Univariate)
        finite = jnp.isfinite(residual)
        x = self.family.standard_value(jnp.where(finite, residual, 0), self.log_scale, self.shapes)
        x = jnp.nan_to_num(jnp.where(upper, -x, x), nan=jnp.nan)
        shapes = [shape.reshape((1,) * x.ndim) for shape in self.family.shapes(self.shapes)]
        pairs = list(zip(shapes, declaration.mirror(*shapes)))
        swaps_tails = any(
            shape.domain.allows_inf and one is not other
            for shape, (one, other) in zip(declaration.shapes, pairs)
        )
        if swaps_tails:  # two passes beat gamma functions of each row's own shapes
            below, above = declaration.log_cdf(x[None], *map(jnp.stack, pairs))
            value = jnp.where(upper, above, below)
        else:
            sided = [one if one is other else jnp.where(upper, other, one) for one, other in pairs]
            value = declaration.log_cdf(x, *sided)
        return jnp.where(finite, value, jnp.where((residual > 0) == upper, -jnp.inf, 0))


def _by_differences(law: Law, function: Callable[[Law], Array]) -> Jet:
    """The jet of a function in the shapes, from points that stay within their bounds."""
    family = law.family
    variables = family.shape_variables
    if not variables:
        return Jet(function(law))
    lower, upper = family.bounds()
    step = by_precision(law.shapes, *_DIFFERENCE_STEP)
    first = jnp.where(law.shapes + 2 * step < upper, step, -step).astype(law.shapes.dtype)
    has_room = (law.shapes - first > lower) & (law.shapes - first < upper)
    second = jnp.where(has_room, -first, 2 * first)

    places = range(len(variables))
    pairs = list(combinations(places, 2))
    axes = jnp.diag(~family.held)
    moves = [
        jnp.zeros_like(first),
        *(axes * first),
        *(axes * second),
        *((axes[i] | axes[j]) * first for i, j in pairs),
    ]
    after_each = jax.vmap(lambda move: function(law._replace(shapes=law.shapes + move)))
    # Written out for every move within one loop over the rows, it can take LLVM many minutes.
    values = computed_once(after_each(jnp.stack(moves)))
    changes = iter(values[1:] - values[0])
    at_first = [next(changes) for _ in places]
    at_second = [next(changes) for _ in places]

    slopes = {}
    curvatures = {}
    for k, variable in enumerate(variables):  # of the parabola through the three points
        chord = at_first[k] / first[k]
        bend = (at_second[k] / second[k] - chord) / (second[k] - first[k])
        slopes[variable] = chord - bend * first[k]
        curvatures[variable, variable] = 2 * bend
    for (i, j), at_both in zip(pairs, changes):
        twist = (at_both - at_first[i] - at_first[j]) / (first[i] * first[j])
        curvatures[variables[i], variables[j]] = twist
    return Jet.of(values[0], slopes, curvatures)


def _with_placement(law: Law, in_shapes: Jet, ends: Array, signs: Array, densities: Jet) -> Jet:
    """Add the derivatives in location and log scale. Each end's sign is 1 if it is the upper.

    The ends, and the log densities there, are on a leading axis.
    """
    counts = jnp.isfinite(ends) & (densities.value > -jnp.inf)
    flow = -signs * jnp.exp(densities.value - in_shapes.value)  # the end's part in the slope

    def total(terms: Array) -> Array:
        each = jnp.where(counts & (flow != 0), flow * terms, 0)
        return sum(each[1:], start=each[0])

    levers = {LOCATION: jnp.ones_like(ends), LOG_SCALE: ends}
    slopes = dict(in_shapes.first) | {name: total(lever) for name, lever in levers.items()}
    curvatures = dict(in_shapes.second)
    for one, other in combinations_with_replacement(law.variables, 2):
        if one in levers:
            second_over_mass = total(levers[one] * densities.slope(other))
            curvatures[one, other] = second_over_mass - slopes[one] * slopes[other]
    return law.in_full(Jet.of(in_shapes.value, slopes, curvatures))


def _finite(ends: Array) -> Array:
    return jnp.where(jnp.isfinite(ends), ends, 0)


def log_tail(law: Law, end: Array, upper: Array) -> Jet:
    """The log probability above `end` where `upper`, and elsewhere below it."""
    in_shapes = _by_differences(law, lambda law: law.log_tail(end, upper))
    densities = law.log_density(_finite(end)[None], jnp.asarray(cusps.last_smoothing(end)))
    return _with_placement(law, in_shapes, end[None], jnp.where(upper, -1, 1)[None], densities)


def _is_narrow(law: Law, interval: Interval, gap: Array) -> Array:
    limit = by_precision(gap, *_NARROW_GAP)
    distance = jnp.abs(interval.low + interval.high) / 2
    reach = _NARROW_WIDTH * limit * (jnp.exp(law.log_scale) + distance)
    is_smooth = interval.width < reach
    if law.family.cusps is not None:
        is_clear = distance > _CLEAR_OF_CUSP * interval.width
        is_smooth &= is_clear | ~(gap > by_precision(gap, *_USELESS_GAP))
    return ~(gap > limit) & is_smooth


def _integrated(law: Law, width: Array, densities: Jet) -> Jet:
    """A log probability, from the log densities at the nodes, which are on a leading axis."""
    centre = densities.value[0]
    ratios = jnp.exp(densities.value - centre)
    terms = densities.apply(ratios, ratios, ratios) * leading_axis(_WEIGHTS, centre)
    mean = jax.tree.map(lambda term: term[0] + term[1] + term[2], terms)
    return law.in_full(mean.log(log(mean.value) + centre + log(width)))


def log_probability(law: Law, interval: Interval) -> Jet:
    upper = (interval.low > 0) | (interval.high == jnp.inf)
    nearer = jnp.where(upper, interval.low, interval.high)
    ends = jnp.stack([nearer, jnp.where(upper, interval.high, interval.low)])

    def log_mass_and_gap(law: Law) -> Array:
        larger, smaller = law.log_tail(ends, upper[None])
        return jnp.stack([larger + log1mexp(smaller - larger), larger - smaller])

    both = _by_differences(law, log_mass_and_gap)
    narrow = _is_narrow(law, interval, gap=both.value[1])
    middle = jnp.where(narrow, interval.low / 2 + interval.high / 2, 0)
    nodes = middle + jnp.where(narrow, interval.width, 0) * leading_axis(_NODES, middle)
    points = jnp.concatenate([_finite(ends), nodes])
    densities = law.log_density(points, jnp.asarray(cusps.last_smoothing(points)))

    sign = jnp.where(upper, -1, 1)
    by_tails = _with_placement(
        law,
        in_shapes=jax.tree.map(lambda term: term[0], both),
        ends=ends,
        signs=jnp.stack([sign, -sign]),
        densities=jax.tree.map(lambda term: term[:2], densities),
    )
    by_rule = _integrated(law, interval.width, jax.tree.map(lambda term: term[2:], densities))
    return choose(narrow, by_rule, by_tails)
