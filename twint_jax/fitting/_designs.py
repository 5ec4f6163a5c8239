"""The checks on a regression's designs."""

from typing import Any

import numpy as np

from twint_jax.fitting._fit import WEIGHTS_ARE_COUNTS
from twint_jax.fitting._task import Task


def _check_columns(what: str, design: np.ndarray, free: np.ndarray, names: Any) -> None:
    columns = design[:, free].astype(float)
    if not columns.size:
        return
    size = np.max(np.abs(columns), axis=0)
    triangle = np.linalg.qr(columns / np.where(size > 0, size, 1), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    null = directions[singular <= 1e-14 * singular[0]]
    if len(null):
        involved = np.flatnonzero(free)[np.max(np.abs(null), axis=0) > 1e-6]
        listed = ", ".join(str(k) if names is None else repr(names[k]) for k in involved)
        raise ValueError(
            f"Columns {listed} of {what} are collinear: one is zero, or a combination of the "
            "others, in the complete rows. Drop one, or hold its coefficient with fixed=."
        )


def check_shared_design(task: Task) -> None:
    """Raise for a fault that every response shares; a fault of one series is only its status."""
    series, model = task.series, task.model
    designs = {"coef": ("X", series.design), "dispersion_coef": ("dispersion", series.dispersion)}
    designs = {block: (what, d) for block, (what, d) in designs.items() if d is not None}
    if any(np.prod(d.shape[:-2]) != 1 for _, d in designs.values()):
        return
    rows = np.all(
        [np.isfinite(d.reshape(d.shape[-2:])).all(axis=1) for _, d in designs.values()], axis=0
    )
    weights = np.ones(task.length)
    if task.count == 1:
        weights = weights if series.weights is None else series.weights.ravel()
        rows &= ~np.isnan(series.y.ravel()) & (weights > 0)
    free = np.isnan(series.fixed).reshape(-1, model.size).all(axis=0)
    if weights[rows].sum() <= free.sum() and (task.count == 1 or series.weights is None):
        if rows.sum() > free.sum():
            raise ValueError(
                f"The complete rows' weights sum to {weights[rows].sum():g}, for {free.sum()} "
                f"free parameters. {WEIGHTS_ARE_COUNTS}"
            )
        weighted = "" if series.weights is None else ", as weights count them"
        raise ValueError(
            f"Too few rows: {weights[rows].sum():g} of {task.length} are complete{weighted}, for "
            f"{free.sum()} free parameters. Add rows, drop columns, or hold some with fixed=."
        )
    for block, (what, design) in designs.items():
        if rows.sum() >= design.shape[-1]:
            names = getattr(task.labels, block)
            _check_columns(
                what, design.reshape(design.shape[-2:])[rows], free[model.slices[block]], names
            )
