"""What the results that hold a user's function share: it may change, and it may not pickle."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from twint_jax.fitting.execution import probes
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.execution.tracing import with_function
from twint_jax.fitting.results import function_review, picking, storage
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.mle.models.interface.solution import Solution
from twint_jax.mle.models.interface.user_function import FunctionModel

_CHANGED = (
    "The function, or an array or number that it reads, has changed since the fit, so this would "
    "not match the estimates; fit again. In a loop, bind such values, as with functools.partial."
)
_LOST = (
    "This needs the fitted function, which the pickle could not bring back; the estimates and "
    "tables are whole. Define the function at the top of a module that can be imported, or fit "
    "again."
)


class _Point(NamedTuple):
    """Where the function is called to see whether it is still the same."""

    estimates: np.ndarray
    columns: np.ndarray


class _Stored(NamedTuple):
    """A function as a pickle holds it, with values that tell whether it is still the same."""

    pickled: bytes
    witness: np.ndarray


class WithFunction(Estimates):
    """Whatever calls the function again first sees that it is the one that was fitted."""

    _stored: _Stored | None = None  # until the function is needed
    # A callback or a mutable array can change and leave the program as it was. Only values tell.
    _as_fitted: tuple[_Point | None, np.ndarray] | None = None

    def __init__(self, task: Task, solution: Solution[np.ndarray]):
        super().__init__(task, solution)
        self._note_values()

    def _note_values(self) -> None:
        if self._model.function.unseen:
            point = self._first_point()
            self._as_fitted = (point, self._values_at(point, self._model))

    @property
    def _model(self) -> FunctionModel:
        assert isinstance(self._task.model, FunctionModel)
        return self._task.model

    def _unidentified(self, solution: Solution[np.ndarray]) -> np.ndarray:
        return function_review.unidentified(self._task, solution)

    def _first_point(self) -> _Point | None:
        """That of the first series that has an estimate."""
        task = self._task
        positions = np.flatnonzero(self._has_estimate())[:1]
        if not positions.size:
            return None
        columns = self._model.inputs(task.one_series(positions[0]).data).astype(task.dtype)
        (estimates,) = self._solution.values[positions, : len(self._model.bounds)]
        return _Point(estimates, columns)

    def _values_at(self, point: _Point | None, model: FunctionModel) -> np.ndarray:
        if point is None:
            return np.empty(0)
        with own_settings(self._task.dtype):
            return probes.call(model, *point)

    def _check_values(self, model: FunctionModel, point: _Point | None, known: np.ndarray) -> None:
        if not probes.are_alike(self._values_at(point, model), known, self._task.dtype):
            raise ValueError(_CHANGED)

    def _restore(self, stored: _Stored) -> None:
        try:
            function = pickle.loads(stored.pickled)
        except Exception as error:  # a module or a name is missing, and may say so in any way
            raise ValueError(_LOST) from error
        model = with_function("The function", self._model, function, self._task.dtype)
        self._check_values(model, self._first_point(), stored.witness)
        self._task = dataclasses.replace(self._task, model=model)
        self._stored = None
        self._note_values()

    def _check_unchanged(self, function: Callable[..., object]) -> None:
        now = with_function("The function", self._model, function, self._task.dtype)
        if now.function.digest != self._model.function.digest:
            raise ValueError(_CHANGED)
        if self._as_fitted is not None:
            self._check_values(now, *self._as_fitted)

    def _task_with_function(self) -> Task:
        function = self._model.function.function
        if self._stored is not None:
            self._restore(self._stored)
        elif function is None:
            raise ValueError(_LOST)
        else:
            self._check_unchanged(function)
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
        member = super()._of(picked._replace(task=task))
        member._as_fitted = self._as_fitted
        return member

    def __getstate__(self) -> storage.State:
        stored = self._stored
        if stored is None:
            with contextlib.suppress(Exception):  # any function may fail to pickle, in any way
                pickled = pickle.dumps(self._model.function.function)
                self._task_with_function()
                stored = _Stored(pickled, self._values_at(self._first_point(), self._model))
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
