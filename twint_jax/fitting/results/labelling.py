"""Puts the data's own labels on results. pandas is imported only when there are some."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.mle._parameters import Parameter
from twint_jax.mle._solve import Solution

if TYPE_CHECKING:
    import pandas as pd

# A result has a scalar for one series, an array for an array of them, and pandas for pandas.
Values: TypeAlias = "np.float64 | np.ndarray | pd.Series | pd.DataFrame"
Names: TypeAlias = "str | np.ndarray | pd.Series"
Flags: TypeAlias = "bool | np.ndarray | pd.Series"
RowValues: TypeAlias = "np.ndarray | pd.Series | pd.DataFrame"

_TABLE_COLUMNS = ("loglik", "aic", "bic", "nobs", "status", "converged")


def labelled_along(
    task: Task,
    values: np.ndarray,
    later_axes: Sequence[AxisLabels | np.ndarray],
    name: str | None = None,
) -> Any:
    """`values`, whose batch axes come first, as `Values`, `Names` or `Flags` by their dtype."""
    if values.ndim == 0:
        return values.item() if values.dtype.kind in "Ub" else values[()]
    series = [task.labels.series] if len(task.batch) == 1 else [None] * len(task.batch)
    axes = [*series, *later_axes]
    if values.ndim > 2 or axes[0] is None:
        return values
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, axes[0], name=name)
    return pd.DataFrame(values, *axes)


def labelled(
    task: Task, values: np.ndarray, elements: AxisLabels = None, name: str | None = None
) -> Any:
    """`labelled_along`, where every axis after the batch's has the labels `elements`."""
    return labelled_along(task, values, [elements] * (values.ndim - len(task.batch)), name)


def position_of(task: Task, series: object) -> int:
    """The flat position of one series, from its label if it is one, or else its position."""
    names = task.labels.series
    if not task.batch:
        raise IndexError("This result holds one series, so there is none to pick.")
    if names is not None and isinstance(series, Hashable) and series in names:
        matches = np.atleast_1d(np.arange(len(names))[names.get_loc(series)])
        if len(matches) > 1:
            raise KeyError(f"{len(matches)} series have the label {series!r}; pick by position.")
        return int(matches[0])
    places = series if isinstance(series, tuple) else (series,)
    if not all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in places):
        raise KeyError(f"No series has the label {series!r}; pick one by label or position.")
    inside = all(-size <= k < size for k, size in zip(places, task.batch))
    if len(places) != len(task.batch) or not inside:
        raise IndexError(f"{series!r} is not one position in a batch of shape {task.batch}.")
    return int(np.ravel_multi_index(places, task.batch, mode="wrap"))


def table_by_series(task: Task, columns: Mapping[str, object]) -> pd.DataFrame:
    import pandas as pd

    if len(task.batch) > 1:
        return pd.DataFrame(columns, pd.MultiIndex.from_product(map(range, task.batch)))
    index = pd.RangeIndex(task.count) if task.labels.series is None else task.labels.series
    return pd.DataFrame(columns, index)


def table_of_estimates(
    task: Task, solution: Solution[np.ndarray], others: Mapping[str, object]
) -> pd.DataFrame:
    """The estimates and their errors, which may be a million columns, and then the others."""
    import pandas as pd

    rest = table_by_series(task, others)
    names = list(element_names(task))
    numbers = np.concatenate([solution.values, solution.stderr], axis=1)
    estimates = pd.DataFrame(numbers, columns=[*names, *(f"{name}_stderr" for name in names)])
    return pd.concat([estimates, rest.reset_index(drop=True)], axis=1).set_axis(rest.index)


def _distinct(labels: AxisLabels, count: int) -> list[str]:
    """Labels as text, or positions if there are none or some would read the same."""
    names = [] if labels is None else [str(label) for label in labels]
    return names if len(set(names)) == count else [str(k) for k in range(count)]


def _can_stand_alone(names: list[str], given: AxisLabels, task: Task) -> bool:
    """Whether coefficients' names are the user's own text, and collide with nothing in a table."""
    parameters = task.model.layout.names
    taken = {*parameters, *_TABLE_COLUMNS, *(f"{name}_stderr" for name in (*names, *parameters))}
    return given is not None and names == list(given) and taken.isdisjoint(names)


def _names_of_elements(task: Task, parameter: Parameter) -> Iterable[str]:
    if not parameter.shape:
        return [parameter.name]
    given = task.labels.of_elements(parameter)
    names = _distinct(given, max(parameter.shape))
    if parameter.name == "coef" and _can_stand_alone(names, given, task):
        return names
    subscripts = (",".join(names[k] for k in index) for index in parameter.element_indices())
    return (f"{parameter.name}[{subscript}]" for subscript in subscripts)


def element_names(task: Task) -> Iterator[str]:
    """A distinct name for each element of the flat vector."""
    return (name for own in task.model.layout for name in _names_of_elements(task, own))
