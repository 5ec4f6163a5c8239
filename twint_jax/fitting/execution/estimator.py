"""The kernel that fits each series of a chunk, and the one vector that it returns for each."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from twint_jax.fitting.execution import compilation
from twint_jax.fitting.execution.compilation import CompilerOptions
from twint_jax.fitting.execution.programs import Kernel
from twint_jax.mle import families
from twint_jax.mle._solve import Settings, Solution, solve
from twint_jax.mle.models.common.abilities import covariance_size
from twint_jax.mle.models.common.model import Model
from twint_jax.mle.models.common.rows import Series
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT

_SCALARS = 6  # from `Solution.loglik` on


def _pack(solution: Solution[Array]) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in solution])


def packed_size(model: Model) -> int:
    return 2 * model.layout.size + covariance_size(model) ** 2 + _SCALARS


def packed_status(packed: np.ndarray) -> np.ndarray:
    return packed[:, -_SCALARS + 2]


def no_rows(count: int) -> np.ndarray:
    """An empty tuple for each series."""
    rows = np.empty(count, object)
    rows.fill(())
    return rows


def unpack(model: Model, packed: np.ndarray) -> Solution[np.ndarray]:
    size = model.layout.size
    side = covariance_size(model)
    loglik, nobs, status, steps, may_have_remote_rows, information_lost = packed[:, -_SCALARS:].T
    return Solution(
        values=packed[:, :size],
        stderr=packed[:, size : 2 * size],
        correlation=packed[:, 2 * size : -_SCALARS].reshape(len(packed), side, side),
        loglik=loglik,
        nobs=nobs,
        status=status.astype(np.int8),
        steps=steps.astype(np.int32),
        may_have_remote_rows=may_have_remote_rows.astype(bool),
        information_lost=information_lost,
        set_aside=no_rows(len(packed)),
    )


@dataclass(frozen=True)
class Estimator(Kernel):
    model: Model
    settings: Settings
    structure: PyTreeDef  # of a chunk, which is a `Series`
    in_turn: bool  # see `shapes.is_taken_in_turn`

    scalar_types = (np.int32, np.bool)  # how many series are real, and `Effort.first_round`

    def __call__(self, *arguments: Array) -> Array:
        count, is_first, *leaves = arguments
        chunk = jax.tree.unflatten(self.structure, leaves)

        def fit_one(series: Series[Array]) -> Array:
            return _pack(solve(self.model, self.settings, series, is_first))

        def fit_next(index: Array | int, packed: Array) -> Array:
            return packed.at[index].set(fit_one(jax.tree.map(lambda array: array[index], chunk)))

        rows = len(chunk.fixed)
        blank = jnp.zeros((rows, packed_size(self.model)), chunk.fixed.dtype)
        if rows == 1:
            return fit_next(0, blank)
        if self.in_turn:
            return lax.fori_loop(0, jnp.minimum(count, rows), fit_next, blank)
        return jax.vmap(fit_one)(chunk)

    @property
    def is_built_in(self) -> bool:
        model = self.model
        if model.holds_function or self.settings.optimizer is not None:
            return False
        is_our_class = type(model).__module__.startswith("twint_jax.")
        has_family = model.family in families.FAMILIES
        return is_our_class and (not has_family or families.is_built_in(model.declaration))

    @property
    def programs_kept(self) -> int:
        return super().programs_kept if self.settings.optimizer is None else PROGRAMS_KEPT

    def compiler_options(self, platform: str) -> CompilerOptions:
        options = compilation.options_for_sums(platform)
        if self.model.holds_function:
            options = options | compilation.options_for_short_sums(platform)
        wants_cheap_steps = self.in_turn and self.model.workload.takes_many_steps
        return options if wants_cheap_steps else compilation.sooner(options)
