"""A function of a result's parameters, with its uncertainty."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from twint_jax.fitting.execution import parameter_functions
from twint_jax.fitting.execution.parameter_functions import ParameterFunction
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import bootstrap, delta, intervals, jumps
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inputs.functions import check_callable
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.results import storage
from twint_jax.fitting.results.labelling import Values, labelled
from twint_jax.fitting.results.portable import from_plain, to_plain
from twint_jax.mle._arguments import needing_hessian
from twint_jax.mle.models.interface.solution import Solution


class _Result(Protocol):
    """What is needed of `Estimates`, which makes these values."""

    _task: Task
    _solution: Solution[np.ndarray]

    @property
    def _as_shown(self) -> Solution[np.ndarray]: ...

    def _shown(self, flat: np.ndarray) -> np.ndarray: ...

    def _degrees(self) -> Degrees: ...

    def _bootstrapped(
        self, function: Callable[[np.ndarray], np.ndarray], level: float, draws: int, seed: int
    ) -> intervals.Ends: ...


def _by_delta_method(
    result: _Result, function: ParameterFunction, values: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The values' standard errors and degrees of freedom, if the delta method gives any."""
    solution = result._as_shown
    if not solution.root.shape[1]:
        return None, None
    slopes = parameter_functions.slopes_at(function, solution.values)
    is_level = np.isfinite(values) & ~slopes.any(axis=1)
    if function.has_steps and is_level.any():
        return None, None
    if function.may_jump and jumps.has_jumps(result._task, solution, function):
        return None, None
    propagated = delta.propagated(slopes, delta.stderr_or_zero(result._task, solution), solution)
    df = result._degrees().of_values(np.arange(len(values)), slopes)
    return np.where(np.isfinite(values), propagated, np.nan), df


@public
class Derived:
    """A function of the parameters, for each series. A result's `derive` returns one.

    Its values are laid out as a parameter's are, with a last axis if the function gives several.

    Attributes:
        value: The function at the estimates.
        stderr: Its standard error; `confint` gives intervals.

    Examples:
        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def decay(x, height, rate):
        ...     return height * jnp.exp(-rate * x)
        >>> y = [10.1, 6.0, 3.7, 9.0, 1.3, 0.9, 0.4, 0.3]
        >>> result = twint_jax.curve_fit(decay, range(8), y, p0=[5, 1])
        >>> half_life = result.derive(lambda p: jnp.log(2) / p["coef"]["rate"])
        >>> print(half_life.value.round(2), half_life.stderr.round(2))
        1.37 0.02
    """

    def __init__(self, result: _Result, function: Callable[[Any], object]):
        check_callable("function", function)
        estimates = result._shown(result._solution.values)
        example = np.nan_to_num(estimates[0]) if len(estimates) else np.ones(estimates.shape[1])
        traced = parameter_functions.traced(result._task, function, example)
        self._result = result
        self._traced: ParameterFunction | None = traced
        self._shape = traced.shape
        self._names = traced.names
        self._values = parameter_functions.values_at(traced, estimates)
        self._known_stderr, self._df = _by_delta_method(result, traced, self._values)

    def __getstate__(self) -> storage.State:
        """The result has the number of the format. A traced function cannot be pickled."""
        return {
            "result": self._result,
            "shape": self._shape,
            "names": to_plain(self._names),
            "values": self._values,
            "stderr": self._known_stderr,
            "df": self._df,
        }

    def __setstate__(self, state: storage.State) -> None:
        self._result = state["result"]
        self._traced = None
        self._shape = state["shape"]
        self._names = from_plain(state["names"])
        self._values = state["values"]
        self._known_stderr = state["stderr"]
        # Up to format 3, every value of a series had the same.
        self._df = state["df"] if "df" in state else self._result._degrees().of_noise

    def _function_as_it_was(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._traced is None:
            raise ValueError("A pickle does not hold the function; call derive again.")
        function = functools.partial(parameter_functions.values_at, self._traced)
        values_now = function(self._result._shown(self._result._solution.values))
        if not np.array_equal(values_now, self._values, equal_nan=True):
            raise ValueError("Something that the function reads has changed; call derive again.")
        return function

    def _labelled(self, flat: np.ndarray, name: str) -> Values:
        task = self._result._task
        values = flat.reshape(task.batch + self._shape).copy()
        if self._names is None:
            return labelled(task, values, name=name)
        import pandas as pd

        return labelled(task, values, pd.Index(self._names), name)

    @property
    def value(self) -> Values:
        """The function at each series' estimates."""
        return self._labelled(self._values, "value")

    @property
    def _stderr(self) -> np.ndarray:
        cure = 'use confint(method="bootstrap")'
        needing_hessian(self._result._task.model, "The delta method", cure)
        if self._known_stderr is None:
            raise ValueError(
                "The function moves by jumps, as the result of a search or a rounding does, so its "
                f"slopes say nothing of its error; {cure}."
            )
        return self._known_stderr

    @property
    def stderr(self) -> Values:
        """The standard error, by the delta method."""
        return self._labelled(self._stderr, "stderr")

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        draws: int = bootstrap.DRAWS,
        seed: int = 0,
    ) -> tuple[Values, Values]:
        """A confidence interval, as (low, high).

        `method` is "wald", which is symmetric about the value, or the percentile "bootstrap". The
        rest are as in a result's `confint`.
        """
        result = self._result
        if intervals.is_by_bootstrap(level, method):
            ends = result._bootstrapped(self._function_as_it_was(), level, draws, seed)
            low, high = np.where(np.isnan(self._values), np.nan, ends)
        else:
            stderr = self._stderr
            assert self._df is not None
            reach = intervals.critical_values(self._df, level) * stderr
            low, high = self._values - reach, self._values + reach
        return self._labelled(low, "low"), self._labelled(high, "high")

    def __repr__(self) -> str:
        task = self._result._task
        if task.batch or self._shape or self._known_stderr is None:
            return f"Derived({task.count} series, with values of shape {self._shape})"
        return f"Derived(value={self.value:.5g}, stderr={self.stderr:.5g})"
