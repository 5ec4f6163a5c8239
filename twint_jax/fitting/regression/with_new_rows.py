"""How a regression reads new rows: through its formulas, or as it read its designs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import row_wise
from twint_jax.fitting.inputs.frames import as_frame
from twint_jax.fitting.inputs.labels import aligned
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.inputs.tables import Table, read
from twint_jax.fitting.regression import absent_levels, stored_formulas
from twint_jax.fitting.regression.designs import read_new_rows
from twint_jax.fitting.regression.scopes import Scope
from twint_jax.fitting.regression.with_line import WithLine
from twint_jax.fitting.results import picking, row_laws, storage
from twint_jax.fitting.results.row_laws import RowSet
from twint_jax.mle.models.common.solution import Solution

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign


class WithNewRows(WithLine):
    """The part of `RegressionResult` that keeps the formulas, and turns new data into rows."""

    def __init__(
        self, task: Task, solution: Solution[np.ndarray], formulas: Mapping[str, FormulaDesign]
    ):
        super().__init__(task, solution)
        # By covariate. After a pickle, each stays in its stored form until it is needed.
        self._formulas: dict[str, FormulaDesign | stored_formulas.StoredFormula] = dict(formulas)

    def __getstate__(self) -> storage.State:
        formulas = {
            key: formula if isinstance(formula, dict) else stored_formulas.store(formula)
            for key, formula in self._formulas.items()
        }
        return super().__getstate__() | {"formulas": formulas}

    def __setstate__(self, state: storage.State) -> None:
        super().__setstate__(state)
        self._formulas = {
            key: stored_formulas.from_format_1(*stored) if state["format"] == 1 else stored
            for key, stored in state["formulas"].items()
        }

    def _of(self, picked: picking.Picked) -> Self:
        member = super()._of(picked)
        member._formulas = self._formulas
        return member

    def _formula(self, key: str, scope: Scope) -> FormulaDesign | None:
        formula = self._formulas.get(key)
        if isinstance(formula, dict):
            formula = stored_formulas.restore(formula, scope)
            self._formulas[key] = formula
        return formula

    def _new_design(self, key: str, what: str, new: object, scope: Scope) -> Table:
        formula = self._formula(key, scope)
        if formula is not None:
            return formula.at_new_rows(what, new)
        return read_new_rows(what, new, self._task, key)

    def _new_rows(
        self, designs: Mapping[str, np.ndarray], sigma: np.ndarray | None, table: Table
    ) -> RowSet:
        rows = row_laws.new_rows(self._task, designs, sigma, table.shown_index())
        return absent_levels.with_unknown(self._task, self._solution.values, rows)

    def _new_sigma(self, sigma: object, new: object, design: Table) -> np.ndarray | None:
        row_laws.check_new_sigma(self._task, sigma)
        if sigma is None:
            return None
        length = design.values.shape[-2]
        given = RowArguments(sigma=sigma)
        if isinstance(sigma, str) and as_frame("new", new) is not None:
            from twint_jax.fitting.inputs.columns import Columns  # which loads pandas

            given = given.with_columns_of(Columns("new", new))
        table = read("sigma", given.with_labels_of(new, [length]).sigma)
        values = aligned("sigma", table.values, table.labels_on(0), design.index)
        if values.shape not in ((), (length,)):
            raise ValueError(f"sigma has shape {values.shape}; give one value, or one a new row.")
        row_wise.check_values("sigma", values)
        return values

    def _rows(self, new: object, dispersion: object, sigma: object, scope: Scope) -> RowSet:
        """The new rows, or the fitted ones."""
        has_dispersion = "dispersion" in self._task.data.covariates
        if dispersion is not None and (new is None or not has_dispersion):
            raise ValueError("dispersion= goes with new rows of a fit that had one; leave it out.")
        if new is None:
            if sigma is not None:
                raise ValueError("The fitted rows have their own sigma; leave it out.")
            return self._fitted_rows_with_spreads()
        table = self._new_design("design", "new", new, scope)
        designs = {"design": table.values}
        if has_dispersion:
            if dispersion is None and "dispersion" not in self._formulas:
                raise ValueError("The scale depends on a design; pass its new rows as dispersion=.")
            source = new if dispersion is None else dispersion
            of_scale = self._new_design("dispersion", "dispersion", source, scope)
            if of_scale.values.shape[-2] != table.values.shape[-2]:
                raise ValueError("new and dispersion differ in length; give both the same rows.")
            designs["dispersion"] = aligned(
                "dispersion", of_scale.values, of_scale.index, table.index, axis=-2
            )
        sigmas = self._new_sigma(sigma, new, table)
        return self._with_spreads(self._new_rows(designs, sigmas, table))

    def _rows_of_line(self, what: str, new: object, scope: Scope) -> RowSet:
        """`_rows`, where only the line is wanted, and so nothing is asked about the noise."""
        if new is None:
            return self._fitted_rows()
        table = self._new_design("design", what, new, scope)
        return self._new_rows({"design": table.values}, None, table)
