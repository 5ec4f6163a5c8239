"""The default of `curve_fit`."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import simulations
from scipy import stats

from tests.fitting.curve.test_curve_fit import CLEAN, P0, TRUTH, X, Y, least_squares, peak
from tests.fitting.curve.test_curve_fit import numpy_peak as peak_in_numpy
from tests.noises import coverage, three_noises
from tests.strict import assert_allclose
from twint_jax import FitWarning, curve_fit, plot

BINS = np.linspace(-5, 5, 101)
MIDDLES = (BINS[1:] + BINS[:-1]) / 2
quietly = pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")


def robust(x, y, p0=P0, **options):
    return curve_fit(peak, x, y, p0, **options)


def histograms(rng, count):
    return np.array([np.histogram(rng.normal(size=1000), BINS)[0] for _ in range(count)])


def test_the_normal_family_has_scipys_covariance_and_t_intervals():
    result = robust(X, Y, family="normal")
    coef, covariance = least_squares()
    assert_allclose(result[1], covariance, rtol=1e-5, atol=1e-10)
    reach = stats.t.ppf(0.975, 56) * np.sqrt(np.diag(covariance))
    assert_allclose(result.confint()["coef"], [coef - reach, coef + reach], rtol=1e-6)

    # Far from the peak, the curve is its baseline.
    _, high = result.confidence_band([50.0])
    assert_allclose(high, coef[3] + reach[3], rtol=1e-6)
    variance = np.sum((Y - peak_in_numpy(X, *coef)) ** 2) / 56 + covariance[3, 3]
    _, high = result.prediction_band([50.0])
    assert_allclose(high, coef[3] + stats.t.ppf(0.975, 56) * variance**0.5, rtol=1e-6)


@pytest.mark.core
def test_a_spoiled_curve_with_a_gap_a_bound_and_a_held_coefficient(rng):
    y = CLEAN + 0.1 * rng.normal(size=60)
    y[[10, 30, 40]] += [np.nan, 20, -6]
    fitted = robust(X, y, fixed={"baseline": 0.5})
    for result in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert (result.estimator, result.df_resid) == ("robust", 56)
        assert "robust curve" in str(result.summary()) and "P>|t|" in str(result.summary())
        assert list(np.flatnonzero(result.robustness_weights < 0.05)) == [30, 40]
        errors = (result.coef - TRUTH) / result.stderr["coef"]
        assert np.abs(errors.iloc[:3]).max() < 3
    assert plot.curve(fitted).lines
    plt.close("all")

    bounded = robust(X, y, bounds={"width": (0.5, 1.0)})
    assert bounded.status == "boundary" and bounded.coef["width"] == 1.0
    assert np.isfinite(bounded.stderr["coef"]["height"])


def test_a_plot_and_a_band_take_their_axes_level_series_and_sigma():
    result = robust(X, [Y + 9, Y], sigma=np.ones(60))
    _, ax = plt.subplots()
    assert plot.curve(result, ax, level=0.5, series=1) is ax
    _, high = result[1].confidence_band(np.linspace(-5, 5, 400), 0.5)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(high.max(), abs=0.01)
    bare = plot.curve(result, band=None, series=1)
    assert len(bare.collections) == len(ax.collections) - 1
    plt.close("all")
    low, high = result[1].prediction_band([0.0, 0.0], sigma=[100.0, 300.0])
    assert (high - low)[1] == pytest.approx(3 * (high - low)[0], rel=1e-4)


def test_other_families_get_maximum_likelihood_or_are_refused():
    with pytest.raises(ValueError, match="does not take family='azzalini'"):
        robust(X, Y, family="azzalini", estimator="robust")
    assert robust(X, Y).estimator == "robust" and robust(X, Y, estimator="ml").estimator == "ml"


def test_the_fit_solves_the_weighted_least_squares_of_its_own_weights():
    result = robust(X, Y)
    weights = result.robustness_weights
    assert weights.min() < 0.3
    assert_allclose(result.coef, least_squares(sigma=weights**-0.5)[0], rtol=1e-5)


def test_counts_are_copies_and_the_order_of_points_changes_nothing(rng):
    counts = 1 + np.arange(60) % 3
    order = rng.permutation(counts.sum())
    weighted = robust(X, Y, weights=counts)
    repeated = robust(X.repeat(counts)[order], Y.repeat(counts)[order])
    assert_allclose(weighted.confint()["coef"], repeated.confint()["coef"], rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_histogram_gets_a_fair_width_and_a_band_that_follows_its_height(rng):
    (counts,) = histograms(rng, 1)
    result = robust(MIDDLES, counts, p0=[30, 0.2, 1.2, 0], fixed={"baseline": 0.0})
    assert result.coef["width"] == pytest.approx(1, abs=0.08)
    assert 0.015 < result.stderr["coef"]["width"] < 0.05
    low, high = result.prediction_band([0.0, 4.0])
    assert high[0] - low[0] > 4 * (high[1] - low[1])


def growth(x, size, rate):
    return size * jnp.exp(rate * x)


@pytest.mark.parametrize("factor", [10, 100, 1e4])
def test_one_mistyped_x_is_set_aside(factor, rng):
    x = np.linspace(0.5, 6, 20)
    y = 2 * np.exp(0.3 * x) + 0.2 * rng.normal(size=20)
    typed = np.where(np.arange(20) == 12, factor * x, x)
    with pytest.warns(FitWarning, match="Set aside.*row 12"):
        result = curve_fit(growth, typed, y, [1.5, 0.2])
    without = curve_fit(growth, np.delete(x, 12), np.delete(y, 12), [1.5, 0.2])
    assert_allclose(result.confint()["coef"], without.confint()["coef"], rtol=1e-5)
    assert list(np.flatnonzero(result.outliers)) == [12] and np.isfinite(result.rsquared)


@pytest.mark.filterwarnings("error")
def test_the_top_of_a_series_of_dilutions_is_kept(rng):
    dose = np.repeat(10.0 ** np.arange(-3, 4), [2, 2, 2, 2, 2, 2, 1])
    y = 100 * dose / (dose + 3) + 3 * rng.normal(size=(16, 13))
    result = curve_fit(lambda x, top, half: top * x / (x + half), dose, y, [90, 1])
    assert np.all(result.nobs == 13)


def dose_response(log_dose, bottom, top, log_ec50, hill):
    return bottom + (top - bottom) / (1 + 10 ** (hill * (log_ec50 - log_dose)))


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    ("family", "points"),
    [*(pytest.param("twint", n, marks=pytest.mark.optimised) for n in (8, 12, 24)), ("t", 12)],
)
def test_intervals_and_bands_cover_dose_response_curves(family, points, rng):
    truth = np.array([0.0, 100.0, 0.0, 1.0])
    x = np.full(24, np.nan)  # so that all sizes share a program
    x[:points] = np.linspace(-3, 3, points)
    clean = dose_response(x, *truth)
    y, fresh = (clean + 4 * three_noises(rng, 1500, 24) for _ in range(2))
    result = curve_fit(dose_response, x, y, [5, 90, 0.3, 1.2], family)
    assert result.converged.mean(axis=1).min() >= 0.995
    for covered in (
        coverage(result.confint()["coef"], truth),
        coverage(result.confidence_band(x[:points]), clean[:points]),
    ):
        assert np.all((covered > 0.92) & (covered < 0.98)), covered
    covered = coverage(result.prediction_band(x[:points]), fresh[..., :points])
    assert np.all((covered > 0.91) & (covered < 0.98)), covered
    rise = result.derive(lambda p: [p["coef"]["top"] - p["coef"]["bottom"]])
    covered = coverage(rise.confint(), 100)
    most = 0.99 if points == 8 else 0.98  # there, spoiled noise gives 98.5%
    assert np.all((covered > 0.92) & (covered < most)), covered
    assert 0.02 < result.outliers[0].any(axis=1).mean() <= 0.06  # where the noise is normal


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "counts with empty bins", "10% relative noise"])
def test_noise_that_grows_with_the_curve_needs_no_option(kind, rng):
    coverage, error = simulations.growing_noise(kind, 100, rng, samples=900)
    assert 92 <= coverage <= 99 and error < 1.2
