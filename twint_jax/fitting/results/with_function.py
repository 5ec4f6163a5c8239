"""What the results that hold a user's function share: it may change, and it may not pickle."""

import contextlib
import dataclasses
import pickle
from typing import NamedTuple, Self

import numpy as np

from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.execution.tracing import with_function
from twint_jax.fitting.results import function_warnings, picking, storage
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.mle.models.common.solution import Solution
from twint_jax.mle.models.common.user_function import FunctionModel

_CHANGED = (
    "The function, or an array or number that it reads, has changed since the fit, so this would "
    "not match the estimates; fit again. In a loop, bind such values, as with functools.partial."
)
_LOST = (
    "This needs the fitted function, which the pickle could not bring back; the estimates and "
    "tables are whole. Define the function at the top of a module that can be imported, or fit "
    "again."
)


class _Stored(NamedTuple):
    """A function as a pickle holds it, with values that tell whether it is still the same."""

    pickled: bytes
    witness: np.ndarray


class WithFunction(Estimates):
    """Whatever calls the function again first sees that it is the one that was fitted."""

    _stored: _Stored | None = None  # until the function is needed

    @property
    def _model(self) -> FunctionModel:
        assert isinstance(self._task.model, FunctionModel)
        return self._task.model

    def _unidentified(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return function_warnings.unidentified(self._task, solution)

    def _witness(self, model: FunctionModel) -> np.ndarray:
        """The function's values for the first series that has an estimate."""
        task = self._task
        positions = np.flatnonzero(self._has_estimate())[:1]
        if not positions.size:
            return np.empty(0)
        columns = model.inputs(task.one_series(positions[0]).data).astype(task.dtype)
        (estimates,) = self._solution.values[positions, : len(model.bounds)]
        with own_settings(task.dtype):
            return probes.call(model, estimates, columns)

    def _restore(self, stored: _Stored) -> None:
        try:
            function = pickle.loads(stored.pickled)
        except Exception as error:  # a module or a name is missing, and may say so in any way
            raise ValueError(_LOST) from error
        model = with_function("The function", self._model, function, self._task.dtype)
        if not probes.are_alike(self._witness(model), stored.witness, self._task.dtype):
            raise ValueError(_CHANGED)
        self._task = dataclasses.replace(self._task, model=model)
        self._stored = None

    def _task_with_function(self) -> Task:
        function = self._model.function.function
        if self._stored is not None:
            self._restore(self._stored)
        elif function is None:
            raise ValueError(_LOST)
        elif with_function("The function", self._model, function, self._task.dtype) != self._model:
            raise ValueError(_CHANGED)
        return self._task

    def _task_for_refits(self) -> Task:
        """Refits start from the estimates, but for any that are on a bound."""
        self._task_with_data()
        task = self._task_with_function()
        values = self._shaped(self._solution.values)
        lower, upper = task.model.layout.ends()
        start = np.where((values > lower) & (values < upper), values, task.series.start)  # type: ignore[arg-type]
        return dataclasses.replace(task, series=task.series._replace(start=start))

    def _of(self, picked: picking.Picked) -> Self:
        if self._stored is not None:  # whose witness is of the whole batch
            with contextlib.suppress(ValueError):
                self._restore(self._stored)
        task = dataclasses.replace(picked.task, model=self._model)
        return super()._of(picked._replace(task=task))

    def __getstate__(self) -> storage.State:
        stored = self._stored
        if stored is None:
            with contextlib.suppress(Exception):  # any function may fail to pickle, in any way
                pickled = pickle.dumps(self._model.function.function)
                self._task_with_function()
                stored = _Stored(pickled, self._witness(self._model))
        return super().__getstate__() | {"function": stored and stored._asdict()}

    def __setstate__(self, state: storage.State) -> None:
        super().__setstate__(state)
        self._stored = state["function"] and _Stored(**state["function"])

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """A pickle might lose the function, and what a result holds never changes anyway."""
        return self.__copy__()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        cached = ("params", "stderr")  # which a user may write into
        twin.__dict__.update({k: value for k, value in vars(self).items() if k not in cached})
        return twin
