"""Sampling weights: only their ratios matter, and the errors are those of a survey."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from tests.strict import assert_allclose
from twint_jax import FitWarning, compare, curve_fit, fit, maximize, mle, regress

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")

_RNG = np.random.default_rng(0)
X = np.linspace(0, 3, 60)
DESIGN = np.vander(X, 2, increasing=True)
WEIGHTS = _RNG.uniform(500, 3000, 60)
NOISE = _RNG.standard_t(3, 60)
Y = 1 + 2 * X + NOISE
CLUSTERS = np.arange(60) % 12


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


def normal_about_mean(params, y):
    return -((y - params["mean"]) ** 2) / 2


def slow(call):
    return pytest.param(call, marks=pytest.mark.slow)


MODELS = {
    "regress": lambda **w: regress(Y, DESIGN, **w),
    "fit": lambda **w: fit(NOISE, **w),
    "by group": slow(lambda **w: fit(NOISE, by=np.arange(60) < 15, **w)),
    "windows": slow(lambda **w: regress(Y, DESIGN, window=40, step=20, **w)),
    "skew": slow(lambda **w: fit(NOISE, "two_piece", **w)),
    "clusters": slow(lambda **w: regress(Y, DESIGN, cov_type="cluster", clusters=CLUSTERS, **w)),
    "hac": slow(lambda **w: regress(Y, DESIGN, estimator="ml", cov_type="hac", lags=2, **w)),
    "multivariate": slow(lambda **w: fit(np.column_stack([NOISE, Y]), "multivariate", **w)),
    "curve": slow(lambda **w: curve_fit(decay, X, decay(X, 30, 1) + NOISE, [20, 1], **w)),
    "maximize": slow(lambda **w: maximize(normal_about_mean, Y, {"mean": 0.0}, **w)),
}


def flat(intervals):
    return np.concatenate([np.ravel(end) for ends in intervals.values() for end in ends])


@pytest.mark.parametrize("call", MODELS.values(), ids=MODELS)
def test_any_multiple_gives_the_same_answers(call):
    whole = np.round(WEIGHTS)
    first = call(weights=whole, weight_type="sampling")
    assert np.sum(first.nobs) in (60, 80) and np.isfinite(flat(first.confint())).mean() > 0.6
    for multiple in (1 / whole.sum(), np.pi, 1e-200):
        other = call(weights=multiple * whole)
        assert_allclose(flat(other.confint()), flat(first.confint()), rtol=1e-5, equal_nan=True)
        assert_allclose(other.aic, first.aic, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_so_do_intervals_that_refit_and_they_are_as_wide_as_walds(method):
    weights = WEIGHTS**3
    first, other = (regress(Y, DESIGN, estimator="ml", weights=m * weights) for m in (1e-3, 1e-12))
    low, high = first.confint(method=method, parameters="coef")["coef"]
    same = other.confint(method=method, parameters="coef")["coef"]
    assert_allclose(same, (low, high), rtol=1e-4)
    assert_allclose(high - low, 2 * 1.96 * first.stderr["coef"], rtol=0.15)


def test_least_squares_has_the_errors_of_a_survey():
    peer = sm.WLS(Y, DESIGN, WEIGHTS)
    by_ml = regress(Y, DESIGN, family="normal", estimator="ml", weights=WEIGHTS)
    assert_allclose(by_ml.coef, peer.fit().params, rtol=1e-8)
    assert_allclose(by_ml.stderr["coef"], peer.fit(cov_type="HC0").bse, rtol=1e-6)

    # Bell and McCaffrey's correction, for noise that does not depend on the weights.
    gains = np.linalg.solve(DESIGN.T * WEIGHTS @ DESIGN, DESIGN.T * WEIGHTS)
    to_residuals = np.eye(60) - DESIGN @ gains
    variances = (to_residuals @ Y) ** 2 / np.sum(to_residuals**2, axis=1)
    result = pickle.loads(pickle.dumps(regress(Y, DESIGN, family="normal", weights=WEIGHTS)))
    assert_allclose(result.stderr["coef"], np.sqrt(gains**2 @ variances), rtol=1e-6)
    assert "sampling weights" in result.summary() and result.df_resid == 58

    low, high = result.confidence_band([[1.0, 0.0]])
    assert_allclose(np.ravel([low, high]), np.array(result.confint()["coef"])[:, 0])


def test_whole_weights_are_counts_unless_they_are_said_not_to_be():
    counts = np.round(WEIGHTS / 1000)
    rows = np.repeat(np.arange(60), counts.astype(int))
    repeated = regress(Y[rows], DESIGN[rows], family="normal").stderr["coef"]
    counted = regress(Y, DESIGN, family="normal", weights=counts)
    assert_allclose(counted.stderr["coef"], repeated)
    assert regress(Y, DESIGN, family="normal", weights=counts / 2, weight_type="counts").nobs == (
        len(rows) / 2
    )
    with pytest.raises(ValueError, match='"counts" or "sampling"'):
        fit(NOISE, weights=counts, weight_type="survey")
    with pytest.raises(ValueError, match="give weights= too"):
        fit(NOISE, weight_type="sampling")


def test_a_mistyped_row_is_set_aside_whatever_its_weight():
    design = DESIGN.copy()
    design[30, 1] *= 100
    without = regress(np.delete(Y, 30), np.delete(DESIGN, 30, 0), weights=np.delete(WEIGHTS, 30))
    for weight in (1.5, 5e4):
        with pytest.warns(FitWarning, match="row 30"):
            result = regress(Y, design, weights=np.where(X[30] == X, weight, WEIGHTS))
        assert_allclose(result.confint()["coef"], without.confint()["coef"], rtol=1e-4)


@pytest.mark.slow
def test_the_pure_function_and_the_comparison_take_them():
    y = np.where(X < 0.2, np.nan, NOISE)
    expected = fit(y, weights=WEIGHTS, estimator="ml")
    found = mle.estimate(y, weights=WEIGHTS, weight_type="sampling")
    assert found.nobs == expected.nobs == 56
    for name, error in expected.stderr.items():  # `fit` has the curvature before its last step
        assert found.stderr[name] == pytest.approx(error, rel=1e-3)
    light, heavy = (compare(NOISE, ["normal", "twint"], weights=m * WEIGHTS) for m in (1e-5, 1))
    assert light.weights["normal"] == pytest.approx(heavy.weights["normal"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [15, 40, 200])
@pytest.mark.parametrize("inequality", [0.5, 1.0])
def test_intervals_cover_a_population_that_was_sampled_unevenly(rows, inequality):
    """Rows with large noise are the likeliest to be drawn, so an unweighted fit is biased."""
    rng = np.random.default_rng(rows)
    x, noise, chance = rng.normal(size=(3, 2000, rows))
    noise += 0.3
    weights = np.exp(-0.3 * noise + inequality * chance)
    designs = np.stack([np.ones_like(x), x], axis=-1)
    low, high = regress(1 + 2 * x + noise, designs, weights=weights, remote="keep").confint()[
        "coef"
    ]
    coverage = np.mean((low < [1, 2]) & (high > [1, 2]), axis=0)
    low, high = fit(noise, weights=weights, axis=1).confint()["loc"]
    coverage = np.append(coverage, np.mean((low < 0) & (high > 0)))
    assert np.all((coverage > 0.92) & (coverage < 0.985)), coverage
