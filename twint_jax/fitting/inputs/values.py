"""The values of `fixed` and `start`, matched to the data by label."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.observations import Labels
from twint_jax.fitting.inputs.tables import read
from twint_jax.mle._arguments import check_names
from twint_jax.mle._parameters import Layout, Parameter


def read_value(labels: Labels, what: str, parameter: Parameter, value: object) -> np.ndarray:
    """One parameter's value, or its value for each series."""
    table = read(what, value)
    elements = labels.of_elements(parameter)
    by_series = table.values.ndim > len(parameter.shape)
    values = table.values.astype(float)
    values = aligned(what, values, table.index, labels.series if by_series else elements)
    return aligned(what, values, table.columns, elements, axis=1)


def _as_vector(argument: str, given: Mapping, parameter: Parameter, labels: Labels) -> np.ndarray:
    """Coefficients by name, or by position if they have none, with NaN for those not given."""
    names = labels.of_elements(parameter)
    columns: Sequence[Hashable] = range(parameter.size) if names is None else list(names)
    check_names(f"{argument}[{parameter.name!r}]", given, columns)
    tables = [read(f"{argument}[{name!r}]", given.get(name, np.nan)) for name in columns]
    parts = [aligned(argument, table.values, table.index, labels.series) for table in tables]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def gather_coefficients(
    argument: str, values: object, layout: Layout, labels: Labels
) -> dict[Hashable, object]:
    """Turn coefficients given by name, as {"x": 1} or {"coef": {"x": 1}}, into vectors."""
    columns = [] if labels.coef is None else [c for c in labels.coef if c not in layout.names]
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
