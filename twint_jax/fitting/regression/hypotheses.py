"""Tests of a regression's coefficients, under the user's own names and labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference import wald_tests
from twint_jax.fitting.inference.constraints import Names, read_constraints
from twint_jax.fitting.inference.degrees import Degrees
from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.results import labelling, tidy
from twint_jax.fitting.results.labelling import Values
from twint_jax.mle.models.interface.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

    from twint_jax.fitting.regression.formulas.designs import Term


@public
class WaldTest(NamedTuple):
    """A test of linear constraints, for each series. `RegressionResult.wald_test` returns one.

    Attributes:
        statistic: F where the summary has t statistics, and chi-squared where it has z statistics.
        df: The number of constraints, less any that follow from the others.
        pvalue: The chance of a statistic as large, if the constraints hold.

    Examples:
        >>> import twint_jax
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.7, 6.2, 8.3, 9.8, 11.9, 14.2, 60]}
        >>> result = twint_jax.regress("y ~ x", data=data)
        >>> test = result.wald_test("Intercept = 0, x = 2")
        >>> print(test.df, test.pvalue > 0.05)
        2 True
    """

    statistic: Values
    df: int
    pvalue: Values


def _names(task: Task, terms: Sequence[Term]) -> Names:
    """Those of the summary, and each coefficient's own, which wins if the noise has it too."""
    layout = task.model.layout
    places: dict[Hashable, int] = {name: k for k, name in enumerate(labelling.element_names(task))}
    given = task.labels.of_elements(layout["coef"])
    if given is not None and given.is_unique:
        places |= {name: k for k, name in enumerate(given)}
    free = set(np.flatnonzero(task.free().any(axis=0)))
    of_terms = {term.name: [k for k in term.columns if k in free] for term in terms}
    return Names(places, layout.size, layout["coef"].size, of_terms)


def wald_test(
    degrees: Degrees,
    solution: Solution[np.ndarray],
    terms: Sequence[Term],
    constraints: object,
    values: object,
) -> WaldTest:
    task = degrees.task
    read = read_constraints(constraints, values, _names(task, terms))
    df, tests = wald_tests.of_constraints(degrees, solution, read)
    return WaldTest(
        statistic=labelling.labelled(task, tests.statistic.reshape(task.batch), name="statistic"),
        df=df,
        pvalue=labelling.labelled(task, tests.pvalue.reshape(task.batch), name="pvalue"),
    )


def anova(degrees: Degrees, solution: Solution[np.ndarray], terms: Sequence[Term]) -> pd.DataFrame:
    import pandas as pd

    task = degrees.task
    tests = [wald_tests.of_term(degrees, solution, term.columns, term.containing) for term in terms]
    names = pd.Index([term.name for term in terms], name="term")
    index = tidy.by_series_and(labelling.series_index(task) if task.batch else None, names)
    columns = {
        name: np.transpose([getattr(test, name) for test in tests]).ravel()
        for name in wald_tests.Tests._fields
    }
    return pd.DataFrame(columns, index).astype({"df": int})
