"""A large batch for each entry point, as a GPU would be given, and a check of its answers.

Each is a function of the number of series, and a smaller batch is the start of a larger one. It
returns the call, which takes further options.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import twint_jax


def plain(count):
    y = np.random.default_rng(0).standard_t(4, (count, 1000))
    return functools.partial(twint_jax.fit, y)


def robust_regression(count):
    x = np.random.default_rng(0).normal(size=(count, 100, 4))
    y = x.sum(axis=-1) + np.random.default_rng(1).standard_t(4, (count, 100))
    return functools.partial(twint_jax.regress, y, x)


def short_regressions(count, **options):
    """Two groups of six, in which a tenth of the noise is ten times as wide."""
    design = np.column_stack([np.ones(12), np.arange(12) >= 6])
    is_spoiled = np.random.default_rng(0).random((count, 12)) < 0.1
    y = np.random.default_rng(1).normal(size=(count, 12)) * np.where(is_spoiled, 10, 1)
    return functools.partial(twint_jax.regress, y, design, **options)


def garch(count):
    shocks = np.random.default_rng(0).standard_t(6, (count, 2000)).T * np.sqrt(2 / 3)
    returns, variance = np.empty_like(shocks), np.ones(count)
    for day, shock in enumerate(shocks):
        returns[day] = np.sqrt(variance) * shock
        variance = 0.05 + 0.1 * returns[day] ** 2 + 0.85 * variance
    return functools.partial(twint_jax.garch, returns.T)


def peak(x, height, centre, width, floor):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def curves(count):
    x = np.linspace(-5, 5, 100)
    y = 3 * np.exp(-0.5 * x**2) + 1 + 0.2 * np.random.default_rng(0).standard_t(3, (count, 100))
    return functools.partial(twint_jax.curve_fit, peak, x, y, [2.0, 0.3, 1.3, 0.5])


def _covariance(length, reach, noise):
    gaps = np.arange(length)[:, None] - np.arange(length)
    return jnp.exp(-0.5 * (gaps / reach) ** 2) + noise**2 * np.eye(length)


def process_density(params, y):
    """The terms of a Gaussian process, whose matrices are far larger than its data."""
    factor = jnp.linalg.cholesky(_covariance(len(y), params["reach"], params["noise"]))
    innovations = solve_triangular(factor, y, lower=True)
    return -0.5 * innovations**2 - jnp.log(jnp.diagonal(factor))


def processes(count, length=200):
    factor = np.linalg.cholesky(np.asarray(_covariance(length, 3.0, 0.5), float))
    y = np.random.default_rng(0).normal(size=(count, length)) @ factor.T
    start, bounds = {"reach": 2.0, "noise": 1.0}, {"reach": (0, None), "noise": (0, None)}
    return functools.partial(twint_jax.maximize, process_density, y, start, bounds)


class Workload(NamedTuple):
    title: str
    make: Callable
    count: int
    aim: float | None = None  # seconds on a GPU
    has_lbfgs: bool = False
    cpu_share: int = 10  # a CPU fits one series in so many, and its time is scaled up


WORKLOADS = {
    "fit": Workload("`fit`, 100,000 x 1,000", plain, 100_000, aim=0.5, has_lbfgs=True),
    "regress": Workload("`regress`, 10,000 x 100, 4 columns", robust_regression, 10_000),
    "short": Workload("`regress`, 1,000,000 x 12, one design", short_regressions, 10**6, aim=1.0),
    "pooled": Workload(
        "`regress` with `pool=True`, 20,000 x 12",
        functools.partial(short_regressions, pool=True),
        20_000,
        cpu_share=1,  # since a part of the batch would learn another prior
    ),
    "garch": Workload("`garch`, 5,000 x 2,000", garch, 5000),
    "curve_fit": Workload("`curve_fit`, 10,000 peaks of 100 points", curves, 10_000),
    "maximize": Workload("`maximize`, 1,000 Gaussian processes of 200 points", processes, 1000),
}


def worst_gap(result, reference):
    """Between two results' estimates for the series that both have, in standard errors.

    It is infinite if only one has an estimate, or if one with no error differs at all.
    """
    trees = (result.params, reference.params, reference.stderr)
    worst = 0.0
    for found, expected, stderr in zip(*map(jax.tree.leaves, trees), strict=True):
        found, expected = np.asarray(found)[: len(expected)], np.asarray(expected)
        is_same = np.isclose(found, expected, rtol=1e-9, atol=0, equal_nan=True)
        with np.errstate(all="ignore"):
            gaps = np.where(is_same, 0, np.abs(found - expected) / np.asarray(stderr))
        worst = max(worst, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())
    return worst
