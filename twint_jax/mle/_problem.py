"""What an estimation is given, what it returns, and the interface of a likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from twint_jax.mle._charts import CHARTS, Chart
from twint_jax.mle._newton import Box
from twint_jax.special._arrays import by_precision
from twint_jax.stats._family import Elliptical, Family

STATUSES = (
    *("converged", "gaussian_limit", "boundary"),
    *("degenerate", "too_few", "non_finite", "max_steps"),
)
CONVERGED, GAUSSIAN_LIMIT, BOUNDARY, DEGENERATE, TOO_FEW, NON_FINITE, MAX_STEPS = range(7)
UNFINISHED = 7  # a hurried attempt ran out of steps; never shown to users

MAX_DIMENSION = 50

Derivatives = tuple[Array, Array, Array]  # the negative log-likelihood, its gradient and Hessian


@dataclass(frozen=True)
class Model:
    """Everything about an estimation that is fixed at compile time."""

    family: str
    dim: int = 1
    coefficients: int = 0  # columns of the design; 0 for a plain fit
    dispersions: int = 0  # columns of the dispersion design
    via_skewness: bool = False
    scale_anchored: bool = False  # the scale proper is held, or cannot absorb a factor
    loc_anchored: bool = False  # loc is held, and is not the mode
    sandwich: bool = False
    optimizer: Any = None

    @property
    def declaration(self) -> Family:
        return CHARTS[self.family].family

    @property
    def multivariate(self) -> bool:
        return isinstance(self.declaration, Elliptical)

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("df",) if self.via_skewness else self.declaration.shape_names

    @property
    def blocks(self) -> dict[str, int]:
        """The length of each parameter in the flat vector, in the order that results use."""
        shapes = dict.fromkeys(self.shape_names, 1)
        if self.multivariate:
            return shapes | {"loc": self.dim, "scale_tril": self.dim * (self.dim + 1) // 2}
        if not self.coefficients:
            return shapes | {"loc": 1, "scale": 1}
        spread = {"dispersion_coef": self.dispersions} if self.dispersions else {"scale": 1}
        return (
            {"coef": self.coefficients}
            | ({"loc": 1} if self.via_skewness else {})
            | spread
            | shapes
        )

    @property
    def slices(self) -> dict[str, slice]:
        slices, offset = {}, 0
        for name, length in self.blocks.items():
            slices[name], offset = slice(offset, offset + length), offset + length
        return slices

    @property
    def owners(self) -> list[str]:
        """The parameter that each element of the flat vector belongs to."""
        return [name for name, length in self.blocks.items() for _ in range(length)]

    @property
    def size(self) -> int:
        return sum(self.blocks.values())

    def join(self, line: Array, spread: Array, shapes: Array) -> Array:
        """A flat vector in the order of results."""
        return jnp.concatenate(
            [line, spread, shapes] if self.coefficients else [shapes, line, spread]
        )

    def split(self, flat: Array) -> tuple[Array, Array, Array]:
        """The location, scale and shape parts of a flat vector."""
        count, line = len(self.shape_names), (self.coefficients + self.via_skewness) or self.dim
        if self.coefficients:
            return flat[:line], flat[line : flat.size - count], flat[flat.size - count :]
        return flat[count : count + line], flat[count + line :], flat[:count]


class Series(NamedTuple):
    """One data set. `fixed` and `start` are flat parameter vectors, NaN where not given."""

    y: Any
    fixed: Any
    start: Any = None
    weights: Any = None
    design: Any = None
    dispersion: Any = None


class Guess(NamedTuple):
    """Starts that the data suggest, as the location and scale part of the coordinates."""

    resistant: Array
    df: Array  # a twin-t df to go with it
    least_squares: Array
    wild: Array  # least squares is so far off that a run from it would not return
    unusual: Array  # the data's moments are unlike a twin-t's


class Likelihood:
    """A series in standard units, and its likelihood in a chart.

    Coordinates are the location and scale part, of length `body`, and then the chart's.
    """

    model: Model
    chart: Chart
    weights: Array
    nobs: Array
    defect: Array  # the status that the data have earned before any fit, or CONVERGED
    body: int
    held_body: Array  # coordinates, NaN where free
    held_shapes: Array  # parameters, NaN where free
    guess: Guess
    log_unit: Array  # log Jacobian of the standardisation, for one observation
    origin: Array  # parameters are origin + unit * `natural`
    unit: Array
    hops = 0  # cusps to try on each side of the best one

    def evaluate(self, theta: Array, smoothing: Array, weights: Array) -> Derivatives:
        """The negative log-likelihood, its gradient and its Hessian."""
        raise NotImplementedError

    def natural(self, theta: Array) -> Array:
        """The parameters in standard units."""
        raise NotImplementedError

    def body_coordinates(self, line: Array, spread: Array, k: Array) -> Array:
        """The inverse of `natural` for the location and scale; NaN where a part is not given."""
        raise NotImplementedError

    def moved(self, body: Array, move: Array, factor: Array) -> Array:
        """Shift the location by `move` scales, and multiply the scale."""
        raise NotImplementedError

    def body_limits(self, theta: Array) -> Array:
        """How far one step may go."""
        raise NotImplementedError

    def collapsed(self, theta: Array) -> Array:
        """Whether the scale is on its way to zero."""
        raise NotImplementedError

    def chart_for(self, chart: type[Chart], held_shapes: Array) -> Chart:
        anchored = self.model.scale_anchored
        return chart(self.model.dim, held_shapes.dtype, anchored, ~jnp.isnan(held_shapes))

    def chart_coordinates(self, shapes: Any) -> Array:
        """Coordinates of these shapes, after held values replace theirs."""
        dtype = self.held_body.dtype
        merged = jnp.where(self.chart.held, self.held_shapes, jnp.asarray(shapes, dtype))
        return jnp.asarray(self.chart.coordinates(*merged), dtype)

    def held(self) -> Array:
        """All coordinates, NaN where free."""
        k = self.chart_coordinates([1.0] * self.held_shapes.size)
        return jnp.concatenate([self.held_body, jnp.where(self.chart.held, k, jnp.nan)])

    def box(self) -> Box:
        held = self.held()
        ends = (
            jnp.asarray([sign * jnp.inf] * self.body + bounds, held.dtype)
            for sign, bounds in zip((-1, 1), self.chart.bounds())
        )
        return Box(*(jnp.where(jnp.isnan(held), end, held) for end in ends))

    def smoothing_range(self) -> tuple[float, float]:
        """A cusp is rounded off over the first of these distances, then less, down to the last."""
        return (0.03, by_precision(self.nobs, 1e-8, 1e-4)) if self.chart.has_cusp else (0.0, 0.0)

    def is_sharp(self, theta: Array) -> Array:
        """Whether the smoothing must be taken away gradually."""
        return theta[self.body] < jnp.log(1.5)

    def at_cusp(self, theta: Array) -> Any:
        """Whether the location sits on a cusp, where it has no curvature."""
        if not self.chart.has_cusp:
            return jnp.asarray(False)
        line = self.model.coefficients or self.model.dim
        return (theta[self.body] <= 0) & jnp.any(jnp.isnan(self.held_body[:line]))

    def on_edge(self, theta: Array) -> Any:
        """Whether a constraint that is not a bound of the box is active."""
        return False

    def snap(self, theta: Array) -> tuple[Array, Array | None]:
        """Move a location on a cusp exactly onto its observation; also give that in data units."""
        return theta, None

    def neighbour(self, theta: Array, upward: Array) -> Array:
        """The same point with its location on the next observation; needed only if `hops`."""
        raise NotImplementedError


def first_defect(*checks: tuple[Any, int]) -> Array:
    """The status of the first check that is true."""
    status = jnp.int32(CONVERGED)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status
