"""Charts of the families that are built on the radial kernel."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax import stats
from twint_jax.mle import _kernels
from twint_jax.mle._charts.base import LEAST_DF, Chart, Start
from twint_jax.mle._jet import Jet, select
from twint_jax.stats._family import Family


class Twin(Chart):
    """v = dim / (df + dim), as log(1 + v^2 / knee), which is linear in v^2 at the limit.

    Holding the scale proper makes the likelihood linear in v itself, which is then the coordinate.
    """

    family: ClassVar[Family] = stats.twint._family
    knee: ClassVar[float] = 0.01

    def _coordinate(self, v: Any) -> Any:
        return v if self.anchored else jnp.log1p(v * v / self.knee)

    def _v(self, k: Array) -> tuple[Array, Array]:
        """v and v^2, the second with exact derivatives at 0."""
        if self.anchored:
            return k, k * k
        square = self.knee * jnp.expm1(k)
        return _kernels.safe_sqrt(square), square

    def _top(self) -> float:
        v = 1 / (1 + LEAST_DF / self.dim)
        return v if self.anchored else math.log1p(v * v / self.knee)

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0], [self._top()]

    def shapes(self, k: Array) -> list[Array]:
        return [self.dim * (1 / self._v(k[0])[0] - 1)]

    def coordinates(self, *shapes: Any) -> list[Any]:
        return [self._coordinate(1 / (1 + shapes[0] / self.dim))]

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return (df,)

    def step_limits(self, k: Array) -> list[Any]:
        return [0.2 if self.anchored else 1.2]

    def spike(self, k: Array) -> Any:
        return ~self.held[self.tail] & (k[self.tail] > 0.99999 * self._top())

    def _radial(self, v: Array, v_squared: Array, beta: Any) -> dict[str, Array]:
        """Constants for W = r^beta / beta."""
        return {"log_width": jnp.log1p(-v) / beta, "u": v_squared * (beta / self.dim) ** 2}

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        return _kernels.radial_log_norm(c["u"], 2.0, self.dim)

    def constants(self, k: Array) -> dict[str, Array]:
        return self._radial(*self._v(k[0]), 2.0)

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        return _kernels.twin(z, raw, c["u"])

    def pieces(self, c: dict[str, Jet]) -> list[Jet]:
        return [Jet(0.0)]

    def radial_kernel(self, log_square: Jet, c: dict[str, Jet]) -> Jet:
        return _kernels.radial(log_square + -math.log(2), c["u"])


class TwoPiece(Twin):
    """The twin-t's coordinate and log gamma; the body's scale is the mean of the two halves'."""

    family = stats.two_piece._family
    uses: ClassVar = {"u": (0,), "log_norm": (0,), "left": (1,), "right": (1,)}
    nests_twin = True
    usual_steps = 8

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0, -math.log(100)], [self._top(), math.log(100)]

    def shapes(self, k: Array) -> list[Array]:
        return [*super().shapes(k), jnp.exp(k[1])]

    def coordinates(self, *shapes: Any) -> list[Any]:
        return [*super().coordinates(shapes[0]), jnp.log(shapes[1])]

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return df, 1.0

    def starts(self, df: Array) -> list[Start]:
        right = ((1.4, 0.5), (2.2, 1.0), (4.0, 1.5))
        leans = [(gamma**side, -side * move) for gamma, move in right for side in (1, -1)]
        starts = [((jnp.clip(df, 2, 6), gamma), move, 1.0) for gamma, move in leans]
        light = [((math.inf, gamma), move, 1.3) for gamma, move in leans[2:4]]
        return [((df, 1.0), 0.0, 1.0), *starts, *light, ((2.0, 1.0), 0.0, 0.7)]

    def step_limits(self, k: Array) -> list[Any]:
        return [*super().step_limits(k), 0.5]

    def constants(self, k: Array) -> dict[str, Array]:
        c, gamma = super().constants(k), jnp.exp(k[1])
        mean = (gamma + 1 / gamma) / 2
        sides = {"left": mean * gamma, "right": mean / gamma}
        return c | sides | {"log_width": c["log_width"] + jnp.log(mean)}

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        side = select(raw < 0, c["left"], c["right"])
        return _kernels.twin(z * side, raw * side.value, c["u"])

    def pieces(self, c: dict[str, Jet]) -> list[Jet]:
        return [c[side].log(jnp.log(c[side].value)) * -1.0 for side in ("left", "right")]


class Generalized(Twin):
    """log beta, and the twin-t's coordinate for the index beta gamma, or 1 / gamma if held."""

    family: ClassVar[Family] = stats.generalized._family
    uses: ClassVar = {"half_beta": (0,), "log_beta": (0,)}
    nests_twin = True
    has_cusp = True
    tail = 1
    usual_steps = 16

    def bounds(self) -> tuple[list[float], list[float]]:
        return [math.log(0.1), 0.0], [math.log(100), self._top()]

    def shapes(self, k: Array) -> list[Array]:
        beta = jnp.exp(k[0])
        return [beta, jnp.where(self.held[1], 1 / k[1], super().shapes(k[1:])[0] / beta)]

    def coordinates(self, *shapes: Any) -> list[Any]:
        beta, gamma = shapes
        tail = jnp.where(self.held[1], 1 / gamma, super().coordinates(beta * gamma)[0])
        return [jnp.log(beta), tail]

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return 2.0, df / 2

    def starts(self, df: Array) -> list[Start]:
        index = jnp.minimum(df, 4)
        starts: list[Start] = [
            ((2.0, df / 2), 0.0, 1.0),
            ((1.2, 2 * df), 0.0, 0.8),
            ((5.0, index / 5), 0.0, 1.2),
            *[((20.0, index / 20), move, 1.3) for move in (0.0, -0.3, 0.3)],
            ((8.0, 0.2), 0.0, 0.7),
            ((4.0, math.inf), 0.0, 1.8),
        ]
        # In many dimensions a run from a box-like density takes hundreds of costly steps.
        return starts if self.dim <= 5 else starts[:2]

    def step_limits(self, k: Array) -> list[Any]:
        return [0.6, *super().step_limits(k)]

    def spike(self, k: Array) -> Any:
        return super().spike(k) | (~self.held[0] & (k[0] < math.log(0.1001)))

    def constants(self, k: Array) -> dict[str, Array]:
        beta = jnp.exp(k[0])
        given = self.dim * k[1] / (beta + self.dim * k[1])
        v, square = (
            jnp.where(self.held[1], *pair) for pair in zip((given, given**2), self._v(k[1]))
        )
        c = self._radial(v, square, beta)
        return c | {
            "log_width": c["log_width"] - k[0] / beta,
            "half_beta": beta / 2,
            "log_beta": k[0],
        }

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        return self.radial_kernel(_kernels.log_square(z, raw, smoothing), c)

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        return _kernels.radial_log_norm(c["u"], 2 * c["half_beta"], self.dim)

    def pieces(self, c: dict[str, Jet]) -> list[Jet]:
        return []

    def radial_kernel(self, log_square: Jet, c: dict[str, Jet]) -> Jet:
        return _kernels.radial(log_square * c["half_beta"] + c["log_beta"] * -1.0, c["u"])


class MultivariateTwin(Twin):
    family = stats.multivariate._family


class MultivariateGeneralized(Generalized):
    family = stats.multivariate_generalized._family
