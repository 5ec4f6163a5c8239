"""The kernel that fits each series of a chunk, and the one vector that it returns for each."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from twint_jax.fitting.execution.compiling import compilation, in_turn
from twint_jax.fitting.execution.compiling.compilation import CompilerOptions
from twint_jax.fitting.execution.programs import Kernel, with_function_described
from twint_jax.mle import families
from twint_jax.mle._solve import Settings, solve
from twint_jax.mle.models.interface.abilities import covariance_size
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.mle.models.interface.user_function import ABSENT, FunctionModel, Shape
from twint_jax.mle.optimize.user_optimizer import PROGRAMS_KEPT

_SCALARS = 4  # from `Solution.loglik` to `Solution.steps`


def _pack(solution: Solution[Array]) -> Array:
    """One vector, since each array brought back from a device has a fixed cost."""
    # The scalars go last, so that the status is in the same place for every model.
    arrays = solution.values, solution.stderr, solution.root, solution.details
    scalars = solution.loglik, solution.nobs, solution.status, solution.steps
    parts = jax.tree.leaves((arrays, scalars))
    return jnp.concatenate([jnp.ravel(part).astype(solution.values.dtype) for part in parts])


def packed_size(model: Model) -> int:
    details = sum(model.detail_sizes.values())
    return 2 * model.layout.size + covariance_size(model) ** 2 + details + _SCALARS


def packed_status(packed: np.ndarray) -> np.ndarray:
    return packed[:, -2]


def unpack(model: Model, packed: np.ndarray) -> Solution[np.ndarray]:
    size = model.layout.size
    side = covariance_size(model)
    detail_sizes = dict(sorted(model.detail_sizes.items()))  # as JAX orders the leaves of a dict
    ends = np.cumsum([size, size, side * side, *detail_sizes.values()])
    values, stderr, root, *details, scalars = np.split(packed, ends, axis=1)
    loglik, nobs, status, steps = scalars.T
    return Solution(
        values=values,
        stderr=stderr,
        root=root.reshape(len(packed), side, side),
        loglik=loglik,
        nobs=nobs,
        status=status.astype(np.int8),
        steps=steps.astype(np.int32),
        details=dict(zip(detail_sizes, details)),
    )


@dataclass(frozen=True)
class Solver(Kernel):
    model: Model
    settings: Settings
    structure: PyTreeDef  # of a chunk, which is a `Series`
    is_in_turn: bool  # see `shapes.is_taken_in_turn`
    is_one_kernel: bool  # see `shapes.may_be_one_kernel`

    scalar_types = (np.int32, np.bool)  # how many series are real, and `Effort.first_round`

    def fit_series(self, *leaves: Array, is_first: Array | bool = False) -> Array:
        """The packed solution of one series."""
        series = jax.tree.unflatten(self.structure, leaves)
        return _pack(solve(self.model, self.settings, series, jnp.asarray(is_first)))

    def __call__(self, *arguments: Array) -> Array:
        count, is_first, *leaves = arguments
        if len(leaves[0]) > 1 and not self.is_in_turn:
            return jax.vmap(functools.partial(self.fit_series, is_first=is_first))(*leaves)
        size = packed_size(self.model)
        return in_turn.answers(self.fit_series, count, leaves, size, self.is_one_kernel)

    @property
    def _calls_function(self) -> bool:
        return isinstance(self.model, FunctionModel) and self.model.function != ABSENT

    @property
    def _is_ours_but_for_function(self) -> bool:
        model = self.model
        is_our_class = type(model).__module__.startswith("twint_jax.")
        has_family = model.family in families.FAMILIES
        is_our_family = not has_family or families.is_built_in(model.declaration)
        return is_our_class and is_our_family and self.settings.optimizer is None

    @property
    def is_built_in(self) -> bool:
        return self._is_ours_but_for_function and not self._calls_function

    def stored_as(self, shapes: Sequence[Shape], dtype: np.dtype) -> str | None:
        if not (self._is_ours_but_for_function and self._calls_function):
            return super().stored_as(shapes, dtype)
        assert isinstance(self.model, FunctionModel)
        _, rows = shapes[0]
        return with_function_described(self.description, self.model, rows, dtype)

    @property
    def programs_kept(self) -> int:
        return super().programs_kept if self.settings.optimizer is None else PROGRAMS_KEPT

    def compiler_options(self, platform: str) -> CompilerOptions:
        options = compilation.options_for_sums(platform, may_reorder=self.is_built_in)
        if self.is_one_kernel:
            return options | compilation.options_for_one_kernel()
        if self.model.holds_function or self.model.workload.has_dear_steps:
            options = options | compilation.options_for_short_sums(platform)
        wants_cheap_steps = self.is_in_turn and self.model.workload.takes_many_steps
        return options if wants_cheap_steps else compilation.sooner(options)
