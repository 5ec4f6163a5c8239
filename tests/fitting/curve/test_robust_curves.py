"""`curve_fit(estimator="robust")`, and the warning of noise that grows with the curve."""

import pickle
import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

from tests.fitting.curve.test_curve_fit import CLEAN, P0, TRUTH, X, Y, least_squares, peak
from tests.fitting.curve.test_curve_fit import numpy_peak as peak_in_numpy
from tests.noises import coverage, three_noises
from twint_jax import FitWarning, curve_fit, maximize, plot
from twint_jax.fitting.curve.warnings import noise_grows

BINS = np.linspace(-5, 5, 101)
MIDDLES = (BINS[1:] + BINS[:-1]) / 2
quietly = pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")


def robust(x, y, p0=P0, **options):
    return curve_fit(peak, x, y, p0, estimator="robust", **options)


def histograms(rng, count):
    return np.array([np.histogram(rng.normal(size=1000), BINS)[0] for _ in range(count)])


def test_the_normal_family_has_scipys_covariance_and_t_intervals():
    result = robust(X, Y, family="normal")
    coef, covariance = least_squares()
    np.testing.assert_allclose(result[1], covariance, rtol=1e-5, atol=1e-10)
    reach = stats.t.ppf(0.975, 56) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(result.confint()["coef"], [coef - reach, coef + reach], rtol=1e-6)

    # Far from the peak, the curve is its baseline.
    _, high = result.confidence_band([50.0])
    np.testing.assert_allclose(high, coef[3] + reach[3], rtol=1e-6)
    variance = np.sum((Y - peak_in_numpy(X, *coef)) ** 2) / 56 + covariance[3, 3]
    _, high = result.prediction_band([50.0])
    np.testing.assert_allclose(high, coef[3] + stats.t.ppf(0.975, 56) * variance**0.5, rtol=1e-6)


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


def test_few_points_get_the_defaults_warning_and_other_families_are_refused():
    y = np.where(np.arange(60) % 4 == 0, Y, np.nan)
    y[8] += 5
    with pytest.warns(FitWarning, match='few rows.*Pass estimator="robust"') as caught:
        curve_fit(peak, X, y, P0)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        curve_fit(peak, X, y, P0, estimator="ml")
    with pytest.raises(ValueError, match="does not take family='azzalini'"):
        robust(X, y, family="azzalini")


def test_a_histogram_gets_a_warning_and_a_fair_width(rng):
    (counts,) = histograms(rng, 1)
    given = {"p0": [30, 0.2, 1.2, 0], "fixed": {"baseline": 0.0}}
    with pytest.warns(FitWarning, match="Poisson likelihood"):
        curve_fit(peak, MIDDLES, counts, estimator="ml", **given)
    with pytest.warns(FitWarning, match="noise seems to grow.*Poisson.*sigma="):
        result = robust(MIDDLES, counts, **given)
    assert result.coef["width"] == pytest.approx(1, abs=0.08)
    assert 0.005 < result.stderr["coef"]["width"] < 0.05


def dose_response(log_dose, bottom, top, log_ec50, hill):
    return bottom + (top - bottom) / (1 + 10 ** (hill * (log_ec50 - log_dose)))


@pytest.mark.slow
@pytest.mark.optimised
@quietly
@pytest.mark.parametrize(
    ("family", "points"), [("twint", 8), ("twint", 12), ("twint", 24), ("t", 12)]
)
def test_intervals_and_bands_cover_dose_response_curves(family, points, rng):
    truth = np.array([0.0, 100.0, 0.0, 1.0])
    x = np.full(24, np.nan)  # so that all sizes share a program
    x[:points] = np.linspace(-3, 3, points)
    clean = dose_response(x, *truth)
    y, fresh = (clean + 4 * three_noises(rng, 1500, 24) for _ in range(2))
    result = curve_fit(dose_response, x, y, [5, 90, 0.3, 1.2], family, estimator="robust")
    assert result.converged.mean(axis=1).min() >= 0.995
    for covered in (
        coverage(result.confint()["coef"], truth),
        coverage(result.confidence_band(x[:points]), clean[:points]),
    ):
        assert np.all((covered > 0.92) & (covered < 0.97)), covered
    covered = coverage(result.prediction_band(x[:points]), fresh[..., :points])
    assert np.all((covered > 0.9) & (covered < 0.97)), covered
    rise = result.derive(lambda p: [p["coef"]["top"] - p["coef"]["bottom"]])
    covered = coverage(rise.confint(), 100)
    assert np.all((covered > 0.92) & (covered < 0.98)), covered
    assert 0.02 < result.outliers[0].any(axis=1).mean() <= 0.06  # where the noise is normal


@pytest.mark.slow
@pytest.mark.optimised
@quietly
@pytest.mark.parametrize("kind", ["histogram", "Poisson", "relative"])
def test_growing_noise_is_noticed_and_its_cure_covers(kind, rng):
    truth = np.array([39.9, 0, 1, 0] if kind == "histogram" else [100, 0, 1, 5])
    mean = peak_in_numpy(MIDDLES, *truth)
    y = {
        "histogram": lambda: histograms(rng, 400),
        "Poisson": lambda: rng.poisson(mean, (400, 100)),
        "relative": lambda: mean * rng.normal(1, 0.1, (400, 100)),
    }[kind]()
    size = 3 if kind == "histogram" else 4
    start = 1.1 * truth + [0, 0.1, 0, 0]
    result = robust(MIDDLES, y, start, fixed={"baseline": 0.0} if size == 3 else None)
    assert noise_grows(result._solution).mean() > 0.8

    def with_baseline(coef):
        return [*coef, 0.0][:4]

    def log_poisson(params, counts):
        expected = peak(MIDDLES, *with_baseline(params["coef"]))
        return counts * jnp.log(expected) - expected

    if kind == "relative":
        cured = robust(MIDDLES, y, start, sigma=result.predict())
    else:
        cured = maximize(log_poisson, y, {"coef": start[:size]})

        def curve(x, *coef):
            return peak_in_numpy(x, *with_baseline(coef))

        peers = np.array([optimize.curve_fit(curve, MIDDLES, row, start[:size])[0] for row in y])
        ours, theirs = (np.mean((c[:, :size] - truth[:size]) ** 2, 0) for c in (result.coef, peers))
        np.testing.assert_array_less(np.sqrt(ours / theirs), 1.3)
    low, high = cured.confint()["coef"]
    covered = np.mean((low < truth[:size]) & (truth[:size] < high), axis=0)
    # A histogram's total is known, so its height varies less than Poisson counts would let it.
    assert np.all(covered > 0.9) and np.all(covered[1:] < 0.985), covered


@pytest.mark.slow
@pytest.mark.optimised
@quietly
@pytest.mark.parametrize("estimator", ["robust", "ml"])
def test_ordinary_outliers_are_seldom_taken_for_growing_noise(estimator, rng):
    *_, spoiled = three_noises(rng, 400, 100)
    y = peak_in_numpy(MIDDLES, *TRUTH) + 0.1 * spoiled
    result = curve_fit(peak, MIDDLES, y, P0, estimator=estimator)
    assert result.converged.all() and noise_grows(result._solution).mean() < 0.02
