"""The default of `fit` on few rows, and of any model that the robust estimator does not take."""

import numpy as np
import other_models
import pandas as pd
import pytest
from scipy import stats
from trials import NOISES, covered, noise

from tests.strict import assert_allclose
from twint_jax import FitWarning, compare, fit, regress
from twint_jax.stats import azzalini

EIGHT = [1.02, 0.99, 1.0, 1.6, 0.4, 1.01, 1.3, 0.7]


def test_eight_points_get_the_t_interval_and_one_bad_one_is_discounted():
    result = fit(EIGHT)
    assert (result.estimator, result.status) == ("robust", "gaussian_limit")
    expected = stats.ttest_1samp(EIGHT, 0).confidence_interval()
    assert_allclose(result.confint()["loc"], expected, rtol=1e-9)
    assert "7 residual degrees of freedom" in result.summary()
    assert fit(EIGHT, estimator="ml").stderr["loc"] == pytest.approx(0.009, abs=5e-4)
    assert compare(EIGHT, ["normal", "twint"]).fits["twint"].estimator == "ml"
    assert fit([*EIGHT, 100]).params["loc"] == pytest.approx(1.0, abs=0.02)


def test_it_is_the_regression_on_a_constant(rng):
    y = rng.standard_t(2, 25)
    plain = fit(y)
    line = regress(y, np.ones((25, 1)))
    assert plain.status == line.status != "gaussian_limit"
    assert_allclose(plain.confint()["loc"], np.ravel(line.confint()["coef"]), rtol=1e-6)


def test_each_series_of_a_batch_gets_the_estimator_that_it_would_alone(rng):
    series = {name: rng.standard_t(2, rows) for name, rows in [("a", 39), ("b", 40), ("c", 5)]}
    frame = pd.DataFrame({name: pd.Series(y) for name, y in series.items()})
    result = fit(frame)
    assert result.estimator.to_dict() == {"a": "robust", "b": "ml", "c": "robust"}
    for name, y in series.items():
        chosen = fit(y, estimator=result[name].estimator)
        assert (
            str(result[name].summary()).splitlines()[1:] == str(chosen.summary()).splitlines()[1:]
        )
    assert fit(series["c"], weights=np.full(5, 8)).estimator == "ml"
    assert fit(frame, estimator="robust").estimator == "robust"


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("rows", [5, 8, 20, 39])
def test_the_location_covers(rows, rng):
    y = np.stack([noise(kind, rng, (900, rows)) for kind in NOISES])
    coverages = covered(fit(y, axis=2).confint()["loc"], 0).mean(axis=1)
    assert coverages.min() >= 92 and coverages.max() <= 98, coverages


def test_another_model_keeps_the_estimates_of_maximum_likelihood_with_wider_errors(rng):
    y = rng.normal(size=12)
    options = {"family": "normal", "censored": (y > 0.5).astype(int)}
    default, chosen = (fit(np.minimum(y, 0.5), estimator=name, **options) for name in (None, "ml"))
    assert default.estimator == "ml" and default.params == chosen.params
    reach = stats.t.ppf(0.975, 10) * chosen.stderr["loc"] * np.sqrt(12 / 10)
    assert default.confint()["loc"][1] == pytest.approx(chosen.params["loc"] + reach)


def test_a_crowded_model_has_its_errors_withheld_and_the_advice_gives_them(rng):
    design = np.column_stack([np.ones(14), np.linspace(-1, 1, 14)])
    y = rng.normal(size=14)
    with pytest.warns(FitWarning, match="too few rows for this model's intervals.*fixed="):
        result = regress(y, design, dispersion=design)
    assert np.isfinite(result.coef).all() and np.isnan(result.confint()["coef"]).all()
    assert "withheld" in result.summary() and np.isnan(result.confidence_band()).all()
    assert np.isfinite(regress(y, design, dispersion=design, fixed={"df": 5}).stderr["coef"]).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("model", ["two_piece", "dispersion", "censored"])
def test_other_models_cover_with_few_rows(model):
    for rows in (20, 60):
        found = other_models.coverages(model, rows, 2, samples=400, padded=(60, 2))
        assert min(found[name] for name in found.keys() - {"given", "scale"}) >= 90, found
        assert found.get("scale", 90) >= 88  # a censored fit's is 89, with an error of 1.5
        assert found["coef"] < 99.5 and found["given"] > 80
    assert other_models.coverages(model, 20, 2, 400, (60, 2), estimator="ml")["coef"] < 90


@pytest.mark.slow
@pytest.mark.optimised
def test_a_skewness_with_two_peaks_is_covered_until_symmetry_is_ruled_out():
    default, by_ml = (
        other_models.coverages("azzalini", 600, 0, 200, (600, 2), estimator=name)
        for name in (None, "ml")
    )
    assert 90 <= default["loc"] < 99.5 and 90 <= default["phi"] < 99.5 and by_ml["loc"] < 80

    y = azzalini.ppf(np.random.default_rng(0).random(3000), 2.0, 0.9)
    assert fit(y, "azzalini").stderr == fit(y, "azzalini", estimator="ml").stderr
