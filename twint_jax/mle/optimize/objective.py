"""What the optimiser is given, and what it returns.

A point is any pytree of float arrays. Gradients and Hessians are in the order of its leaves, which
is that of `flatten`.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

Point = TypeVar("Point")
Tree = TypeVar("Tree")

GAIN_LEFT = (5e-10, 5e-5)  # in float64 and float32: what Newton's method leaves when it stops


def flatten(point: object) -> Array:
    return ravel_pytree(point)[0]


def unflatten(vector: Array, like: Point) -> Point:
    """The inverse of `flatten`, for a vector of any dtype."""
    leaves, structure = jax.tree.flatten(like)
    parts = []
    start = 0
    for leaf in leaves:
        parts.append(vector[start : start + leaf.size].reshape(leaf.shape))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def choose(condition: Array | bool, one: Tree, other: Tree) -> Tree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


class Box(NamedTuple, Generic[Point]):
    """Bounds on a point. A coordinate is held by giving it equal ones."""

    lower: Point
    upper: Point

    def clip(self, point: Point) -> Point:
        return jax.tree.map(jnp.clip, point, self.lower, self.upper)

    def faces(self, point: Point) -> tuple[Array, Array]:
        """Which coordinates are on their lower bound, and which on their upper, to rounding."""
        vector = flatten(point)
        slack = 8 * jnp.finfo(vector.dtype).eps * jnp.abs(vector)
        return vector <= flatten(self.lower) + slack, vector >= flatten(self.upper) - slack

    def interior(self, point: Point) -> Array:
        """Which coordinates are on neither bound."""
        at_lower, at_upper = self.faces(point)
        return ~(at_lower | at_upper)


class Peak(NamedTuple, Generic[Point]):
    """A local maximum. Where none was found, its value is -inf."""

    point: Point
    value: Array
    hessian: Array

    @property
    def exists(self) -> Array:
        return self.value > -jnp.inf


class Continuation(NamedTuple, Generic[Point]):
    """A run climbs the objective at one level of smoothing, and from that peak at the next."""

    first: float
    last: float
    following: Callable[[Point, Array], Array]  # (peak, level): the next level

    def on_vectors(self, named: Callable[[Array], Point]) -> "Continuation[Array]":
        return Continuation(self.first, self.last, lambda at, now: self.following(named(at), now))


class FollowUps(NamedTuple, Generic[Point]):
    """Runs that come after the listed starts, and begin from what those found."""

    runs: int
    wanted: Callable[[Point], Array]  # (the best peak)
    start: Callable[[Array, Point, Point], Point]  # (which run, the best peak, the latest peak)

    def on_vectors(self, named: Callable[[Array], Point]) -> "FollowUps[Array]":
        def start(run: Array, best: Array, latest: Array) -> Array:
            return flatten(self.start(run, named(best), named(latest)))

        return FollowUps(self.runs, lambda best: self.wanted(named(best)), start)


class Patience(NamedTuple):
    """How long a run may creep along a flat valley."""

    strict_steps: int  # after these, it is let off with an ever larger gain still to be had
    loosest: float  # the most gain that it is ever let off with
    idle_steps: int  # it is given up once so many in a row have gained little


class Damping(NamedTuple):
    """Asks for damped steps, which suit an objective whose shape is not known beforehand."""

    tolerance: Array | float  # on the gain that a step expects
    patience: Patience | None = None
    # If only a start is wanted: the gain that an undamped step may leave. Any end then counts.
    rough_gain: float = 0.0
    # Where no step helps, as at a kink or in a function's own noise, the point is taken for a peak
    # if no coordinate alone could seem to gain more than this.
    most_left: float = 0.5
    # The step limits are a trust region: damping is in their units, and rises until a step fits.
    keeps_to_limits: bool = False
    # (flattened point, where a step would end): whether a run's last step may go unchecked. Where
    # the objective is flat, a step that expects next to nothing can be long, and lose much.
    is_short: Callable[[Array, Array], Array | bool] = lambda point, target: True
    # (flattened point, a step there, its derivatives): where a run that so creeps on would end.
    limit: Callable[[Array, Array, Derivatives], Array] = lambda point, step, derivatives: point


@dataclass(frozen=True, kw_only=True)
class Objective(Generic[Point]):
    """A function to maximise, which is a sum of `terms` terms."""

    evaluate: Callable[[Point, Array], Derivatives]  # (point, level of smoothing)
    box: Box[Point]
    terms: Array
    step_limits: Callable[[Point], Point]  # how far each coordinate may move in one step
    diverging: Callable[[Point], Array]  # whether a run is heading where the value is unbounded
    term_size: Callable[[Point], Array | float]  # of what cancels in a term; it sets the rounding
    converges_quadratically: bool = False  # surely so, which lets Newton's method stop sooner
    newton_steps: int = 120  # the most in one run; an ordinary one takes under 20
    damping: Damping | None = None
    has_kinks: bool = False  # so its steps are by secants
    continuation: Continuation[Point] | None = None
    follow_ups: FollowUps[Point] | None = None

    def rounding(self, point: Point, value: Array) -> Array:
        """The rounding error to expect in a value."""
        size = jnp.abs(value) + self.terms * self.term_size(point)
        return 16 * jnp.finfo(value.dtype).eps * size

    def on_vectors(self) -> "Objective[Array]":
        """The same objective, for flattened points."""

        def named(vector: Array) -> Point:
            return unflatten(vector, self.box.lower)

        lower = flatten(self.box.lower)
        upper = flatten(self.box.upper)

        def evaluate(vector: Array, level: Array) -> Derivatives:
            # A derivative in a held coordinate is not needed, and may not even be finite.
            value, gradient, hessian = self.evaluate(named(vector), level)
            free = lower < upper
            return Derivatives(
                value=value,
                gradient=jnp.where(free, gradient, 0),
                hessian=jnp.where(free[:, None] & free[None], hessian, 0),
            )

        return dataclasses.replace(
            cast("Objective[Array]", self),
            evaluate=evaluate,
            box=Box(lower, upper),
            step_limits=lambda vector: flatten(self.step_limits(named(vector))),
            diverging=lambda vector: self.diverging(named(vector)),
            term_size=lambda vector: self.term_size(named(vector)),
            continuation=self.continuation and self.continuation.on_vectors(named),
            follow_ups=self.follow_ups and self.follow_ups.on_vectors(named),
        )


class Starts(NamedTuple, Generic[Point]):
    """Points stacked on a leading axis, and which of them are worth a run.

    `wanted` is asked again after each run. It gets the best peak so far, and the value at which the
    first run began.
    """

    points: Point
    wanted: Callable[[Peak[Point], Array], Array]

    @staticmethod
    def always(points: Point) -> "Starts[Point]":
        count = len(jax.tree.leaves(points)[0])
        return Starts(points, lambda best, first_value: jnp.ones(count, bool))


def stack(points: list[Point]) -> Point:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)


class Search(NamedTuple, Generic[Point]):
    """The best peak, and how the search for it ended."""

    best: Peak[Point]
    diverged: Array  # some run headed where the value is unbounded
    finished: Array  # every wanted run was made within the budget of steps
    steps: Array

    @staticmethod
    def before_any_step(best: Peak[Point], finished: Array | bool = True) -> "Search[Point]":
        return Search(best, jnp.asarray(False), jnp.asarray(finished), steps=jnp.int32(0))


class Move(NamedTuple, Generic[Tree]):
    """What a step rule returns."""

    state: Tree
    point: Array  # to evaluate next
    accepted: Array  # the last point that was not rejected
    value: Array  # expected at `point`, once settled
    settled: Array  # `point` is a peak
    stuck: Array  # at a saddle, or no step helps
