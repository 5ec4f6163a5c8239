"""Fits of the multivariate families."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests.cases import LOC, MULTIVARIATE, TRIL, module
from tests.fitting.plain.test_fit import numerical_information
from tests.strict import assert_allclose
from twint_jax import FitWarning, compare, fit


def draws(family, count=250):
    return np.asarray(
        module(family).sample(jax.random.key(2), *MULTIVARIATE[family], LOC, TRIL, shape=(count,))
    )


@pytest.mark.parametrize(
    "family", ["multivariate", pytest.param("multivariate_generalized", marks=pytest.mark.slow)]
)
def test_multivariate_maximum(family):
    y, lower = draws(family), np.tril_indices(3)
    result = fit(y, family)

    def loglik(flat):
        tril = np.zeros((3, 3))
        tril[lower] = flat[-6:]
        return float(module(family).logpdf(y, *flat[:-9], flat[-9:-6], tril).sum())

    at = result.to_frame().iloc[0, : len(result.param_names)].to_numpy(float)
    assert result.status == "converged" and loglik(at) == pytest.approx(result.loglik, abs=1e-7)
    assert -optimize.minimize(lambda flat: -loglik(flat), at).fun < result.loglik + 1e-6
    assert_allclose(
        result.cov, np.linalg.inv(numerical_information(loglik, at)), rtol=0.02, atol=1e-4
    )
    assert result.distribution.log_prob(y).sum() == pytest.approx(result.loglik)


def test_multivariate_frames_missing_rows_and_units():
    y = draws("multivariate")
    frame = pd.DataFrame(y * [1e-100, 1, 1e100] + [0, 1e6, 0], columns=list("uvw"))
    frame.iloc[:5, 1] = np.nan
    result, clean = fit(frame, "multivariate"), fit(y[5:], "multivariate")
    assert result.nobs == 245 and result.loglik == pytest.approx(clean.loglik, abs=1e-6)
    assert result.params["scale_tril"].loc["w", "u"] == pytest.approx(
        1e100 * clean.params["scale_tril"][2, 0], rel=1e-5
    )
    low, high = result.confint(method="profile")["df"]
    assert low < clean.params["df"] < high and "scale_tril[w,u]" in result.summary()


def test_rank_deficient_data_is_degenerate_and_an_outlier_is_not():
    y = draws("multivariate")
    flat, wild = y @ [[1, 0, 2], [0, 1, -1], [0, 0, 0]], np.vstack([y[1:], [1e40, -1e40, 3]])
    with pytest.warns(FitWarning, match="2 degenerate"):
        result = fit(np.stack([flat, y * [1, 0, 1], wild]), "multivariate")
    assert_allclose(result.params["loc"][2], fit(y, "multivariate").params["loc"], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{"loc": LOC}, {"scale_tril": TRIL}, {"df": np.inf}])
def test_multivariate_fixed(fixed):
    y = draws("multivariate")
    result = fit(y, "multivariate", fixed=fixed, start={"df": 3.0, "loc": LOC + 1})
    assert module("multivariate").logpdf(y, **result.params).sum() == pytest.approx(result.loglik)
    slopes = jax.grad(lambda p: module("multivariate").logpdf(y, **p).sum())(result.params)
    assert all(
        np.abs(np.tril(np.atleast_2d(s)) if n == "scale_tril" else s).max() < 1e-3
        for n, s in slopes.items()
        if n not in fixed
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", MULTIVARIATE)
def test_fifty_dimensions(family):
    shapes = MULTIVARIATE[family]
    y = module(family).sample(jax.random.key(0), *shapes, np.zeros(50), np.eye(50), shape=(1000,))
    result = fit(y, family)
    assert result.converged
    assert result.loglik > module(family).logpdf(y, *shapes, np.zeros(50), np.eye(50)).sum()
    assert np.max(np.abs(result.params["loc"] / result.stderr["loc"])) < 4.5


def test_too_many_dimensions_are_refused_at_once():
    with pytest.raises(ValueError, match=r"2000 coordinates.*1000.*transpose"):
        fit(np.zeros((3, 2000)), "multivariate")


def test_losing_most_rows_names_the_worst_columns():
    frame = pd.DataFrame(draws("multivariate"), columns=["old", "new", "newer"])
    frame.iloc[:100, 1] = frame.iloc[:125, 2] = np.nan
    with warnings.catch_warnings(action="error"):
        fit(frame, "multivariate")
        fit([frame.to_numpy()[125:150], frame.to_numpy()[125:]], "multivariate")
    frame.iloc[125, 2] = np.nan
    with pytest.warns(FitWarning, match=r"126 of the 250 rows.* newer \(126\), new \(100\);"):
        assert fit(frame, "multivariate").nobs == 124


def test_portfolio_risk():
    frame = pd.DataFrame(draws("multivariate"), columns=list("uvw"))
    result = fit(frame, "multivariate")
    holdings = pd.Series({"w": -0.5, "u": 2.0, "v": 0.0})
    outcomes = result.distribution.sample(jax.random.key(0), (400_000,)) @ np.array([2, 0, -0.5])
    quantile = result.quantile(0.05, portfolio=holdings)
    below = np.asarray(outcomes[outcomes <= quantile])
    assert stats.binomtest(len(below), len(outcomes), 0.05).pvalue > 1e-3
    shortfall = result.expected_shortfall(0.05, portfolio=holdings)
    assert abs(below.mean() - shortfall) < 4 * stats.sem(below)

    for same in ([2, 0, -0.5], {"w": -0.5, "u": 2}, holdings[["u", "w"]]):
        assert result.quantile(0.05, portfolio=same) == pytest.approx(quantile)
    each = result.quantile([0.01, 0.05])
    alone = pd.DataFrame(np.eye(3), list("uvw"), list("uvw"))[["w", "u", "v"]]
    pd.testing.assert_frame_equal(result.quantile([0.01, 0.05], portfolio=alone), each)
    assert each.loc["v", 0.05] == pytest.approx(result.quantile(0.05)["v"])
    assert result.quantile(0.0, portfolio=np.zeros(3)) == 0

    batch = fit(np.stack([frame, 1e200 * frame]), "multivariate")
    assert_allclose(batch.quantile([0.01, 0.05]), [each, 1e200 * each], rtol=1e-6)
    wanted = [quantile, 1e200 * quantile]
    assert_allclose(batch.quantile(0.05, portfolio=[2, 0, -0.5]), wanted, rtol=1e-6)
    comparison = compare(frame, ["multivariate"], method="wald")
    assert comparison.expected_shortfall(0.05, portfolio=holdings) == pytest.approx(shortfall)


@pytest.mark.parametrize(
    ("portfolio", "message"),
    [
        ([1, 2], "each of the 3"),
        ({"u": 1, "z": 1}, r"names \['z'\]"),
        (pd.Series([1, 2, 3], list("uuv")), "repeat"),
        ([1, np.nan, 0], "finite"),
    ],
)
def test_a_bad_portfolio(portfolio, message):
    frame = pd.DataFrame(draws("multivariate"), columns=list("uvw"))
    with pytest.raises(ValueError, match=message):
        fit(frame, "multivariate").quantile(0.01, portfolio=portfolio)
    with pytest.raises(ValueError, match="joint law"):
        fit(frame).quantile(0.01, portfolio=portfolio)
