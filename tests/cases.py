"""Parameters for the suites that run over every family."""

import re

import numpy as np
import pytest

from twint_jax import stats

# One ordinary member of each family, with four finite moments.
UNIVARIATE = {
    "twint": (5.5,),
    "two_piece": (6.0, 1.6),
    "jones_faddy": (3.0, 4.5),
    "azzalini": (5.5, -0.7),
    "generalized": (2.6, 2.5),
}
MULTIVARIATE = {"multivariate": (5.0,), "multivariate_generalized": (1.5, 4.0)}

# Members across the stated range, one a row.
SPREAD = {
    "twint": [(0.5,), (2.5,), (9.0,), (300.0,), (np.inf,)],
    "two_piece": [(0.5, 2.0), (2.5, 0.1), (9.0, 10.0), (300.0, 1.0), (np.inf, 0.6)],
    "jones_faddy": [(0.25, 0.25), (1.2, 30.0), (600.0, 2.6), (7.0, 7.0), (900.0, 600.0)],
    "azzalini": [(0.5, 1.0), (2.5, -1.0), (9.0, 0.4), (3e3, 0.9), (np.inf, 0.5)],
    "generalized": [(2.0, 0.25), (0.5, 30.0), (8.0, 0.7), (1.0, 1e6), (3.0, np.inf)],
}

SLOW_TO_COMPILE = ("jones_faddy", "azzalini", "multivariate_generalized")
DTYPES = [np.float64, np.float32]
LOC = np.array([1.0, -2.0, 0.5])
TRIL = np.array([[1.5, 0.0, 0.0], [0.6, 0.8, 0.0], [-0.3, 0.4, 2.0]])


def each(names, slow=()):
    """Parametrise over families. The twin-t's cases are core, and never among the `slow` ones."""

    def marks(name):
        return pytest.mark.core if name == "twint" else pytest.mark.slow if name in slow else ()

    return pytest.mark.parametrize("family", [pytest.param(n, marks=marks(n)) for n in names])


def module(family):
    return getattr(stats, family)


def columns(family, dtype=np.float64):
    """Each shape of `SPREAD` as a vector."""
    return list(np.array(SPREAD[family], dtype).T)


def assert_stays_on_the_device(module_text):
    """A module lowered for CUDA calls nothing outside XLA but CUDA's own solvers."""
    targets = set(re.findall(r"custom_call @([\w.]+)", module_text))
    assert "stablehlo.while" in module_text
    assert all(re.match(r"cu(solver|blas|_threefry)|m?hlo\.|Sharding", name) for name in targets), (
        targets
    )
