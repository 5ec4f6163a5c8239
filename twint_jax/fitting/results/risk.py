"""Quantiles and shortfalls of a fit: of each series, each coordinate, or a portfolio."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twint_jax.fitting.execution import limits
from twint_jax.fitting.execution.task import Task
from twint_jax.fitting.inference.laws import Law, at_probabilities
from twint_jax.fitting.inputs.labels import AxisLabels
from twint_jax.fitting.inputs.portfolios import Portfolios, read_portfolios
from twint_jax.fitting.inputs.values import probabilities
from twint_jax.fitting.results.labelling import Values, labelled_along
from twint_jax.mle._arguments import is_multivariate
from twint_jax.special._arrays import Formula


class Query(NamedTuple):
    """What a user asked for, read once for any number of fits of the same data."""

    levels: np.ndarray
    portfolios: Portfolios | None  # for a multivariate fit; None means each coordinate
    axes: list[AxisLabels | np.ndarray]  # the labels of the answer's axes after the batch's

    def labelled(self, task: Task, values: np.ndarray) -> Values:
        return labelled_along(task, values, self.axes)


def read_query(task: Task, p: object, portfolio: object) -> Query:
    levels = probabilities(p)
    limits.check_answer(task, levels.size * (task.data.y.shape[-1] if task.model.event_rank else 1))
    by_level: list[AxisLabels | np.ndarray] = [levels] if levels.ndim else []
    if not task.model.event_rank:
        if portfolio is not None:
            raise ValueError(
                'portfolio= needs the columns\' joint law; fit them with family="multivariate".'
            )
        return Query(levels, None, by_level)
    if portfolio is None:
        return Query(levels, None, [task.labels.coordinates, *by_level])
    portfolios = read_portfolios(portfolio, task.labels.coordinates, task.data.y.shape[-1])
    limits.check_answer(task, levels.size * len(np.atleast_2d(portfolios.holdings)))
    by_portfolio = [portfolios.names] if portfolios.holdings.ndim > 1 else []
    return Query(levels, portfolios, [*by_portfolio, *by_level])


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Euclidean lengths along the last axis, found in units where no square overflows."""
    unit = np.max(np.abs(vectors), axis=-1, keepdims=True)
    return unit[..., 0] * np.linalg.norm(vectors / np.where(unit > 0, unit, 1), axis=-1)


def _projected(law: Mapping[str, np.ndarray], portfolios: Portfolios | None) -> Law:
    """w @ x is w @ loc, plus the length of w @ scale_tril times a standard coordinate."""
    shapes = {name: value for name, value in law.items() if name not in ("loc", "scale_tril")}
    loc = law["loc"]
    factor = law["scale_tril"]
    if portfolios is not None:
        loc = loc @ portfolios.holdings.T
        factor = portfolios.holdings @ factor
    if portfolios is None or portfolios.holdings.ndim > 1:
        shapes = {name: value[..., None] for name, value in shapes.items()}
    return shapes | {"loc": np.asarray(loc), "scale": np.asarray(_lengths(factor))}


def answer(function: Formula, family: str, law: Law, query: Query) -> np.ndarray:
    """`function` is `ppf` or `expected_shortfall`, from `stats._univariate`."""
    if not is_multivariate(family):
        return at_probabilities(function, family, law, query.levels)
    dim = law["loc"].shape[-1]
    return at_probabilities(function, family, _projected(law, query.portfolios), query.levels, dim)
