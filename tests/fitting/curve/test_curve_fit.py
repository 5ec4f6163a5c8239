"""`curve_fit` against SciPy. Most tests fit one function, so that they share its programs."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests import oracle
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import CurveResult, FitWarning, RegressionResult, curve_fit, plot
from twint_jax.fitting.execution import programs

X = np.linspace(-5, 5, 60)
TRUTH = np.array([5.0, 0.4, 1.1, 0.5])
P0 = [4.0, 0.0, 1.0, 0.2]
NORMAL = {"df": np.inf}


def peak(x, height, centre, width, baseline):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + baseline


def numpy_peak(x, height, centre, width, baseline):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + baseline


CLEAN = numpy_peak(X, *TRUTH)
Y = CLEAN + 0.2 * np.random.default_rng(1).standard_t(3, 60)


def loglik(coef, scale, df, y=Y, sigma=1.0):
    z = (y - numpy_peak(X, *coef)) / (scale * sigma)
    return np.sum(oracle.log_twin(z, df) - np.log(scale * sigma))


def best_by_scipy(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 40_000, "adaptive": True}
    return optimize.minimize(lambda p: -function(p), start, method="Nelder-Mead", options=options)


def least_squares(y=Y, x=X, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}
    return optimize.curve_fit(numpy_peak, x, y, P0, **tight, **options)


def test_it_finds_scipys_maximum_and_names_the_coefficients():
    result = curve_fit(peak, X, Y, P0, estimator="ml")
    best = best_by_scipy(lambda p: loglik(p[:4], *p[4:]), [*TRUTH, 0.2, 2])
    assert result.status == "converged" and result.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert_allclose(result.to_frame().iloc[0, :6].astype(float), best.x, rtol=1e-5)
    assert list(result.coef.index) == ["height", "centre", "width", "baseline"]
    assert_allclose(result.residuals, Y - numpy_peak(X, *result.coef), atol=1e-12)
    assert_allclose(result.predict([0.3]), numpy_peak(0.3, *result.coef))
    assert "height" in result.summary()


@pytest.mark.slow
def test_light_tails_give_least_squares_and_its_errors():
    sigma = np.linspace(0.1, 0.4, 60)
    popt, pcov = curve_fit(peak, X, Y, P0, "normal")
    expected, covariance = least_squares()
    assert_allclose(popt, expected, rtol=1e-7)
    assert_allclose(pcov, covariance, rtol=1e-5, atol=1e-10)
    popt, pcov = curve_fit(peak, X, Y, P0, sigma=sigma, fixed=NORMAL | {"scale": 1})
    expected, covariance = least_squares(sigma=sigma, absolute_sigma=True)
    assert_allclose(popt, expected, rtol=1e-7)
    assert_allclose(pcov, covariance, rtol=1e-5, atol=1e-10)
    _, by_ml = curve_fit(peak, X, Y, P0, fixed=NORMAL, estimator="ml")
    assert_allclose(by_ml, least_squares()[1] * 56 / 60, rtol=1e-5, atol=1e-10)
    robust = curve_fit(peak, X, Y, P0, sigma=sigma)
    assert robust.loglik == pytest.approx(loglik(*robust.params.values(), sigma=sigma))


def test_clean_data_usually_give_exactly_least_squares():
    data = CLEAN + 0.2 * np.random.default_rng(0).normal(size=(16, 60))
    result = curve_fit(peak, X, data, P0)
    at_limit = np.flatnonzero(result.status == "gaussian_limit")
    assert len(at_limit) > 8
    for k in at_limit:
        assert_allclose(result.coef[k], least_squares(data[k])[0], rtol=1e-6)


@pytest.mark.parametrize("size", [3, 100, 1e6, 1e20])
def test_a_tenth_of_spoiled_points_do_not_capture_the_fit(size):
    rng = np.random.default_rng(0)
    data = CLEAN + 0.1 * rng.normal(size=(16, 60))
    for row in data:
        row[rng.choice(60, 6, replace=False)] += size * rng.uniform(1, 3, 6)
    result = curve_fit(peak, X, data, P0)
    assert np.abs(result.coef - TRUTH).max() < 0.25
    assert result.robustness_weights[data > CLEAN + 2].max() < 0.01


@pytest.mark.parametrize("x_unit, y_unit", [(1e-9, 1e12), (1e7, 1e-15), (1, 1e150), (1, 1e-150)])
def test_units_do_not_matter(x_unit, y_unit):
    units = np.array([y_unit, x_unit, x_unit, y_unit])
    plain = curve_fit(peak, X, Y, P0)
    scaled = curve_fit(peak, X * x_unit, Y * y_unit, P0 * units)
    assert_allclose(scaled.coef / units, plain.coef, rtol=1e-6)
    assert_allclose(scaled.stderr["coef"] / units, plain.stderr["coef"], rtol=1e-5)


def test_origins_do_not_matter():
    shift = np.array([0, 1.7e9, 0, 1e6])
    moved = curve_fit(peak, X + shift[1], Y + shift[3], P0 + shift)
    assert_allclose(moved.coef - shift, curve_fit(peak, X, Y, P0).coef, atol=1e-5)


def test_data_without_noise_return_their_coefficients():
    with_outlier = CLEAN + 5 * (np.arange(60) == 20)
    result = curve_fit(peak, X, [CLEAN, with_outlier, CLEAN.astype(np.float32)], P0)
    assert set(result.status) == {"boundary"} and np.all(result.params["scale"] == 0)
    assert_allclose(result.coef[:2], [TRUTH] * 2, rtol=1e-13)
    assert_allclose(result.coef[2], TRUTH, rtol=1e-6)
    assert_array_equal(result.robustness_weights[1], np.arange(60) != 20)
    for band in (result.confidence_band, result.prediction_band):
        assert_allclose(np.array(band())[:, 0], [CLEAN] * 2)
    with pytest.warns(FitWarning, match="A profile is that of maximum likelihood"):
        assert_allclose(result.confint(method="profile")["coef"][0], result.coef, 1e-15)
    assert curve_fit(peak, X, CLEAN, TRUTH).status == "boundary"
    assert_allclose(curve_fit(peak, X[16:46:6], CLEAN[16:46:6], P0).coef, TRUTH)
    for noise in (1e-5, 1e-11):
        faint = curve_fit(peak, X, CLEAN + noise * (Y - CLEAN), P0)
        assert faint.converged and 0.1 < faint.params["scale"] / noise < 0.4


def test_bounds_and_held_coefficients_agree_with_scipy():
    bounds = ([0, -1, 0, -1], [4.5, 1, np.inf, 1])
    result = curve_fit(peak, X, Y, P0, bounds=bounds, fixed=NORMAL, estimator="ml")
    assert_allclose(result.coef, least_squares(bounds=bounds)[0], rtol=1e-6)
    assert result.status == "boundary" and result.coef["height"] == 4.5
    assert list(np.isnan(result.stderr["coef"])) == [True, False, False, False]
    held = curve_fit(peak, X, Y, P0, fixed=NORMAL | {"height": 4.5}, estimator="ml")
    assert_allclose(held.coef, result.coef, rtol=1e-6)
    assert held.status == "converged" and held.stderr["coef"]["height"] == 0
    low, high = result.confint(method="profile", parameters="coef")["coef"]
    assert 4.3 < low["height"] < high["height"] == 4.5
    by_name = curve_fit(
        peak, X, Y, P0, bounds={"height": (None, 4.5)}, fixed=NORMAL, estimator="ml"
    )
    assert_allclose(by_name.coef, result.coef, rtol=1e-6)


def test_missing_values_ragged_curves_and_labels():
    short = curve_fit(peak, X[:45], Y[:45], P0).coef
    gap = np.where(np.arange(60) < 45, 0, np.nan)
    assert_allclose(curve_fit(peak, X + gap, Y, P0).coef, short, rtol=1e-7)
    ragged = curve_fit(peak, [X[:45], X + 9], [Y[:45], Y], [P0, np.add(P0, [0, 9, 0, 0])])
    assert_allclose(ragged.coef[0], short, rtol=1e-7)
    assert list(ragged.nobs) == [45, 60] and 9.3 < ragged.coef[1, 1] < 9.5

    frame = pd.DataFrame({"007": Y + gap, "b": Y}, index=X)
    labelled = curve_fit(peak, frame.index, frame, P0)
    assert_allclose(labelled.coef.loc["007"], short, rtol=1e-7)
    assert labelled.residuals.index.equals(frame.index) and labelled.dropped["007"] == 15
    assert_allclose(labelled["b"].predict([0.0]), labelled.predict([0.0])["b"])
    shuffled = pd.Series(X).sample(frac=1, random_state=0)
    aligned = curve_fit(peak, shuffled, pd.Series(Y), P0)
    assert_allclose(aligned.coef, labelled.coef.loc["b"], rtol=1e-7)


def test_profile_ends_are_where_the_likelihood_has_fallen():
    result = curve_fit(peak, X, Y, P0, estimator="ml")
    for end in result.confint(method="profile", parameters="coef")["coef"]:
        width = end["width"]
        best = best_by_scipy(
            lambda p, width=width: loglik([p[0], p[1], width, p[2]], *p[3:]), [5, 0.4, 0.5, 0.2, 2]
        )
        assert result.loglik + best.fun == pytest.approx(1.9207, abs=2e-3)


def test_the_bands_are_those_of_the_delta_method():
    result = curve_fit(peak, X, Y, P0, fixed=NORMAL, estimator="ml")
    coef, covariance = result
    new = np.array([-1.0, 0.5, 7.0])
    slopes = np.transpose([numpy_peak(new, *(coef + 1e-20j * e)).imag * 1e20 for e in np.eye(4)])
    variance = np.einsum("ij,jk,ik->i", slopes, covariance, slopes)
    reach = stats.norm.ppf([[0.05], [0.95]])
    line = numpy_peak(new, *coef)
    assert_allclose(result.confidence_band(new, 0.9), line + reach * np.sqrt(variance))
    whole = np.sqrt(variance + result.params["scale"] ** 2)
    assert_allclose(result.prediction_band(new, 0.9), line + reach * whole)


def test_a_start_at_which_f_fails_is_a_status():
    with pytest.warns(FitWarning, match="not finite at p0"):
        result = curve_fit(peak, X, [Y, Y, Y * np.nan], [P0, [4, X[3], 0, 0], P0], estimator="ml")
    assert list(result.status) == ["converged", "non_finite", "too_few"]


def test_calling_again_compiles_nothing(executables):
    curve_fit(peak, X, Y, P0)
    executables.clear()
    curve_fit(peak, X[:40], Y[:40], TRUTH, bounds=(-9, 9), fixed={"width": 1.0})
    curve_fit(lambda x, a, b, c, d: peak(x, a, b, c, d), range(60), Y, [4, 30, 6, 0])
    assert not executables


def test_a_function_that_has_changed_harms_no_other_result():
    unit = [1]

    def changing(x, a, b, c, d):
        return peak(x, a, b, c, d) if unit[0] == 1 else unit[0] * peak(x, a, b, c, d)

    programs._kept.cache_clear()
    first = curve_fit(changing, X, Y, P0)
    first.predict(X)
    unit[0] = 2
    with pytest.raises(ValueError, match="has changed since the fit"):
        first.predict(X)
    new = np.linspace(-1, 1, 100)
    assert_allclose(curve_fit(peak, X, Y, P0).predict(new), numpy_peak(new, *first.coef))


def test_a_pickle_keeps_the_tables_with_or_without_the_function():
    whole = curve_fit(peak, X, Y, P0)
    assert_array_equal(pickle.loads(pickle.dumps(whole)).predict(X), whole.predict(X))
    result = curve_fit(lambda x, a, b, c, d: peak(x, a, b, c, d), X, [Y, 2 * Y], P0)
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    pd.testing.assert_frame_equal(opened.to_frame(), result.to_frame())
    assert opened[1].summary() == result[1].summary()
    with pytest.raises(ValueError, match="top of a module"):
        opened.predict(X)


@pytest.mark.slow
def test_the_plots_show_the_curve_and_the_discounted_points():
    y = Y + 5 * (np.arange(60) == 20)
    result = curve_fit(peak, X, y, P0)
    ax = plot.curve(result)
    grid, line = ax.lines[0].get_data()
    assert_allclose(line, numpy_peak(grid, *result.coef))
    band, kept, discounted = ax.collections
    assert band.get_paths()[0].contains_points(np.column_stack([grid, line])[1:-1]).all()
    assert [X[20], y[20]] in discounted.get_offsets().tolist()
    assert len(kept.get_offsets()) + len(discounted.get_offsets()) == 60
    residuals = plot.diagnostics(result)[0].collections[0].get_offsets()[:, 1]
    assert_allclose(residuals, result.residuals)
    by_ml = curve_fit(peak, X, y, P0, estimator="ml")
    assert plot.profile(by_ml).lines[0].get_ydata().max() == pytest.approx(0, abs=0.01)
    exact = curve_fit(peak, X, CLEAN, P0)
    assert len(plot.curve(exact, band="prediction").collections) == 2
    with pytest.raises(ValueError, match=r"use plot\.curve"):
        plot.diagnostics(exact)
    plt.close("all")


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"f": numpy_peak}, TypeError, "changing np to jnp"),
        ({"f": lambda x, a: x * max(a, 0), "p0": 1}, TypeError, "jnp.where"),
        ({"f": lambda x, a: jnp.sum(a * x), "p0": 1}, ValueError, r"returns shape \(\)"),
        ({"f": lambda x, a: a * x[:, None], "p0": 1}, ValueError, r"shape \(60, 1\)"),
        ({"f": lambda x, a: None, "p0": 1}, TypeError, "must return an array"),
        ({"f": lambda x, *a: x, "p0": None}, ValueError, "give p0"),
        ({"f": lambda x, *a: x, "p0": np.ones(101)}, ValueError, "limit is 1 to 100"),
        ({"f": 3}, TypeError, "must be a function"),
        ({"p0": [1, 2, 3]}, ValueError, "p0 has length 3, but f takes 4"),
        ({"p0": [1, 2, 3, np.nan]}, ValueError, "p0 lacks a value"),
        ({"p0": [P0, P0]}, ValueError, "p0 has shape"),
        ({"bounds": (5, 9)}, ValueError, "outside the bounds"),
        ({"bounds": (9, -9)}, ValueError, "low end below"),
        ({"bounds": {"hight": (0, 9)}}, ValueError, "hight"),
        ({"x": X[1:]}, ValueError, "y has 60 points but x has 59"),
        ({"x": [X, X[1:]], "y": [Y, Y]}, ValueError, r"x\[1\] has 59"),
        ({"sigma": np.zeros(60)}, ValueError, "sigma"),
        ({"sigma": np.eye(60)}, ValueError, "sigma"),
        ({"family": "multivariate"}, ValueError, "univariate"),
        ({"family": np.ones(60)}, TypeError, "write sigma="),
        ({"absolute_sigma": True}, TypeError, 'fixed={"scale": 1}'),
        ({"maxfev": 5000, "loss": "cauchy"}, TypeError, "maxfev: leave it out.*loss: leave it out"),
        ({"fixed": {"hight": 1}}, ValueError, "hight"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        curve_fit(**{"f": peak, "x": X, "y": Y, "p0": P0} | changes)


@pytest.mark.slow
def test_a_batch_gives_each_curves_own_fit_and_its_intervals_cover():
    rng = np.random.default_rng(0)
    data = CLEAN + 0.2 * rng.standard_t(3, (2000, 60))
    result = curve_fit(peak, X, data, P0)
    assert_allclose(result.coef[:8], curve_fit(peak, X, data[:8], P0).coef, rtol=1e-6)
    fresh = CLEAN + 0.2 * rng.standard_t(3, data.shape)
    for (low, high), truth in [
        (result.confint()["coef"], TRUTH),
        (result.confidence_band(), CLEAN),
        (result.prediction_band(), fresh),
    ]:
        assert 0.91 < np.mean((low < truth) & (truth < high)) < 0.96


@pytest.mark.slow
def test_the_bootstrap_is_near_wald():
    result = curve_fit(peak, X, Y, P0)
    for ends in (
        lambda method: result.confint(method=method, draws=120)["coef"],
        lambda method: result.confidence_band([-3, 0.4], method=method, draws=120),
    ):
        ratio = np.ptp(ends("bootstrap"), axis=0) / np.ptp(ends("wald"), axis=0)
        assert np.all((ratio > 0.6) & (ratio < 2))


@pytest.mark.slow
def test_float32_on_two_devices_agrees():
    data = CLEAN + 0.2 * np.random.default_rng(0).standard_t(3, (8, 60))
    double = curve_fit(peak, X, data, P0, estimator="ml")
    with warnings.catch_warnings(action="error"):
        options = {"dtype": np.float32, "devices": jax.devices()}
        single = curve_fit(peak, X, data, P0, estimator="ml", **options)
    assert np.all(np.abs(single.coef - double.coef) < 0.02 * double.stderr["coef"])


def test_a_curve_has_a_regressions_members_but_for_those_of_formulas_and_dispersion():
    def members(result_class):
        return {name for name in dir(result_class) if not name.startswith("_")}

    assert members(RegressionResult) ^ members(CurveResult) == {"anova", "dispersion_coef"}
    result = curve_fit(peak, X, Y, P0)
    assert_allclose(result.predict_interval(new=[0.5]), result.prediction_band(x=[0.5]))
