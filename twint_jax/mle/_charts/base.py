"""The interface of a chart, and the charts of the two reference families."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax.mle import _kernels
from twint_jax.mle._jet import Jet, expand
from twint_jax.special._gamma import HALF_LOG_2PI
from twint_jax.stats import _student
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
        """Log widths, if the kernel is the twin-t's on the whole line or on each half."""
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
