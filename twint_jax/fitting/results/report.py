"""Results as text and as tables."""

from __future__ import annotations

import html
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.estimators.base import cluster_counts, residual_df
from twint_jax.fitting.estimators.choice import estimator_of, is_pooled
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import intervals
from twint_jax.fitting.inputs.complaints import first_few
from twint_jax.fitting.results.labelling import element_names
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE, STATUSES
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

Cell = str | float

_ROBUST_ERRORS = {"sandwich": "sandwich", "hac": "HAC"}
_HTML_ROWS = 20  # a longer table shows its ends
_HTML_COLUMNS = 24
_ELEMENTS_IN_TABLE = 1500  # as many as a fit of 50 coordinates has


class Text(str):
    """A string that a prompt or notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # so that a pickle names no private class


class Criteria(NamedTuple):
    aic: np.ndarray
    bic: np.ndarray


class Findings(NamedTuple):
    """What a summary shows."""

    task: Task
    solution: Solution[np.ndarray]
    criteria: Criteria
    is_unidentified: np.ndarray  # for each series and element: it has no error, yet is on no bound
    measures: Mapping[str, np.ndarray]  # of how well each series is fitted, by their titles


def _cell(value: Cell) -> str:
    """A number to five figures, or text with any line breaks and control characters spelt out."""
    if not isinstance(value, str):
        return f"{value:.5g}"
    return value if value.isprintable() else repr(value)[1:-1]


def grid(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> list[str]:
    """Aligned lines: names on the left, and numbers to five figures."""
    cells = [header, *(list(map(_cell, row)) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]


def tally(status: np.ndarray) -> str:
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{count} {STATUSES[code]}" for code, count in zip(codes, counts))


def _test(value: float, stderr: float, df: float) -> list[Cell]:
    """A t statistic and its p-value; or with infinite `df`, a z statistic."""
    if stderr == 0:  # the fit is exact
        return ["", ""]
    ratio = np.asarray(value / stderr)
    return [f"{ratio:.3f}", f"{intervals.pvalues(ratio, np.asarray(df)):.3f}"]


def _names_in_table(task: Task) -> list[str]:
    """The name of every element; or, where they are too many, all but the last parameter's."""
    layout = task.model.layout
    too_many = layout.size > _ELEMENTS_IN_TABLE
    count = layout.place(layout.names[-1]).start if too_many else layout.size
    return list(itertools.islice(element_names(task), count))


def _left_out(task: Task) -> list[str]:
    layout = task.model.layout
    if layout.size <= _ELEMENTS_IN_TABLE:
        return []
    return [f"{layout.names[-1]} is too large to list; see params and stderr"]


def _estimates_table(findings: Findings, level: float) -> tuple[list[str], list[list[Cell]]]:
    """The header and rows for one series."""
    task, solution, _, (is_unidentified,), _ = findings
    ends = intervals.wald(task, solution, level)
    owners = task.model.layout.owners()
    has_tests = any(parameter.is_coefficient for parameter in owners)
    no_test: list[Cell] = ["", ""] if has_tests else []
    has_estimate = solution.status[0] <= LAST_WITH_ESTIMATE
    (free,) = task.free()
    (df,) = estimator_of(task).degrees_of_freedom(task, solution)
    without_error = "withheld" if estimator_of(task).withholds_errors(solution)[0] else "boundary"
    rows: list[list[Cell]] = []
    for k, name in enumerate(_names_in_table(task)):
        value = solution.values[0, k]
        stderr = solution.stderr[0, k]
        if not free[k] or (np.isnan(stderr) and has_estimate):
            is_unknown = is_unidentified[k] or np.isnan(value)
            reason = "unidentified" if is_unknown else without_error
            held = "absent" if has_estimate and np.isnan(value) else "fixed"
            held = "shared" if owners[k].is_shape and is_pooled(task.estimator) else held
            rows.append([name, value, reason if free[k] else held, *no_test, "", ""])
        else:
            test = _test(value, stderr, df[k]) if owners[k].is_coefficient else no_test
            rows.append([name, value, stderr, *test, ends.low[0, k], ends.high[0, k]])
    letter = "z" if np.isinf(df).all() else "t"
    columns = ["coef", "std err", letter, f"P>|{letter}|"] if has_tests else ["estimate", "std err"]
    return ["", *columns, f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"], rows


def _spread_table(findings: Findings) -> list[str]:
    task, solution, *_, measures = findings
    names = _names_in_table(task)
    values = np.column_stack([solution.values[:, : len(names)], *measures.values()])
    values = values[solution.status <= LAST_WITH_ESTIMATE]
    if not len(values):
        return []
    # Order statistics, since interpolating between infinite values gives NaN.
    shares = (0, 0.25, 0.5, 0.75, 1)
    is_ever_known = ~np.isnan(values).all(axis=0)  # unlike a category that every series lacks
    quantiles = np.full((len(shares), values.shape[1]), np.nan)
    if is_ever_known.any():
        quantiles[:, is_ever_known] = np.nanquantile(
            values[:, is_ever_known], shares, axis=0, method="nearest"
        )
    rows = [[name, *column] for name, column in zip([*names, *measures], quantiles.T)]
    return grid(["", "min", "25%", "median", "75%", "max"], rows)


def _kind_of_errors(task: Task, solution: Solution[np.ndarray]) -> str:
    """For one series."""
    if task.data.clusters is not None:
        count = int(cluster_counts(task)[0])
        return f"clustered errors, {count:,} {'cluster' if count == 1 else 'clusters'}"
    if task.settings.cov_type != "observed":
        return f"{_ROBUST_ERRORS[task.settings.cov_type]} errors"
    estimator = estimator_of(task)
    df = estimator.degrees_of_freedom(task, solution)[0, -1]
    if is_pooled(task.estimator):
        return f"{df:.4g} degrees of freedom, with the prior's"
    if np.isfinite(df) and estimator.is_robust(solution)[0]:
        return f"{residual_df(task, solution)[0]:.10g} residual degrees of freedom"
    if np.isnan(df):
        return "too few rows for errors"
    if np.isfinite(df):
        return f"errors for few rows, on {df:.4g} degrees of freedom"
    return f"{'observed' if solution.root.size else 'expected'}-information errors"


def _heading(findings: Findings) -> list[str]:
    task, solution, criteria, _, measures = findings
    estimator = estimator_of(task)
    is_robust = task.count > 0 and estimator.is_robust(solution).all()
    title = f"{task.model.family} {f'{estimator.name} ' if is_robust else ''}{task.model.title}"
    if task.data.measurement.arguments:
        title += f" (with {', '.join(task.data.measurement.arguments)})"
    if task.settings.is_sampled:
        title += " (with sampling weights)"
    set_aside = sum(map(len, solution.details.get("set_aside", ())))
    screen = estimator.remarks(task, solution)
    if task.count != 1:
        tallied = f"{title} of {task.count} series: {tally(solution.status)}"
        return [tallied, *screen, *_left_out(task)]
    (nobs,) = solution.nobs
    dropped = 0 if task.data.weights is not None else task.length - int(nobs) - set_aside
    note = f" ({dropped} incomplete dropped)" if dropped else ""
    return [
        f"{title}: {STATUSES[solution.status[0]]}, {nobs:.10g} observations{note}",
        f"log-likelihood {solution.loglik[0]:.3f}, AIC {criteria.aic[0]:.3f}, "
        f"BIC {criteria.bic[0]:.3f}, {_kind_of_errors(task, solution)}",
        *(f"{name} {value:.4f}" for name, (value,) in measures.items() if not np.isnan(value)),
        *screen,
        *_left_out(task),
    ]


def summary(findings: Findings, level: float) -> Text:
    intervals.critical_value(level)
    if findings.task.count == 1:
        table = grid(*_estimates_table(findings, level))
    else:
        table = _spread_table(findings)
    return Text("\n".join([*_heading(findings), *table]))


def html_table(captions: Sequence[str], frame: pd.DataFrame, *, shorten: bool) -> str:
    """`frame` under some lines of text. Every label is escaped, so that it stays text."""
    body = frame.to_html(
        escape=True,
        max_rows=_HTML_ROWS if shorten else None,
        max_cols=_HTML_COLUMNS if shorten else None,
        float_format="{:.5g}".format,
        border=0,
    )
    heading = "<br>".join(map(html.escape, captions))
    # These classes stop Jupyter from typesetting a label with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>\n{body}</div>'


def html_of_one(findings: Findings, level: float) -> str:
    import pandas as pd

    header, rows = _estimates_table(findings, level)
    cells = [list(map(_cell, row[1:])) for row in rows]
    frame = pd.DataFrame(cells, [row[0] for row in rows], header[1:])
    return html_table(_heading(findings), frame, shorten=False)


def html_of_batch(findings: Findings, by_series: pd.DataFrame) -> str:
    return html_table(_heading(findings), by_series, shorten=True)


def brief(task: Task, solution: Solution[np.ndarray]) -> str:
    if task.batch:
        parts = [task.model.family, f"{task.count} series", tally(solution.status)]
        return ", ".join(filter(None, parts))
    estimates = zip(element_names(task), solution.values[0])
    shown = first_few(f"{_cell(name)}={value:.4g}" for name, value in estimates)
    return ", ".join([task.model.family, shown, STATUSES[solution.status[0]]])
