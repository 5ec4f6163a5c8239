"""Charts of the Jones-Faddy and Azzalini families."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from twint_jax import stats
from twint_jax.mle import _kernels
from twint_jax.mle._charts.base import LEAST_DF, Chart, Start
from twint_jax.mle._charts.radial import Twin
from twint_jax.mle._jet import Jet
from twint_jax.special._arrays import by_precision
from twint_jax.special._elementary import LOG2
from twint_jax.special._gamma import log_beta
from twint_jax.stats import azzalini, jones_faddy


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
