"""Where the search for a location, a scale and shapes starts, and when more starts are worth it.

The lists and thresholds here, and each family's `starts_near_twin`, are checked against SciPy from
many random starts in tests/fitting/plain/test_fit_studies.py.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twint_jax.mle.families.base import NestsTwin, Parametrisation, Start
from twint_jax.mle.optimize.objective import Peak, Starts, stack

# Below this many observations, a second peak is common enough to try every start always.
SMALL_SAMPLE = 200
SMALL_SKEW_SAMPLE = 400

# A first run that gains more log-likelihood than this for each observation began far from its peak,
# so that the data are not what the first guess took them for.
_LARGE_GAIN = 0.05
_LARGE_GAIN_OVER_TWIN = 0.012

_ORDINARY_DF = 4.0
_STARTS_FROM_LEAST_SQUARES = 3  # how many of a family's starts are repeated from there


class PlacedShapes(NamedTuple):
    """The coordinates of a model with a location, a scale and shapes. Each is a vector."""

    location: Array
    scale: Array
    shapes: Array


class Placement(NamedTuple):
    """A point without its shapes."""

    location: Array
    scale: Array


class Guess(NamedTuple):
    """What the data's own summaries suggest."""

    resistant: Placement
    df: Array  # a twin-t df to go with it
    least_squares: Placement
    least_squares_is_hopeless: Array  # so far off that a run from it would not return
    is_unusual: Array  # the data's moments are unlike a twin-t's


class TwinStart(NamedTuple):
    """A `Start` for any symmetric family, whose shapes are those most like this twin-t's."""

    df: float | Array
    move: float = 0.0
    stretch: float = 1.0


class StartList(NamedTuple):
    """A model's starts for a symmetric family, beyond the one that its guess gives."""

    from_resistant: Sequence[TwinStart]
    from_least_squares: Sequence[TwinStart]
    always_from_least_squares: bool = False


# Very heavy tails on the centre and to each side of it, moderate ones, and one tight cluster.
FROM_RESISTANT = (
    TwinStart(df=0.8, stretch=0.4),
    TwinStart(df=1.0, move=0.7, stretch=0.3),
    TwinStart(df=1.0, move=-0.7, stretch=0.3),
    TwinStart(df=2.5, stretch=0.8),
    TwinStart(df=0.4, stretch=0.08),
)
FROM_LEAST_SQUARES = (TwinStart(df=math.inf), TwinStart(df=5.0, stretch=0.85))


class Situation(NamedTuple):
    """What the choice of starts depends on."""

    family: Parametrisation
    guess: Guess
    nobs: Array
    moved: Callable[[Placement, Array, Array], Placement]  # by `move` scales, and stretched
    small: int = SMALL_SAMPLE

    def points(self, placements: list[Placement], starts: list[Start]) -> PlacedShapes:
        """The starts' points are built as one batch, so that they compile as one."""

        def point(placement: Placement, shapes: Array, move: Array, stretch: Array) -> PlacedShapes:
            location, scale = self.moved(placement, move, stretch)
            return PlacedShapes(location, scale, self.family.coordinates_with_held(shapes))

        shapes, moves, stretches = (self.family.vector(field) for field in zip(*starts))
        return jax.vmap(point)(stack(placements), shapes, moves, stretches)

    def is_doubtful(self, best: Peak[PlacedShapes], first_value: Array) -> Array:
        """Whether a symmetric family's best peak so far may not be the best of all."""
        began_far_off = ~(jnp.abs(first_value - best.value) < _LARGE_GAIN * self.nobs)
        odd_shapes = self.family.may_have_other_peaks(best.point.shapes)
        return self.guess.is_unusual | (self.nobs < self.small) | began_far_off | odd_shapes


def symmetric_starts(situation: Situation, listed: StartList) -> Starts[PlacedShapes]:
    """One start from the data's summaries; and if its peak is doubtful, all the others."""
    family = situation.family
    guess = situation.guess
    if family.is_least_squares:
        return Starts.always(situation.points([guess.least_squares], [Start(shapes=())]))

    from_resistant = [TwinStart(guess.df), *listed.from_resistant]
    twin_starts = [*from_resistant, *listed.from_least_squares]
    placements = [guess.resistant] * len(from_resistant)
    placements += [guess.least_squares] * len(listed.from_least_squares)
    starts = [
        Start(family.shapes_like_twin(df), move, stretch) for df, move, stretch in twin_starts
    ]

    index = jnp.arange(len(starts))
    is_least_squares = index >= len(from_resistant)
    # With a shape held, the peak may well be near least squares, however far off that is.
    useful = ~(is_least_squares & guess.least_squares_is_hopeless) | jnp.any(family.held)
    always = (index == 0) | (is_least_squares & listed.always_from_least_squares)

    def wanted(best: Peak[PlacedShapes], first_value: Array) -> Array:
        return useful & (always | situation.is_doubtful(best, first_value))

    return Starts(situation.points(placements, starts), wanted)


def starts_from_twin(
    situation: Situation, twin: Peak[PlacedShapes], twin_df: Array, twin_is_doubtful: Array
) -> Starts[PlacedShapes]:
    """The twin-t's fit first, so that a family which nests it cannot score below it."""
    family = situation.family
    assert isinstance(family, NestsTwin)
    guess = situation.guess
    of_twin = Placement(twin.point.location, twin.point.scale)
    placement = jax.tree.map(lambda a, b: jnp.where(twin.exists, a, b), of_twin, guess.resistant)
    near_twin = family.starts_near_twin(jnp.where(twin.exists, twin_df, guess.df))
    # Some are repeated from least squares, in case the twin-t sat on one cluster.
    ordinary_df = jnp.asarray(_ORDINARY_DF, twin_df.dtype)
    wide = family.starts_near_twin(ordinary_df)[:_STARTS_FROM_LEAST_SQUARES]
    placements = [placement] * len(near_twin) + [guess.least_squares] * len(wide)

    index = jnp.arange(len(placements))
    useful = (index < len(near_twin)) | (~guess.least_squares_is_hopeless & twin_is_doubtful)
    if family.only_approaches_normal:  # held at that limit, the twin-t's fit is the answer
        useful &= ~family.has_light_tails()

    def wanted(best: Peak[PlacedShapes], first_value: Array) -> Array:
        gain = jnp.abs(first_value - best.value)
        began_far_off = ~(gain < _LARGE_GAIN_OVER_TWIN * situation.nobs)
        if family.cusps is not None:  # a pointed peak explains its gain, and the rest are flatter
            began_far_off &= ~(best.exists & family.cusps.are_present(best.point.shapes))
        doubtful = twin_is_doubtful | began_far_off | (situation.nobs < SMALL_SKEW_SAMPLE)
        usual = jnp.asarray(family.usual_starts(best.point.shapes))
        return useful & (jnp.pad(usual, (0, len(index) - len(usual))) | doubtful)

    return Starts(situation.points(placements, near_twin + wide), wanted)
