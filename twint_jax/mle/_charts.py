"""Coordinates in which each family's likelihood is a regular problem in a box.

A chart writes the standard variable as x = width (z + shift), where z is centred on the mode and
has the scale of the body. Location and scale then barely move when a shape does, and limits such
as df = inf are bounds that a Newton step can land on.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax import stats
from twint_jax.mle import _kernels
from twint_jax.mle._jet import Jet, expand, select
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import LOG2
from twint_jax.special._gamma import HALF_LOG_2PI, log_beta
from twint_jax.stats import _student, azzalini, jones_faddy
from twint_jax.stats._family import Family

LEAST_DF = 0.01  # a run that gets here is collapsing onto tied values

# A start: shapes for a given twin-t df, a move of the location and a factor on the scale.
Start = tuple[tuple[Any, ...], float, float]


@dataclass(frozen=True)
class Chart:
    """The normal's chart, and the interface of the others.

    `anchored` says that the scale proper is held, rather than the body's. `held` marks held shapes.
    """

    dim: int
    dtype: Any
    anchored: bool
    held: Array

    family: ClassVar[Family] = Family(name="normal", shapes=())
    uses: ClassVar[dict[str, tuple[int, ...]]] = {}
    nests_twin: ClassVar[bool] = False  # start from the twin-t's fit
    borrows_limit: ClassVar[bool] = False  # the normal is a limit that no run can land on
    has_cusp: ClassVar[bool] = False
    tail: ClassVar[int] = 0  # which shape is infinite in the light-tailed limit
    usual_runs: ClassVar[int] = 1  # starts that every series gets
    usual_steps: ClassVar[int] = 7  # steps within which nearly every regular series is done

    def bounds(self) -> tuple[list[float], list[float]]:
        return [], []

    def shapes(self, k: Array) -> list[Array]:
        return []

    def coordinates(self, *shapes: Any) -> list[Any]:
        return []

    def with_df(self, df: Any) -> tuple[Any, ...]:
        """The shapes of the member that is, or is most like, the twin-t with this df."""
        return ()

    def starts(self, df: Array) -> list[Start]:
        """For families that nest the twin-t: starts around its fit."""
        return []

    def step_limits(self, k: Array) -> list[Any]:
        return [1.0] * k.size

    def spike(self, k: Array) -> Any:
        """Whether the shapes have run off to where the density is a spike."""
        return False

    def magnitude(self, k: Array) -> Any:
        """The size of the terms that cancel in one log density, which sets its rounding error."""
        return 1.0

    def constants(self, k: Array) -> dict[str, Array]:
        """What depends on shapes alone: `log_width`, any `shift`, and what the kernel needs."""
        return {"log_width": jnp.sum(k)}

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        """What the kernel lacks of the log density of z."""
        return jnp.asarray(-HALF_LOG_2PI, self.dtype)

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        return z * z * -0.5

    def pieces(self, c: dict[str, Jet]) -> list[Jet]:
        """If the kernel is the twin-t's on the whole line, or on each half: the logs of their widths."""
        return []

    def expand(self, k: Array) -> dict[str, Jet]:
        def constants(k: Array) -> dict[str, Array]:
            c = self.constants(k)
            c["log_norm"] = self.log_norm(k, c)
            return c | {"narrowing": jnp.exp(-c["log_width"])} if self.anchored else c

        if k.size == 0:
            return {name: Jet(value) for name, value in constants(k).items()}
        return expand(constants, k, self.uses)


class Student(Chart):
    """1 / df."""

    family = _student.student
    usual_steps = 8

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0], [1 / LEAST_DF]

    def shapes(self, k: Array) -> list[Array]:
        return [1 / k[0]]

    def coordinates(self, *shapes: Any) -> list[Any]:
        return [1 / shapes[0]]

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return (df * (1 + df / 6),)

    def step_limits(self, k: Array) -> list[Any]:
        return [0.3 + k[0]]

    def spike(self, k: Array) -> Any:
        return ~self.held[0] & (k[0] > 0.999 / LEAST_DF)

    def constants(self, k: Array) -> dict[str, Array]:
        return {"log_width": 0 * k[0], "inverse_df": k[0]}

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        return _student.log_constant(k[0])

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        return _kernels.student(z, raw, c["inverse_df"])


class Twin(Chart):
    """v = dim / (df + dim), as log(1 + v^2 / knee): linear in v^2 at the limit, like -log df beyond.

    Holding the scale proper makes the likelihood linear in v itself, which is then the coordinate.
    """

    family = stats.twint._family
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
    """log beta, and the twin-t's coordinate for the tail index beta gamma; a held gamma as 1 / gamma."""

    family = stats.generalized._family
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
        return [
            ((2.0, df / 2), 0.0, 1.0),
            ((1.2, 2 * df), 0.0, 0.8),
            ((5.0, index / 5), 0.0, 1.2),
            *[((20.0, index / 20), move, 1.3) for move in (0.0, -0.3, 0.3)],
            ((8.0, 0.2), 0.0, 0.7),
            ((4.0, math.inf), 0.0, 1.8),
        ]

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


class _InverseRoot(Chart):
    """Tail shapes as their inverse square roots, in which these families near their limits."""

    nests_twin = True
    borrows_limit = True
    roots: ClassVar[int]

    def _range(self) -> tuple[float, float]:
        return by_precision(jnp.dtype(self.dtype), 1e5, 1e3) ** -0.5, LEAST_DF**-0.5

    def shapes(self, k: Array) -> list[Array]:
        return [k[i] ** -2 if i < self.roots else k[i] for i in range(2)]

    def coordinates(self, *shapes: Any) -> list[Any]:
        return [shapes[i] ** -0.5 if i < self.roots else shapes[i] for i in range(2)]

    def step_limits(self, k: Array) -> list[Any]:
        return [0.15 + k[i] / 3 if i < self.roots else 0.5 for i in range(2)]

    def spike(self, k: Array) -> Any:
        return jnp.any((~self.held & (k > 0.999 * self._range()[1]))[: self.roots])


class JonesFaddy(_InverseRoot):
    family = stats.jones_faddy._family
    roots = 2
    usual_steps = 12

    def bounds(self) -> tuple[list[float], list[float]]:
        return [self._range()[0]] * 2, [self._range()[1]] * 2

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return df / 2, df / 2

    def starts(self, df: Array) -> list[Start]:
        half = jnp.minimum(df, 6) / 2
        leans = [(2 * half, half, 0.3, 1.0), (1e3, 2 * half, 0.4, 0.9), (1e3, 60, 0.1, 1.0)]
        leans.append((3.0, 0.7, 0.8, 0.5))
        sides = [(((a, b), -move, factor), ((b, a), move, factor)) for a, b, move, factor in leans]
        nested = (self.with_df(jnp.where(jnp.isinf(df), 100, df)), 0.0, 1.0)
        return [nested, *(start for pair in sides for start in pair), ((1.0, 1.0), 0.0, 0.7)]

    def magnitude(self, k: Array) -> Any:
        return 1 + jnp.sum(k**-2) / 16

    def constants(self, k: Array) -> dict[str, Array]:
        a, b = self.shapes(k)
        df = a + b
        product = (a + 0.5) * (b + 0.5) / (df + 1) ** 2  # p (1 - p) at the mode
        growth = (4 * product) ** -0.25  # exp(t) there
        slope = 4 * growth * ((growth + 1 / growth) / 2) ** -1.5
        step = 2 / (slope * jnp.sqrt((df + 1) * product))  # the width in units of sqrt(df)
        log_width, origin = jnp.log(step * jnp.sqrt(df)), jones_faddy._mode(a, b) / jnp.sqrt(df)
        own = {"origin": origin, "step": step, "lean": (a - b) / 8, "power": -(df + 1) / 2}
        return own | {"log_width": log_width, "shift": origin / step}

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        a, b = self.shapes(k)
        return (
            jones_faddy._log_constant(a, b)
            - (a + b) / 4 * LOG2
            - log_beta(a / 4, b / 4)
            + c["log_width"]
        )

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        x = z * c["step"] + c["origin"]
        t, logit = _kernels.Skewing(x, raw * c["step"].value + c["origin"].value).t_and_logit()
        return logit * c["lean"] + t * c["power"]


class Azzalini(_InverseRoot):
    family = stats.azzalini._family
    uses: ClassVar = {"u": (0,), "log_norm": (0,), "step": (0,), "phi": (1,)}
    roots = 1
    usual_runs = 3
    usual_steps = 32

    def bounds(self) -> tuple[list[float], list[float]]:
        return [self._range()[0], -1.0], [self._range()[1], 1.0]

    def with_df(self, df: Any) -> tuple[Any, ...]:
        return df, 0.0

    def starts(self, df: Array) -> list[Start]:
        near = jnp.minimum(df, 30)
        leans = [(near, 0.7, 0.1, 1.1), (near, 1.0, 0.2, 1.2), (jnp.minimum(df, 2), 0.9, 0.4, 1.0)]
        starts = [((d, side * phi), -side * m, f) for d, phi, m, f in leans for side in (1, -1)]
        return [((jnp.where(jnp.isinf(df), near, df), 0.0), 0.0, 1.0), *starts]

    def constants(self, k: Array) -> dict[str, Array]:
        v = k[0] ** 2 / (1 + k[0] ** 2)
        c = Twin(1, self.dtype, True, self.held).constants(v[None])
        shift = azzalini._mode(*self.shapes(k)) * jnp.exp(-c["log_width"])
        return c | {"shift": shift, "step": jnp.sqrt(v), "phi": k[1]}

    def log_norm(self, k: Array, c: dict[str, Array]) -> Array:
        return _kernels.radial_log_norm(c["u"], 2.0, 1)

    def kernel(self, z: Jet, raw: Array, c: dict[str, Jet], smoothing: Array) -> Jet:
        z, raw = z + c["shift"], raw + c["shift"].value
        skewing = _kernels.Skewing(z * c["step"], raw)
        return _kernels.twin(z, raw, c["u"]) + skewing.log_weight(c["phi"])


class MultivariateTwin(Twin):
    family = stats.multivariate._family


class MultivariateGeneralized(Generalized):
    family = stats.multivariate_generalized._family


CHARTS: dict[str, type[Chart]] = {
    chart.family.name: chart
    for chart in (
        *(Twin, TwoPiece, JonesFaddy, Azzalini, Generalized),
        *(MultivariateTwin, MultivariateGeneralized, Student, Chart),
    )
}
