"""The one variable that a design or a formula depends on, if there is only one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.fitting.execution import blocks
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.regression.inverse.prediction import Predictor
from twint_jax.fitting.regression.inverse.search import INNER_POINTS
from twint_jax.mle.models.interface.rows import row_weights

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign

_LEVELS = np.linspace(0, 1, INNER_POINTS)


def _not_one(cause: str) -> ValueError:
    return ValueError(
        f"inverse_predict needs a line that depends on one number in each row, and {cause}; fit "
        "that one alone, with a series for each value of any other."
    )


def _quantiles(x: np.ndarray) -> np.ndarray:
    """Of each line of x, whose NaN are skipped. They follow doses that span several decades."""
    ordered = np.sort(x, axis=1)
    places = _LEVELS * np.maximum(np.count_nonzero(~np.isnan(x), axis=1) - 1, 0)[:, None]
    below, above = (
        np.take_along_axis(ordered, end(places).astype(int), 1) for end in (np.floor, np.ceil)
    )
    return below + (places % 1) * (above - below)


def of_design(task: Task) -> Predictor:
    """A curve's one predictor; or the one column of a design that is not constant."""
    design = task.data.covariates["design"]
    axes = tuple(range(design.ndim - 1))
    lowest, highest = np.fmin.reduce(design, axes), np.fmax.reduce(design, axes)
    varying = np.flatnonzero((highest > lowest) | task.model.holds_function)
    if len(varying) != 1 or len(task.data.covariates) > 1:
        raise _not_one("this one has several columns that vary" if len(varying) else "none varies")

    def of_block(positions: np.ndarray) -> np.ndarray:
        data = task.take(positions).data
        return _quantiles(
            np.where(row_weights(data) > 0, data.covariates["design"][..., varying[0]], np.nan)
        )

    def designs_at(x: np.ndarray) -> dict[str, np.ndarray]:
        return {"design": np.where(np.arange(len(lowest)) == varying[0], x[..., None], lowest)}

    inner = blocks.gathered(task, INNER_POINTS, of_block).reshape(task.count, INNER_POINTS)
    return Predictor(inner, designs_at)


def of_formulas(task: Task, formulas: Mapping[str, FormulaDesign]) -> Predictor:
    """The one column that they use. Its range is that of the whole table."""
    names = list(
        dict.fromkeys(name for each in formulas.values() for name in each.training.columns)
    )
    if len(names) != 1 or formulas.keys() != task.data.covariates.keys():
        raise _not_one(f"this one uses the columns {names}")
    line = formulas["design"]
    column = line.training.columns[names[0]]
    if line.terms_of_categories or column.dtype.kind not in "iuf" or line.reads_other_rows():
        raise _not_one(f"this one takes {names[0]!r} for categories or dates, or reads other rows")
    inner = _quantiles(column[line.training.rows].to_numpy(float, na_value=np.nan)[None])

    def designs_at(x: np.ndarray) -> dict[str, np.ndarray]:
        def at(values: np.ndarray) -> dict[str, np.ndarray]:
            new = {names[0]: values.ravel()}
            tables = {key: each.at_new_rows("x", new).values for key, each in formulas.items()}
            return {key: table.reshape(*x.shape, table.shape[-1]) for key, table in tables.items()}

        try:
            return at(x)
        except ValueError:  # a spline has no value beyond its ends
            return at(np.where((x >= inner[0, 0]) & (x <= inner[0, -1]), x, np.nan))

    return Predictor(np.broadcast_to(inner, (task.count, INNER_POINTS)), designs_at)
