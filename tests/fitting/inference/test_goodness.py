"""The Anderson-Darling test, and its simulated p-values."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.fitting.plain.test_measured import standard_draws
from twint_jax import fit, regress


def test_against_scipy(rng):
    y = rng.standard_t(12, 200)
    ours = fit(y, "normal").goodness_of_fit(draws=255)
    known = {"loc": y.mean(), "scale": y.std()}
    exact = stats.goodness_of_fit(stats.norm, y, known_params=known, n_mc_samples=1)
    assert ours.statistic == pytest.approx(exact.statistic)
    assert ours.pvalue == pytest.approx(stats.goodness_of_fit(stats.norm, y, rng=0).pvalue, abs=0.1)


@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
def test_a_wrong_family_is_rejected_and_a_series_stands_alone(rng):
    frame = pd.DataFrame(
        {"skewed": rng.exponential(size=200), "wild": rng.normal(size=200), "flat": 1.0}
    )
    frame.loc[0, "wild"] = 1e9
    frame.loc[:20, "skewed"] = np.nan
    statistic, pvalue = fit(frame, "normal").goodness_of_fit()
    assert list(pvalue[:2]) == [1 / 200] * 2 and np.isnan(pvalue["flat"])
    assert np.isfinite(statistic["wild"])

    y = rng.normal(size=100)
    doubled = fit([rng.normal(size=100), y], "normal", weights=2).goodness_of_fit()
    alone = fit(np.repeat(y, 2), "normal").goodness_of_fit()
    assert [own[1] for own in doubled] == pytest.approx(list(alone))
    with pytest.raises(ValueError, match="whole numbers"):
        fit(y, "normal", weights=0.5).goodness_of_fit()


def assert_uniform(pvalues):
    assert stats.binomtest(np.sum(pvalues <= 0.05), len(pvalues), 0.05).pvalue > 0.005
    assert abs(np.mean(pvalues) - 0.525) < 3 * np.sqrt(1 / 12 / len(pvalues))


@pytest.mark.slow
@pytest.mark.optimised
def test_about_one_true_model_in_twenty_is_rejected_in_flat_memory():
    result = fit(standard_draws("twint", (600, 250)))
    result[0].goodness_of_fit(draws=19)
    tracemalloc.start()
    pvalues = result.goodness_of_fit(draws=19).pvalue
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_uniform(pvalues)
    assert peak < 600 * 19 * 250 * 8 / 4


@pytest.mark.slow
@pytest.mark.optimised
def test_that_holds_for_a_rounded_and_truncated_regression_with_known_errors(rng):
    design = np.column_stack([np.ones(60), rng.uniform(size=60)])
    sigma = rng.uniform(0.5, 1.5, 60)
    line = design @ [0, 1]
    y = stats.truncnorm((-1.25 - line) / sigma, np.inf, line, sigma).rvs((150, 60), rng)
    measured = {"sigma": sigma, "resolution": 0.5, "truncation": (-1.25, None)}
    result = regress(np.round(2 * y) / 2, design, family="normal", **measured)
    assert_uniform(result.goodness_of_fit(draws=19).pvalue)
