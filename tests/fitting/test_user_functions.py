"""Ordinary ways of writing a curve or a density, each of which must work or be explained."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, curve_fit, maximize
from twint_jax.fitting.curve.coefficients import coefficient_names
from twint_jax.mle.tracing import absorbing_zeros

pytestmark = [
    pytest.mark.filterwarnings("error::twint_jax.FitWarning"),
]

NOISE = np.random.default_rng(0).normal(size=60)
WAVELENGTHS = np.linspace(480, 520, 60)
SPECTRUM = 3 * np.exp(-0.5 * ((WAVELENGTHS - 503) / 4) ** 2) + 0.5 + 0.05 * NOISE
POSITIVE = (0, None)
HELD = {"centre": 503, "baseline": 0}


def line(x, amplitude=1.0, centre=500.0, width=5.0, baseline=0.0):
    return amplitude * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + baseline


def fit_line(p0=None, x=WAVELENGTHS, y=SPECTRUM, **options):
    return curve_fit(line, x, y, p0, "normal", **options)


def test_a_curve_starts_from_its_defaults():
    expected, _ = optimize.curve_fit(line, WAVELENGTHS, SPECTRUM, [3, 503, 4, 0.5])
    for p0 in (None, {}, {"centre": 505}, {"amplitude": 2}):
        assert_allclose(fit_line(p0).coef, expected, rtol=1e-5)
    assert fit_line({"centre": 900}, WAVELENGTHS + 400).coef["centre"] == pytest.approx(903, 1e-3)
    assert fit_line(bounds={"amplitude": (2, 9)}).coef["amplitude"] == pytest.approx(3, 0.02)


@pytest.mark.parametrize(
    ("function", "p0", "names"),
    [
        (lambda x, a, b=2.0: x, None, "ab"),
        (lambda x, a, b=2.0, c=3: x, {"a": 1, "c": 1}, "abc"),
        (lambda x, a, b=2.0: x, {"a": 1}, "ab"),
        (lambda x, a, b=2.0: x, [1], "a"),
        (lambda x, a=1, b=2, c="log": x, None, "ab"),
        (lambda x, a=1, b=2, c=None: x, {"b": 1}, "ab"),
        (lambda x, a=1, b=True: x, None, "a"),
    ],
)
def test_which_arguments_are_coefficients(function, p0, names):
    assert coefficient_names(function, p0) == list(names)


def test_a_fit_that_saw_no_slope_has_no_estimate():
    starts = [[1, 1, 1, 1], [1, 500, 5, 0], [1, 700, 5, 0], [1, 570, 5, 0], [1, 530, 5, 0]]
    with pytest.warns(FitWarning, match="no slope in amplitude, centre, width where"):
        result = fit_line(starts, y=[SPECTRUM] * 5)
    assert list(result.status) == ["max_steps", "converged", *["max_steps"] * 3]
    assert np.isnan(result.coef[[0, 2]]).all()
    with pytest.warns(FitWarning, match="no slope"):
        assert not fit_line([1, 1, 1, 0], fixed={"baseline": 0}).converged
    assert fit_line(result.coef[1]).status == "converged"  # it has no need to move


def test_a_coefficient_with_no_effect_leaves_the_others_their_estimates():
    with pytest.warns(FitWarning, match="cannot separate width, so"):
        result = fit_line([0.1, 500, 5, 0], y=-SPECTRUM, bounds={"amplitude": POSITIVE}, fixed=HELD)
    assert result.status == "boundary" and result.coef["amplitude"] == 0
    time = np.arange(60)
    with pytest.warns(FitWarning, match="cannot separate third, so"):
        assert curve_fit(by_batch, (time, time % 2), NOISE, family="normal").converged


def test_one_curves_result_is_indexed_as_scipys_is():
    result = fit_line()
    popt, pcov = result
    assert_array_equal(result[0], popt)
    assert_array_equal(result[1], pcov)
    with pytest.raises(IndexError):
        result[2]


def test_x_may_be_a_frame_of_one_column():
    frame = pd.DataFrame({"nm": WAVELENGTHS})
    result = fit_line(x=frame.iloc[::-1], y=pd.Series(SPECTRUM))
    assert_allclose(result.coef, fit_line().coef)
    column = fit_line(x=frame.to_numpy())
    assert_allclose(column.predict(frame.to_numpy()), result.predict(frame))
    with pytest.raises(TypeError, match="read them by name, or pass one column"):
        fit_line(x=frame.assign(b=1))
    assert_allclose(result.predict(frame), line(WAVELENGTHS, *result.coef))
    with pytest.raises(
        KeyError, match=r"asks for 0, and x is a frame with the columns \['nm', 'b'"
    ):
        curve_fit(lambda x, a: a * x[0], frame.assign(b=1), SPECTRUM)


def by_batch(x, slope, first, second, third):
    time, batch = x
    return slope * time + jnp.array([first, second, third])[batch]


def test_a_whole_predictor_may_be_an_index():
    time = np.arange(60)
    batch = time % 3
    y = 0.1 * time + np.array([5, -1, 2])[batch] + NOISE
    result = curve_fit(by_batch, (time, np.where(time == 7, np.nan, batch)), y, family="normal")
    design = np.column_stack([time, np.eye(3)[batch]])
    expected, *_ = np.linalg.lstsq(design[time != 7], y[time != 7])
    assert_allclose(result.coef, expected, rtol=1e-6)
    assert result.predict(([0.5], [2]))[0] == pytest.approx(0.5 * expected[0] + expected[3])
    with pytest.raises(IndexError, match="runs from 1 to 3; number the categories from 0"):
        curve_fit(by_batch, (time, batch + 1), y)
    with pytest.raises(IndexError, match="past the end"):
        result.predict(([0], [3]))
    with pytest.raises(ValueError, match="whole numbers"):
        result.predict(([0], [0.5]))
    with pytest.raises(TypeError, match="not integers; number the categories"):
        curve_fit(by_batch, (time, batch + 0.5), y)


UNIT = 1.0


@jax.jit
def jitted(value):
    return UNIT * value


def step_of_scan(carry, value):
    return carry, UNIT * value


def branch(value):
    return UNIT * value


PARTS = {
    "jit": jitted,
    "scan": lambda value: jax.lax.scan(step_of_scan, 0, value)[1],
    "cond": lambda value: jax.lax.cond(value[0] < np.inf, branch, branch, value),
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("jit", marks=pytest.mark.core),
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("scan", "cond")),
    ],
)
def test_a_changed_global_is_seen_inside_jit_scan_and_cond(kind, monkeypatch):
    def log_density(params, y):
        return -((y - PARTS[kind](params["mean"] + 0 * y)) ** 2) / 2

    PARTS[kind](NOISE)  # as the user may have, before any fit
    first = maximize(log_density, NOISE, {"mean": 0.0})
    monkeypatch.setitem(globals(), "UNIT", 4.0)
    assert maximize(log_density, NOISE, {"mean": 0.0}).params["mean"] == pytest.approx(
        NOISE.mean() / 4
    )
    with pytest.raises(ValueError, match="has changed since the fit"):
        first.confint(method="profile")


@pytest.mark.slow
def test_a_jitted_curve_fits_and_predicts_with_a_globals_new_value(monkeypatch):
    @jax.jit
    def decay(x, height, rate):
        return height * jnp.exp(-rate * x * UNIT)

    x = np.linspace(0, 3, 60)
    curve_fit(decay, x, 3 * np.exp(-0.7 * x) + 1e-3 * NOISE, family="normal")
    monkeypatch.setitem(globals(), "UNIT", 2.0)
    result = curve_fit(decay, x, 3 * np.exp(-1.4 * x) + 1e-3 * NOISE, family="normal")
    assert_allclose(result.coef, [3, 0.7], rtol=2e-3)
    assert_allclose(result.predict([1.0]), 3 * np.exp(-1.4), rtol=2e-3)


@jax.custom_jvp
def exp_by_numpy(value):
    like = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.pure_callback(np.exp, like, value, vmap_method="expand_dims")


exp_by_numpy.defjvps(lambda tangent, output, value: tangent * output)


@pytest.mark.slow
def test_a_callback_without_x64_is_refused_with_a_cure_that_works():
    def decay(x, height, rate):
        return height * exp_by_numpy(-rate * x)

    x = np.linspace(0, 3, 60)
    y = 3 * np.exp(-0.7 * x) + 0.01 * NOISE
    double = curve_fit(decay, x, y, family="normal")
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(ValueError, match=r'jax_enable_x64.*dtype="float32"'):
            curve_fit(decay, x, y, family="normal")
        single = curve_fit(decay, x, y, family="normal", dtype="float32")
        band = single.confidence_band([1.0])
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(band, double.confidence_band([1.0]), rtol=1e-4)


def through_origin(params, series):
    return -((series["y"] - params["slope"] * series["x"]) ** 2) / 2


def test_a_density_may_read_a_frames_columns_by_name():
    x = np.linspace(1, 2, 60)
    columns = {"note": ["text"] * 60, "y": 2 * x + NOISE, "gaps": x * np.nan, "x": x, "w": x > 1.5}
    slope = x @ columns["y"] / (x @ x)
    for frame in (pd.DataFrame(columns), pl.DataFrame(columns)):
        result = maximize(through_origin, frame, {"slope": 0.0})
        assert result.params["slope"] == pytest.approx(slope) and result.nobs == 60
    assert maximize(through_origin, frame, {"slope": 0.0}, weights="w").nobs == 30
    with pytest.raises(KeyError, match="Did you mean 'X'"):
        maximize(through_origin, frame.rename({"x": "X"}), {"slope": 0.0})
    with pytest.warns(FitWarning, match="'x' has no value in any row"):
        maximize(through_origin, {"y": x, "x": x * np.nan}, {"slope": 0.0})
    with pytest.raises(TypeError, match=r"write \['y'\]"):
        maximize(lambda params, series: series.y, pd.DataFrame({"y": x}), {"slope": 0.0})


@pytest.mark.core
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda x: jax.lax.map(f, x)])
def test_zero_times_infinity_is_zero_in_a_derivative_and_infinity_stays(wrap):
    def slopes(function, x):
        def at(s):
            return jax.jvp(lambda s: wrap(lambda x: function(x, s))(x), (s,), (1.0,))[1]

        return absorbing_zeros.evaluate(at, 2.0)

    survival = slopes(lambda x, s: jnp.exp(-((x / s) ** 0.5)), np.array([0, 2, np.inf]))
    assert_allclose(survival, [0, np.exp(-1) / 4, 0])
    assert slopes(lambda x, s: jnp.sqrt(s - x), np.array([2.0]))[0] == np.inf


def survival(params, time):
    return jnp.exp(-((time / params["s"]) ** params["c"]))


def in_intervals(params, series):
    return jnp.log(survival(params, series["low"]) - survival(params, series["high"]))


def entered_late(params, series):
    c, s = params["c"], params["s"]
    hazard = c / s * (series["time"] / s) ** (c - 1)
    return jnp.log(hazard) - (series["time"] / s) ** c + (series["entry"] / s) ** c


def weibull(log_density, data):
    return maximize(log_density, data, {"c": 1.0, "s": 5.0}, {"c": POSITIVE, "s": POSITIVE})


def assert_is_scipys_maximum(result, loglik):
    options = {"xatol": 1e-8, "fatol": 1e-11}
    best = optimize.minimize(lambda p: -loglik(*p), [1, 5], method="Nelder-Mead", options=options)
    assert_allclose([*result.params.values()], best.x, rtol=1e-5)
    assert result.status == "converged" and result.loglik == pytest.approx(-best.fun)


@pytest.mark.parametrize(("shape", "last"), [(1.5, np.inf), (1.5, 15), (0.6, 15)])
def test_weibull_intervals_that_start_at_zero_or_end_at_infinity(shape, last):
    low = np.minimum(3 * np.floor(10 * np.random.default_rng(0).weibull(shape, 200) / 3), last)
    high = np.where(low == last, np.inf, low + 3)
    result = weibull(in_intervals, {"low": low, "high": high})

    def loglik(c, s):
        law = stats.weibull_min(c, scale=s)
        return np.log(law.sf(low) - law.sf(high)).sum()

    assert_is_scipys_maximum(result, loglik)
    if last == np.inf:
        assert_allclose([*result.params.values()], [1.597, 11.006], atol=5e-4)
        at = np.array([*result.params.values()])
        steps = 1e-4 * np.eye(2)
        corners = [(i, j) for i in (1, -1) for j in (1, -1)]
        hessian = [
            [sum(i * j * loglik(*(at + i * a + j * b)) for i, j in corners) / 4e-8 for a in steps]
            for b in steps
        ]
        assert_allclose(result.cov, -np.linalg.inv(hessian), rtol=1e-3)


@pytest.mark.slow
def test_weibull_lifetimes_with_some_entries_at_zero():
    time = 10 * np.random.default_rng(0).weibull(1.5, 200)
    entry = np.where(np.arange(200) % 2, 0, time / 3)

    def loglik(c, s):
        law = stats.weibull_min(c, scale=s)
        return np.sum(law.logpdf(time) - law.logsf(entry))

    assert_is_scipys_maximum(weibull(entered_late, {"time": time, "entry": entry}), loglik)


@pytest.mark.slow
def test_a_row_with_no_finite_derivative_or_value_is_named():
    def log_density(params, y):
        return jnp.sqrt(y - params["least"]) - (y - params["least"]) ** 2

    y = pd.Series(np.abs(NOISE) + 1, [f"r{k}" for k in range(60)])
    with pytest.warns(FitWarning, match=f"row {y.idxmin()} has a derivative that is not finite"):
        assert maximize(log_density, y, {"least": y.min()}).status == "max_steps"
    with pytest.warns(FitWarning, match=f"row {y.idxmin()} is not finite"):
        assert maximize(log_density, y, {"least": y.min() + 1e-9}).status == "non_finite"


@pytest.mark.slow
def test_a_density_that_saw_no_slope_has_no_estimate():
    def log_density(params, series):
        return -((series["y"] - line(series["x"], **params)) ** 2) / 2

    data = {"x": WAVELENGTHS, "y": SPECTRUM}
    with pytest.warns(FitWarning, match="no slope in centre"):
        assert not maximize(log_density, data, {"centre": 1.0, "baseline": 0.0}).converged
