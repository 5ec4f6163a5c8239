"""Faults of a design that every response shares. A fault of one series is only its status."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inputs import aliasing
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.regression.designs import ARGUMENT, COEFFICIENTS
from twint_jax.fitting.results.causes import empty_columns, listed
from twint_jax.fitting.results.warnings import WEIGHTS_ARE_COUNTS
from twint_jax.mle.models.interface.rows import incomplete_rows

if TYPE_CHECKING:
    from twint_jax.fitting.regression.formulas.designs import FormulaDesign


def _check_columns(what: str, design: np.ndarray, free: np.ndarray, names: AxisLabels) -> None:
    involved = aliasing.collinear(design, free)
    if involved.size:
        raise ValueError(
            f"Columns {listed(involved, names)} of {what} are collinear: one is zero, or a "
            "combination of the others, in the complete rows. Drop one, or hold its coefficient "
            "with fixed=."
        )


def _check_enough_rows(
    task: Task, weights: np.ndarray, free_count: int, formulas: Mapping[str, FormulaDesign]
) -> None:
    """`weights` are those of the complete rows."""
    if weights.sum() > free_count:
        return
    if task.data.y.size and np.isnan(task.data.y).all():
        raise ValueError("Too few rows: y has no value in any row; see how the data were read.")
    if len(weights) > free_count:
        raise ValueError(
            f"The complete rows' weights sum to {weights.sum():g}, for {free_count} "
            f"free parameters. {WEIGHTS_ARE_COUNTS}"
        )
    weighted = "" if task.data.weights is None else ", as weights count them"
    raise ValueError(
        f"Too few rows: {weights.sum():g} of {task.stored_rows} are complete{weighted}, for "
        f"{free_count} free parameters. Add rows, drop columns, or hold some with fixed=."
        + "".join(formula.about_most_categories() for formula in formulas.values())
    )


def check_shared_design(task: Task, formulas: Mapping[str, FormulaDesign]) -> None:
    data = task.data
    if any(math.prod(design.shape[:-2]) != 1 for design in data.covariates.values()):
        return
    designs = {key: design.reshape(design.shape[-2:]) for key, design in data.covariates.items()}
    complete = np.all([np.isfinite(design).all(axis=1) for design in designs.values()], axis=0)
    weights = np.ones(task.stored_rows)
    is_one_series = task.count == 1 and task.parts is None
    if is_one_series:
        weights = weights if data.weights is None else data.weights.ravel()
        complete &= ~incomplete_rows(data).ravel() & (weights > 0)
        weights = np.sign(weights, dtype=float) if task.settings.is_sampled else weights

    layout = task.model.layout
    for key, design in designs.items():
        names = task.labels.of_elements(layout[COEFFICIENTS[key]])
        if emptiness := empty_columns(ARGUMENT[key], design, names):
            raise ValueError(f"Too few rows. {emptiness}")
    free = np.isnan(task.series.fixed).reshape(-1, layout.size).all(axis=0)
    if is_one_series or data.weights is None:
        _check_enough_rows(task, weights[complete], task.model.fewest_rows(free) - 1, formulas)
    for key, design in designs.items():
        parameter = layout[COEFFICIENTS[key]]
        if np.count_nonzero(complete) >= parameter.size:
            own_free = free[layout.place(parameter.name)]
            names = task.labels.of_elements(parameter)
            _check_columns(ARGUMENT[key], design[complete], own_free, names)
