"""Puts the data's own labels on results. pandas is imported only when there are some."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.labels import AxisLabels, ElementLabels
from twint_jax.fitting.inputs.named_axes import Dim
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.mle.core.parameters import Parameter
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

# A result has a scalar for one series, an array for an array of them, and pandas for pandas.
Values: TypeAlias = "np.float64 | np.ndarray | pd.Series | pd.DataFrame"
Names: TypeAlias = "str | np.ndarray | pd.Series"
Flags: TypeAlias = "bool | np.ndarray | pd.Series"
RowValues: TypeAlias = "np.ndarray | pd.Series | pd.DataFrame"

TABLE_COLUMNS = ("loglik", "aic", "bic", "nobs", "status", "converged")


def _named_later_axes(later_axes: Sequence[AxisLabels | np.ndarray]) -> list[Dim]:
    import pandas as pd

    return [
        ("p", pd.Index(labels)) if isinstance(labels, np.ndarray) else (name, labels)
        for name, labels in zip(("element", "other_element"), later_axes)
    ]


def _by_part_and_series(
    values: np.ndarray, labels: Labels, later_axes: Sequence[AxisLabels | np.ndarray]
) -> pd.DataFrame:
    """Groups or windows run down the frame, as the rows that they came from did."""
    import pandas as pd

    if not later_axes:
        return pd.DataFrame(values.T, labels.parts, labels.series)
    (inner,) = later_axes
    inner = np.arange(values.shape[-1]) if inner is None else inner
    side_by_side = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return pd.DataFrame(side_by_side, labels.parts, product_of(labels.series, pd.Index(inner)))


def labelled_along(
    task: Task,
    values: np.ndarray,
    later_axes: Sequence[AxisLabels | np.ndarray],
    name: str | None = None,
) -> Any:
    """`values`, whose batch axes come first, as `Values`, `Names` or `Flags` by their dtype."""
    labels = task.labels
    if labels.dims is not None:
        dims = [*labels.dims, *_named_later_axes(later_axes)]
        return named_axes.wrapped(values, dims, name, labels.other_coordinates)
    if values.ndim == 0:
        return values.item() if values.dtype.kind in "Ub" else values[()]
    if labels.series is not None and labels.parts is not None and values.ndim <= 3:
        return _by_part_and_series(values, labels, later_axes)
    series = [labels.series] if len(task.batch) == 1 else [None] * len(task.batch)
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


def product_of(*indexes: pd.Index) -> pd.Index:
    """`MultiIndex.from_product`, for indexes that may have several levels of their own."""
    import pandas as pd

    places = np.indices([len(index) for index in indexes]).reshape(len(indexes), -1)
    levels = [
        index.get_level_values(k)[taken]
        for index, taken in zip(indexes, places)
        for k in range(index.nlevels)
    ]
    return pd.MultiIndex.from_arrays(levels)


def series_index(task: Task) -> pd.Index:
    """A label for each series, in their flat order."""
    import pandas as pd

    labels = task.labels
    if len(task.batch) <= 1:
        return pd.RangeIndex(task.count) if labels.series is None else labels.series
    axes = [names for _, names in task.batch_dims]
    indexes = [
        pd.RangeIndex(size) if names is None else names for size, names in zip(task.batch, axes)
    ]
    for k, (name, _) in enumerate(labels.dims or ()):
        indexes[k] = indexes[k] if indexes[k].nlevels > 1 else indexes[k].rename(name)
    return product_of(*indexes)


def series_name(task: Task, position: int | np.integer) -> str:
    """Its label as a message shows it. Indexing alone would show NumPy's types in a tuple."""
    (label,) = series_index(task)[[position]]
    return str(label)


def table_by_series(task: Task, columns: Mapping[str, object]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(columns, series_index(task))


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


def _distinct(labels: ElementLabels, count: int) -> list[str]:
    """Labels as text, or positions if there are none or some would read the same."""
    names = [] if labels is None else [str(label) for label in labels]
    return names if len(set(names)) == count else [str(k) for k in range(count)]


def _can_stand_alone(names: list[str], given: ElementLabels, task: Task) -> bool:
    """Whether coefficients' names are the user's own text, and collide with nothing in a table."""
    parameters = task.model.layout.names
    taken = {*parameters, *TABLE_COLUMNS, *(f"{name}_stderr" for name in (*names, *parameters))}
    return given is not None and names == list(given) and taken.isdisjoint(names)


def _names_of_elements(task: Task, parameter: Parameter) -> Iterable[str]:
    if not parameter.shape:
        return [parameter.name]
    given = task.labels.names_of_elements(parameter)
    names = _distinct(given, max(parameter.shape))
    if parameter.name == "coef" and _can_stand_alone(names, given, task):
        return names
    subscripts = (",".join(names[k] for k in index) for index in parameter.element_indices())
    return (f"{parameter.name}[{subscript}]" for subscript in subscripts)


def element_names(task: Task) -> Iterator[str]:
    """A distinct name for each element of the flat vector."""
    return (name for parameter in task.model.layout for name in _names_of_elements(task, parameter))
