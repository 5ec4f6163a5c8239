"""`TwinTRegressor`, as scikit-learn's own checks and pipelines use it."""

import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from tests.strict import assert_allclose
from twint_jax.sklearn import TwinTRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
def test_it_passes_scikit_learns_checks():
    results = check_estimator(TwinTRegressor(), on_skip=None, on_fail=None)
    failed = {
        each["check_name"]: each["exception"] for each in results if each["status"] == "failed"
    }
    assert failed == {}
    assert any("sample_weight_equivalence" in each["check_name"] for each in results)


def test_after_a_one_hot_encoder_it_ignores_an_outlier(rng):
    X = pd.DataFrame({"site": list("abc") * 20, "shift": list("xy") * 30})
    clean = 3.0 * (X.site == "b") - (X["shift"] == "y") + 0.1 * rng.normal(size=60)
    spoiled = clean.mask(X.index == 7, 500)
    ours = make_pipeline(OneHotEncoder(), TwinTRegressor()).fit(X, spoiled)
    peer = make_pipeline(OneHotEncoder(), LinearRegression()).fit(X, clean)
    assert_allclose(ours.predict(X), peer.predict(X), atol=0.05)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_with_normal_noise_it_is_weighted_least_squares(rng, fit_intercept):
    X, y, weights = rng.normal(size=(30, 2)), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    ours = TwinTRegressor(fit_intercept=fit_intercept, family="normal").fit(X, y, weights)
    peer = LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights)
    assert_allclose([*ours.coef_, ours.intercept_], [*peer.coef_, peer.intercept_])
