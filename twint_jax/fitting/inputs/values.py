"""The values of `fixed` and `start`, matched to the data by label."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from twint_jax.fitting.inputs import named_axes, spelling
from twint_jax.fitting.inputs.labels import AxisLabels, aligned, is_default
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.tables import Table, read, read_labelled_rows
from twint_jax.mle._arguments import SCALE_BY_ROW, check_names
from twint_jax.mle.core.parameters import SCALE, Layout, Parameter


def _levels_like(given: AxisLabels, wanted: AxisLabels) -> AxisLabels:
    """The levels of the series' labels that the `given` ones stand for.

    So a value for each group serves all of its windows, and one for each value of one key serves
    all the groups that have it. Levels go by name, or else from the first.
    """
    if given is None or wanted is None or given.nlevels >= wanted.nlevels:
        return wanted
    if is_default(given) and len(given) == len(wanted):  # which goes by position
        return wanted
    are_named = all(name is not None and wanted.names.count(name) == 1 for name in given.names)
    kept = list(map(wanted.names.index, given.names)) if are_named else list(range(given.nlevels))
    others = [level for level in range(wanted.nlevels) if level not in kept]
    return wanted.reorder_levels(kept + others).droplevel(list(range(len(kept), wanted.nlevels)))


def _by_label(
    what: str, values: np.ndarray, given: AxisLabels, wanted: AxisLabels, axis: int = 0
) -> np.ndarray:
    return aligned(what, values, given, _levels_like(given, wanted), axis)


def _names_any(given: AxisLabels, wanted: AxisLabels) -> bool:
    """Whether the given labels are meant as those of some of these series."""
    wanted = _levels_like(given, wanted)
    if given is None or wanted is None or given.nlevels != wanted.nlevels:
        return False
    is_given = wanted.isin(given)
    return bool(is_given.all() if is_default(given) else is_given.any())


def is_by_label(table: Table, labels: Labels) -> bool:
    """Whether a table has a row under the label of each series, group or window."""
    return any(_names_any(table.index, wanted) for wanted in (labels.series, labels.parts))


def _by_series_or_part(what: str, table: Table, labels: Labels) -> np.ndarray:
    """A table whose rows are for the series, or for the groups or windows of every series."""
    index = table.index
    assert index is not None
    goes_by_position = is_default(index) and index.name is None
    is_by_series = goes_by_position or _names_any(index, labels.series)
    if _names_any(index, labels.parts) and not is_by_series:
        return _by_label(what, table.values, table.index, labels.parts)[None]
    return aligned(what, table.values, table.index, labels.series)[:, None]


def _by_series_and_part(what: str, table: Table, labels: Labels) -> np.ndarray:
    """A frame that is laid out as the estimates of a scalar are."""
    by_part = _by_label(what, table.values, table.index, labels.parts)
    return aligned(what, by_part, table.columns, labels.series, axis=1).T


def read_by_series(what: str, value: object, labels: Labels) -> Table:
    """`read`, for which a dict of numbers under the series' labels is as a Series would be."""
    table = read(what, value)
    if not (isinstance(value, Mapping) and all(np.ndim(item) == 0 for item in value.values())):
        return table
    by_series = Table(table.values.ravel(), table.columns)
    return by_series if is_by_label(by_series, labels) else table


def _matched(labels: Labels, what: str, parameter: Parameter, value: object) -> np.ndarray:
    elements = labels.names_of_elements(parameter)
    rank = len(parameter.shape)
    dims = labels.dims
    if dims is not None and named_axes.goes_by_name(value, dims):
        values, element_dims = named_axes.conformed(what, value, dims, rank)
        for axis, (_, names) in enumerate(element_dims, start=len(dims)):
            values = aligned(what, values, names, elements, axis)
        return values.reshape(values.shape + (1,) * (rank - len(element_dims)))
    table = read_labelled_rows(what, value) if rank else read_by_series(what, value, labels)
    if isinstance(value, list | tuple):  # whose rows go by position, whatever they are called
        table = dataclasses.replace(table, index=None)
    by_series = table.values.ndim > rank
    if not by_series:
        values = aligned(what, table.values, table.labels_on(0), elements)
    elif labels.parts is None or table.index is None:
        values = _by_label(what, table.values, table.labels_on(0), labels.series)
    elif table.values.ndim > rank + 1:
        return _by_series_and_part(what, table, labels)
    else:
        values = _by_series_or_part(what, table, labels)
        return aligned(what, values, table.columns, elements, axis=2)
    return aligned(what, values, table.labels_on(1), elements, axis=1)


def read_value(labels: Labels, what: str, parameter: Parameter, value: object) -> np.ndarray:
    """One parameter's value, or its value for each series."""
    try:
        return _matched(labels, what, parameter, value).astype(float)
    except ValueError as error:
        if parameter != SCALE:
            raise
        raise ValueError(f"{error}{SCALE_BY_ROW}") from None


def _as_vector(argument: str, given: Mapping, parameter: Parameter, labels: Labels) -> np.ndarray:
    """Coefficients by name, or by position if they have none, with NaN for those not given."""
    names = labels.names_of_elements(parameter)
    columns: Sequence[Hashable] = range(parameter.size) if names is None else list(names)
    check_names(f"{argument}[{parameter.name!r}]", given, columns)
    parts = [
        _matched(labels, f"{argument}[{name!r}]", Parameter(str(name)), given.get(name, np.nan))
        for name in columns
    ]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def gather_coefficients(
    argument: str, values: object, layout: Layout, labels: Labels
) -> dict[Hashable, object]:
    """Turn coefficients given by name, as {"x": 1} or {"coef": {"x": 1}}, into vectors."""
    columns = [] if labels.coef is None else [c for c in labels.coef if c not in layout.names]
    if isinstance(values, Mapping):
        values = {spelling.among_formula_names(k, columns): value for k, value in values.items()}
    gathered = check_names(argument, values, [*layout.names, *columns])
    by_column = {name: gathered.pop(name) for name in columns if name in gathered}
    if by_column and "coef" in gathered:
        raise ValueError(
            f'{argument} gives "coef" and also {list(by_column)}; use one or the other.'
        )
    if by_column:
        gathered["coef"] = by_column
    for parameter in layout:
        given = gathered.get(parameter.name)
        if parameter.is_coefficient and isinstance(given, Mapping):
            gathered[parameter.name] = _as_vector(argument, given, parameter, labels)
    return gathered


def probabilities(p: object) -> np.ndarray:
    """`p` as one probability or a vector of them."""
    levels = read("p", p).values.astype(float)
    if levels.ndim > 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"p must be a probability or a list of them, such as 0.01, not {levels}.")
    return levels
