"""The data of `fit`, which `compare` and `garch` take too."""

from collections.abc import Mapping
from typing import SupportsIndex

from twint_jax.fitting.inputs import named_axes
from twint_jax.fitting.inputs.frames import as_frame, computed
from twint_jax.fitting.inputs.observations import Observations, observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read_frame
from twint_jax.mle._arguments import is_multivariate
from twint_jax.mle._choice import model_of_series
from twint_jax.mle.models.interface.model import Model

_NOTHING = RowArguments()


def _with_named_columns(data: object, given: RowArguments) -> tuple[Table, RowArguments]:
    """A frame without the columns that other arguments name, and those arguments with them."""
    from twint_jax.fitting.inputs.columns import Columns

    columns = Columns("data", data)
    replaced = given.with_columns_of(columns)
    return read_frame("data", columns.without(given.columns_taken_by(replaced))), replaced


def read_series(
    family: str, data: object, axis: int | str = -1, given: RowArguments = _NOTHING
) -> tuple[Model, Observations]:
    """The data of `fit`, and the family's model for them."""
    multivariate = is_multivariate(family)
    data, given = given.ungrouping(computed(data))
    if given.column_names() and not isinstance(axis, str) and as_frame("data", data) is not None:
        number: SupportsIndex = axis
        table, given = _with_named_columns(data, given)
    else:
        if multivariate and isinstance(axis, str):
            data = named_axes.with_another_axis_last(data, axis)
        # The columns of a multivariate dict are coordinates, so they must have the same rows.
        ragged = axis == -1 and not (multivariate and isinstance(data, Mapping))
        table, number = read_with_axis("data", data, axis, ragged)
        given = given.with_labels_of(data, table.values.shape)
    model = model_of_series(family, table.values.shape)
    return model, observe(table, number, given, multivariate=multivariate)
