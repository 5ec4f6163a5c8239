"""Labels, tables and text for results. pandas is imported only when one needs it."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from twint_jax.fitting._task import Task, element_labels
from twint_jax.fitting.results import notebook
from twint_jax.mle._parameters import event_shape
from twint_jax.mle._problem import BOUNDARY, STATUSES
from twint_jax.mle._solve import Solution


class Text(str):
    """A string that a prompt or notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def labelled(task: Task, values: np.ndarray, elements: Any = None, name: str | None = None) -> Any:
    """`values`, whose batch axes come first, with whichever names the data had."""
    if values.ndim == 0:
        return values.item() if values.dtype.kind in "Ub" else values[()]
    series = [task.labels.series] if len(task.batch) == 1 else [None] * len(task.batch)
    axes = series + [elements] * (values.ndim - len(task.batch))
    if values.ndim > 2 or axes[0] is None:
        return values
    import pandas as pd

    return (
        pd.Series(values, axes[0], name=name) if values.ndim == 1 else pd.DataFrame(values, *axes)
    )


def _distinct(labels: Any, count: int) -> list[str]:
    """Labels as text, or positions if there are none or some would read the same."""
    names = [] if labels is None else [str(label) for label in labels]
    return names if len(set(names)) == count else [str(k) for k in range(count)]


def element_names(task: Task) -> list[str]:
    model, names = task.model, []
    for name, length in model.blocks.items():
        given = element_labels(model, task.labels, name)
        own = _distinct(given, model.dim if model.multivariate else length)
        if name == "scale_tril":
            names += [f"{name}[{own[i]},{own[j]}]" for i, j in zip(*np.tril_indices(model.dim))]
        elif name == "coef" and given is not None:
            taken = {*model.blocks, "loglik", "aic", "bic", "nobs", "status", "converged"}
            taken |= {f"{other}_stderr" for other in (*own, *model.blocks)}
            plain = own == list(given) and taken.isdisjoint(own)
            names += own if plain else [f"coef[{n}]" for n in own]
        else:
            names += [f"{name}[{n}]" for n in own] if event_shape(model, name) else [name]
    return names


def series_index(task: Task) -> Any:
    import pandas as pd

    if len(task.batch) > 1:
        return pd.MultiIndex.from_product([range(size) for size in task.batch])
    return pd.RangeIndex(task.count) if task.labels.series is None else task.labels.series


def frame(task: Task, columns: dict[str, np.ndarray]) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, index=series_index(task))


def _cell(value: str | float) -> str:
    """A number to five figures, or text with any line breaks and control characters spelt out."""
    if not isinstance(value, str):
        return f"{value:.5g}"
    return value if value.isprintable() else repr(value)[1:-1]


def grid(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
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


def _coefficient_table(
    task: Task, s: Solution, level: float, ends: np.ndarray
) -> tuple[list[str], list[list[Any]]]:
    model, rows = task.model, []
    owners = model.owners
    held = ~np.isnan(task.series.fixed.ravel())
    for k, name in enumerate(element_names(task)):
        value, stderr = s.values[0, k], s.stderr[0, k]
        test: list[Any] = ["", ""] if model.coefficients else []
        if held[k] or (np.isnan(stderr) and s.status[0] <= BOUNDARY):
            rows.append([name, value, "fixed" if held[k] else "boundary", *test, "", ""])
            continue
        if owners[k].endswith("coef"):
            z = value / stderr
            test = [f"{z:.3f}", f"{2 * statistics.NormalDist().cdf(-abs(z)):.3f}"]
        rows.append([name, value, stderr, *test, ends[0][0, k], ends[1][0, k]])
    columns = ["coef", "std err", "z", "P>|z|"] if model.coefficients else ["estimate", "std err"]
    return ["", *columns, f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"], rows


def _spread_table(task: Task, s: Solution) -> list[str]:
    values = s.values[s.status <= BOUNDARY]
    if not len(values):
        return []
    # Order statistics, since interpolating between infinite values gives NaN.
    quantiles = np.quantile(values, (0, 0.25, 0.5, 0.75, 1), axis=0, method="nearest")
    rows = [[name, *column] for name, column in zip(element_names(task), quantiles.T)]
    return grid(["", "min", "25%", "median", "75%", "max"], rows)


def _heading(task: Task, s: Solution, criteria: Sequence[np.ndarray]) -> list[str]:
    title = f"{task.model.family} {'regression' if task.model.coefficients else 'fit'}"
    if task.count != 1:
        return [f"{title} of {task.count} series: {tally(s.status)}"]
    dropped = 0 if task.series.weights is not None else task.length - int(s.nobs[0])
    return [
        f"{title}: {STATUSES[s.status[0]]}, {s.nobs[0]:.10g} observations"
        + (f" ({dropped} incomplete dropped)" if dropped else ""),
        f"log-likelihood {s.loglik[0]:.3f}, AIC {criteria[0][0]:.3f}, BIC {criteria[1][0]:.3f}, "
        f"{'sandwich' if task.model.sandwich else 'observed-information'} errors",
    ]


def summary(
    task: Task, s: Solution, criteria: Sequence[np.ndarray], level: float, ends: np.ndarray
) -> Text:
    single = task.count == 1
    table = grid(*_coefficient_table(task, s, level, ends)) if single else _spread_table(task, s)
    return Text("\n".join([*_heading(task, s, criteria), *table]))


def html(
    task: Task, s: Solution, criteria: Sequence[np.ndarray], ends: np.ndarray, by_series: Any
) -> str:
    import pandas as pd

    heading = _heading(task, s, criteria)
    if task.batch:
        return notebook.table(heading, by_series, shorten=True)
    header, rows = _coefficient_table(task, s, 0.95, ends)
    cells = [list(map(_cell, row[1:])) for row in rows]
    frame = pd.DataFrame(cells, [row[0] for row in rows], header[1:])
    return notebook.table(heading, frame, shorten=False)


def brief(task: Task, s: Solution) -> str:
    if task.batch:
        return ", ".join(filter(None, [task.model.family, f"{task.count} series", tally(s.status)]))
    shown = [f"{_cell(name)}={value:.4g}" for name, value in zip(element_names(task), s.values[0])]
    shown = shown if len(shown) <= 6 else [*shown[:5], "..."]
    return ", ".join([task.model.family, *shown, STATUSES[s.status[0]]])
