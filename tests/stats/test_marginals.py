"""One coordinate of a multivariate family, against mpmath, draws and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests.cases import MULTIVARIATE, module
from tests.conftest import ROOT
from tests.strict import assert_allclose
from twint_jax.stats import multivariate, twint

TABLE = pd.read_csv(ROOT / "tests" / "reference" / "marginals.csv")
TABLE["family"] = np.where(TABLE.beta.isna(), "multivariate", "multivariate_generalized")
CASES = [
    pytest.param(family, dim, rows, id=f"{family}-{dim}", marks=marks)
    for (family, dim), rows in TABLE.groupby(["family", "dim"])
    for marks in [pytest.mark.core if (family, dim) == ("multivariate", 2) else pytest.mark.slow]
]


@pytest.mark.parametrize(("family", "dim", "rows"), CASES)
@pytest.mark.optimised
def test_against_mpmath(family, dim, rows):
    functions = module(family)
    shapes = [rows.gamma] if family == "multivariate" else [rows.beta, rows.gamma]
    p = np.exp(rows.logsf)

    def check(name, argument, wanted):
        got = getattr(functions, f"marginal_{name}")(argument, *shapes, dim)
        assert_allclose(got, wanted, rtol=1e-9)

    check("logpdf", rows.x, rows.logpdf)
    check("sf", rows.x, p)
    check("sf", -rows.x, 1 - p)
    check("expected_shortfall", p, -rows.tail_mean)
    # Near the centre, the rounding of p is a large share of a small quantile.
    quantile = functions.marginal_ppf(p, *shapes, dim)
    assert_allclose(quantile, -rows.x, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 300])
def test_quantiles_invert_tails_across_the_whole_range(dim):
    rng = np.random.default_rng(dim)
    beta, index, depth = np.exp(
        rng.uniform(*np.log([[0.3, 0.3, 1e-6], [100, 1e4, 100]]), (200, 3))
    ).T
    gamma = np.where(rng.random(200) < 0.3, np.inf, index / beta)
    functions, p = module("multivariate_generalized"), np.exp(-depth) / 2
    x = functions.marginal_ppf(p, beta, gamma, dim)
    assert_allclose(functions.marginal_cdf(x, beta, gamma, dim), p, rtol=1e-9)


def test_edges_and_limits():
    x = np.array([-np.inf, -30.0, 0.0, 1.5, np.inf, np.nan])
    assert_allclose(
        multivariate.marginal_cdf(x, np.inf, 7), stats.norm.cdf(x), 1e-11, equal_nan=True
    )
    assert np.isnan(multivariate.marginal_cdf(x, -1.0, 7)).all()
    assert_allclose(multivariate.marginal_logpdf(x, 3.0, 1), twint.logpdf(x, 3.0), equal_nan=True)
    with pytest.raises(ValueError, match="dim must be at least 1"):
        multivariate.marginal_cdf(0.0, 3.0, 0)


def test_a_marginal_is_not_a_twin_t():
    x = np.sinh(np.linspace(-16, 16, 801))
    density = np.exp(multivariate.marginal_logpdf(x, 4.0, 2))
    variance = integrate.trapezoid(x * x * density * np.hypot(1, x), np.arcsinh(x))
    assert variance == pytest.approx(16 / 15, rel=1e-9)
    assert twint.var(4.0) == pytest.approx(3 * np.pi / 8)


@pytest.mark.slow
@pytest.mark.parametrize("family", MULTIVARIATE)
def test_against_draws(family):
    shapes, functions = MULTIVARIATE[family], module(family)
    draws = functions.sample(jax.random.key(0), *shapes, np.zeros(6), np.eye(6), shape=(200_000,))
    x = np.asarray(draws[:, 0])
    p = np.array([0.001, 0.02, 0.3, 0.5, 0.9])
    quantiles = np.asarray(functions.marginal_ppf(p, *shapes, 6))
    shortfalls = functions.marginal_expected_shortfall(p, *shapes, 6)
    for level, quantile, shortfall in zip(p, quantiles, shortfalls):
        below = x[x <= quantile]
        assert stats.binomtest(len(below), len(x), level).pvalue > 1e-3
        assert abs(below.mean() - shortfall) < 4 * stats.sem(below)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("multivariate", "ppf"),
        ("multivariate", "expected_shortfall"),
        ("multivariate_generalized", "logpdf"),
        ("multivariate_generalized", "cdf"),
    ],
)
def test_derivatives_match_differences(family, name):
    function = getattr(module(family), f"marginal_{name}")
    first = [1e-3, 0.3, 0.5, 0.8] if name in ("ppf", "expected_shortfall") else [-9, -0.4, 0, 2]
    point = np.array(np.broadcast_arrays(first, *MULTIVARIATE[family]), float)
    slopes = jax.grad(lambda point: function(*point, 5).sum())(point)
    for k, slope in enumerate(slopes):
        step = 1e-5 * np.where(point == 0, 1, point) * (np.arange(len(point)) == k)[:, None]
        difference = function(*(point + step), 5) - function(*(point - step), 5)
        assert_allclose(slope, difference / (2 * step[k]), rtol=1e-6, atol=1e-8)
