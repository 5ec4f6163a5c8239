"""`compare`: several families fitted to the same data, as in the paper's sensitivity analysis."""

import dataclasses
from collections.abc import Sequence

import jax
from numpy.typing import DTypeLike

from twint_jax.fitting.estimators.choice import estimator_of
from twint_jax.fitting.execution import solving
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.inference.intervals import critical_value
from twint_jax.fitting.inputs.complaints import warn
from twint_jax.fitting.inputs.row_wise import RowArguments, Truncation
from twint_jax.fitting.inputs.tables import Tabular
from twint_jax.fitting.plain.comparison import Comparison, heavier_tail
from twint_jax.fitting.plain.reader import read_series
from twint_jax.fitting.plain.result import FitResult
from twint_jax.fitting.plain.warnings import causes_of, rows_lost
from twint_jax.fitting.results.estimates import Estimates
from twint_jax.fitting.results.warnings import failures, transposition_hint
from twint_jax.mle._arguments import is_multivariate


def _check_families(families: Sequence[str]) -> None:
    if isinstance(families, str) or not len(families) or len(set(families)) < len(families):
        raise ValueError(
            f'families must list distinct names, as ["t", "twint"] does, not {families!r}.'
        )
    if len({is_multivariate(family) for family in families}) > 1:
        raise ValueError(
            "families mixes univariate and multivariate ones; compare one kind at a time."
        )


def compare(
    data: Tabular,
    families: Sequence[str] = ("normal", "t", "twint", "two_piece"),
    axis: int | str = -1,
    weights: str | Tabular | None = None,
    *,
    weight_type: str | None = None,
    sigma: str | Tabular | None = None,
    censored: str | Tabular | None = None,
    resolution: str | Tabular | None = None,
    truncation: Truncation | None = None,
    by: str | Tabular | None = None,
    window: int | None = None,
    step: int = 1,
    level: float = 0.95,
    method: str = "profile",
    dtype: DTypeLike | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Comparison:
    """Fit each family to one series or a panel, and weigh them against each other.

    Args:
        data: As in `fit`.
        families: Their names, which must all be univariate or all multivariate.
        axis: As in `fit`.
        weights: As in `fit`.
        weight_type: As in `fit`.
        sigma: As in `fit`.
        censored: As in `fit`.
        resolution: As in `fit`.
        truncation: As in `fit`.
        by: As in `fit`.
        window: As in `fit`.
        step: As in `fit`.
        level: The coverage of the interval for each tail parameter.
        method: That interval's method, as in `FitResult.confint`.
        dtype: As in `fit`.
        devices: As in `fit`.

    Returns:
        A `Comparison`, with each family's fit and its Akaike weight.

    Examples:
        >>> import twint_jax
        >>> twint_jax.compare([1.0, 2.0, 4.0, 3.0, 2.5, 40.0], ["normal", "twint"]).best
        'twint'
    """
    given_data = (
        [*data.values()]
        if isinstance(data, dict)
        else data
        if isinstance(data, list | tuple)
        else [data]
    )
    if given_data and isinstance(given_data[0], Estimates):
        raise TypeError(
            'compare fits the families itself, and takes no results; write compare(data, ["t", '
            '"twint"]). To weigh results that you have, see their aic.'
        )
    _check_families(families)
    critical_value(level)
    given = RowArguments(
        weights=weights,
        sigma=sigma,
        censored=censored,
        resolution=resolution,
        by=by,
        window=window,
        step=step,
    ).with_truncation(truncation)
    first_model, seen = read_series(next(iter(families)), data, axis, given)
    options = Options(weight_type=weight_type, dtype=dtype, devices=devices)
    models = [dataclasses.replace(first_model, family=family) for family in families]
    tasks = [build_task(model, seen, options) for model in models]
    solving.prepare(tasks)
    fits = {task.model.family: FitResult(task, estimator_of(task).fit(task)) for task in tasks}
    tails = {family: heavier_tail(fit, level, method) for family, fit in fits.items()}
    complaints = [failures(fit._task, fit._solution, causes_of(fit._task)) for fit in fits.values()]
    warn(*complaints, seen.complaint, rows_lost(tasks[0]), transposition_hint(tasks[0], axis))
    return Comparison(fits, level, tails)
