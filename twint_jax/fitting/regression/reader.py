"""The inputs of a regression, from arrays or formulas."""

from twint_jax.fitting.inputs.observations import observe, read_with_axis
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.regression.designs import (
    ARGUMENT,
    RegressionInputs,
    assemble,
    design_for,
    row_labels,
)
from twint_jax.fitting.regression.scopes import Scope


def read_regression(
    y: object,
    X: object,
    dispersion: object,
    *,
    data: object,
    axis: int | str,
    given: RowArguments,
    scope: Scope,
    max_columns: int,
) -> RegressionInputs:
    """The arguments of `regress`. `scope` has the names that a formula may use."""
    by_formula = isinstance(y, str)
    if by_formula and data is None:
        data = X
        X = None
    if by_formula == (X is not None):
        raise TypeError('Call regress("y ~ x", data=frame), or regress(y, X) with a design X.')
    data, given = given.ungrouping(data)
    y, given = given.ungrouping(y)
    sources = {"design": y if by_formula else X, "dispersion": dispersion}
    texts = {key: source for key, source in sources.items() if isinstance(source, str)}
    tables = {
        key: design_for(y, axis, ARGUMENT[key], source)
        for key, source in sources.items()
        if source is not None and key not in texts
    }
    if texts or (given.column_names() and data is not None):
        from twint_jax.fitting.regression.formulas.reading import (
            read_with_data,  # which loads pandas
        )

        return read_with_data(
            y,
            texts,
            tables,
            data=data,
            axis=axis,
            given=given,
            scope=scope,
            max_columns=max_columns,
        )
    if data is not None:
        raise TypeError("data is for formulas, and none was given; leave it out.")
    other_rows = [row_labels(table) for table in tables.values()]
    responses, number = read_with_axis("y", y, axis)
    given = given.with_labels_of(y, responses.values.shape)
    return assemble(observe(responses, number, given, other_rows=other_rows), tables, {})
