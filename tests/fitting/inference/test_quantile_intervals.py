"""Confidence intervals for fitted quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.fitting.plain.test_measured import SHAPES, standard_draws
from tests.measured_oracle import CDF
from tests.strict import assert_allclose
from twint_jax import fit, regress
from twint_jax.stats import twint


def test_at_the_normal_limit_it_is_that_of_a_normal():
    y = stats.norm.ppf(np.linspace(0.002, 0.998, 1000))
    result = fit(y)
    assert result.status == "gaussian_limit"
    low, high = result.quantile_interval(0.01)
    stderr = y.std() * np.sqrt((1 + stats.norm.ppf(0.01) ** 2 / 2) / 1000)
    assert high - low == pytest.approx(2 * 1.96 * stderr, rel=5e-3)
    assert low < result.quantile(0.01) < high
    assert result.quantile_interval(0) == (-np.inf, -np.inf)


def test_the_bootstrap_agrees_and_both_keep_labels_and_units(rng):
    y = rng.standard_t(4, 1000)
    result = fit(pd.DataFrame({"small": 1e-200 * y, "large": 1e6 + y}))
    low, high = result.quantile_interval([0.01, 0.5])
    assert low.shape == (2, 2) and low.loc["large", 0.01] < high.loc["large", 0.01]
    assert_allclose(1e200 * low.loc["small"], low.loc["large"] - 1e6, atol=1e-4)
    resampled = result.quantile_interval([0.01, 0.5], method="bootstrap", draws=250)
    for own, wald in zip(resampled, (low, high)):
        assert (abs(own - wald) < 0.2 * (high - low)).all(axis=None)
    with pytest.raises(ValueError, match='"wald" or "bootstrap"'):
        result.quantile_interval(0.01, method="profile")


def test_a_regressions_median_has_the_error_of_its_line(rng):
    x = rng.normal(size=200)
    result = regress("y ~ x", data={"x": x, "y": x + rng.standard_t(3, 200)}, estimator="ml")
    low, high = result.quantile_interval(0.5, new={"x": [2.0]})
    stderr = np.sqrt(np.array([1, 2]) @ result.cov[:2, :2] @ [1, 2])
    assert (high - low)[0] == pytest.approx(2 * 1.96 * stderr, rel=0.05)
    assert result.quantile_interval([0.1, 0.9], method="bootstrap", draws=16)[0].shape == (200, 2)


@pytest.mark.slow
@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.optimised
def test_that_of_the_first_percentile_covers(family):
    result = fit(standard_draws(family, (2400, 1000), seed=3), family, estimator="ml")
    low, high = (CDF[family](end, *SHAPES[family]) for end in result.quantile_interval(0.01))
    assert 0.93 <= np.mean((low < 0.01) & (high > 0.01)) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("df", [1.5, 8, np.inf])
@pytest.mark.optimised
def test_it_covers_for_heavy_and_light_tails(df, rng):
    y = np.asarray(twint.ppf(rng.uniform(size=(2400, 1000)), df))
    low, high = fit(y).quantile_interval(0.01)
    truth = float(twint.ppf(0.01, df))
    assert 0.93 <= np.mean((low < truth) & (truth < high)) <= 0.97
