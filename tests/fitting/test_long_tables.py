"""`by`, `window` and `step` for `curve_fit` and `maximize`, and what follows a curve's fit."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.strict import assert_allclose
from twint_jax import FitWarning, curve_fit, fit, maximize, plot

RATES = pd.Series({"slow": 0.3, "fast": 1.0, "mid": 0.6})
LEAST_SQUARES = {"family": "normal", "estimator": "robust"}
POSITIVE = {"rate": (0, None)}


@pytest.fixture
def long(rng):
    """Three groups of unequal size, whose rows are mixed."""
    drug = rng.permutation(np.repeat(RATES.index, [14, 17, 20]))
    frame = pd.DataFrame({"drug": drug, "time": rng.uniform(0, 5, 51)}, index=np.arange(51) + 100)
    rate = RATES[drug].to_numpy()
    level = 10 * np.exp(-rate * frame["time"]) + 0.1 * rng.normal(size=51)
    return frame.assign(level=level, wait=rng.exponential(1 / rate))


def decay(time, height, rate):
    return height * jnp.exp(-rate * time)


def fitted(long, p0=(8, 0.5), **options):
    return curve_fit(decay, long["time"], long["level"], p0, **LEAST_SQUARES | options)


def by_scipy(rows):
    options = {"xtol": 1e-13, "ftol": 1e-13}
    return optimize.curve_fit(
        lambda time, a, k: a * np.exp(-k * time), rows["time"], rows["level"], [8, 0.5], **options
    )


@pytest.mark.core
def test_each_group_is_scipys_fit_and_rows_stay_in_the_tables_order(long):
    long.loc[107, "level"] += 3
    result = fitted(long, by=long["drug"].sort_values())  # which is matched by label
    half_life = result.derive(lambda p: jnp.log(2) / p["coef"]["rate"])
    assert list(long.index[result.outliers]) == [107]
    for drug, rows in long.groupby("drug"):
        (height, rate), covariance = by_scipy(rows)
        shape = np.exp(-rate * rows["time"])
        jacobian = np.column_stack([shape, -height * rows["time"] * shape])
        residuals = rows["level"] - height * shape
        low, high = (end[rows.index] for end in result.confidence_band())
        t = np.ptp(result[drug].confint()["coef"], axis=0)[1] / np.sqrt(covariance[1, 1])
        pairs = [
            (result.coef.loc[drug], [height, rate]),
            (result.residuals[rows.index], residuals),
            (result.leverage[rows.index], np.diag(jacobian @ np.linalg.pinv(jacobian))),
            (result.rsquared[drug], 1 - np.mean(residuals**2) / np.var(rows["level"])),
            (high - low, t * np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))),
            (result.wald_test("rate = 2").statistic[drug], (rate - 2) ** 2 / covariance[1, 1]),
            (half_life.stderr[drug], np.log(2) / rate**2 * np.sqrt(covariance[1, 1])),
            (result.predict([0.0])[drug], height),
            (result.prediction_band()[0][rows.index], result[drug].prediction_band()[0]),
        ]
        for found, expected in pairs:
            assert_allclose(found, expected, rtol=1e-5, atol=1e-6)

    ax = plot.curve(result, series=long.loc[107, "drug"])
    assert ax.collections[-1].get_offsets().tolist() == [list(long.loc[107, ["time", "level"]])]
    plt.close("all")
    assert pickle.loads(pickle.dumps(result)).residuals.equals(result.residuals)


def test_a_groupby_an_index_level_and_several_responses(long):
    expected = fitted(long, by=long["drug"]).coef
    grouped = long.groupby("drug")
    same = [
        curve_fit(decay, grouped["time"], grouped["level"], [8, 0.5], **LEAST_SQUARES),
        fitted(long.set_index("drug", append=True), by="drug"),
    ]
    assert all(result.coef.equals(expected) for result in same)
    both = long[["level"]].assign(twice=2 * long["level"])
    result = curve_fit(decay, long["time"], both, expected[::-1], by=long["drug"], **LEAST_SQUARES)
    assert_allclose(result.coef["twice"], expected * [2, 1], rtol=1e-6)
    assert_allclose(result.residuals["twice"], 2 * same[0].residuals, atol=1e-6)


def test_a_plain_series_of_held_values_still_has_one_for_each_response(long):
    both = long[["level", "wait"]]
    held = {"scale": pd.Series([1.0, 2.0])}
    result = fit(both, "normal", by=np.arange(51) % 2, fixed=held)  # whose groups are 0 and 1
    assert result.params["scale"].to_numpy().tolist() == [[1, 2], [1, 2]]


def test_windows_within_groups(long):
    held = {"height": pd.Series({"mid": 9.0, "slow": 10.0, "fast": 11.0})}
    result = fitted(long, by=long["drug"], window=12, step=5, fixed=held)
    assert list(result.coef["height"]) == [11, 11, 9, 9, 10]
    rows = long[long["drug"] == "mid"][5:17]
    alone = fitted(rows, fixed={"height": 9})
    assert_allclose(result.coef.loc["mid", rows.index[-1]], alone.coef)
    assert_allclose(result.leverage[3], alone.leverage)


def wave(x, frequency):
    return jnp.sin(frequency * x)


def test_p0_goes_by_label(rng):
    """Each group finds its own frequency only from its own start."""
    truth = pd.Series({30: 9.0, 10: 2.0, 20: 5.0})
    group = np.repeat(truth.index, 40)
    x = rng.uniform(0, 6, 120)
    y = np.sin(truth[group].to_numpy() * x) + 0.05 * rng.normal(size=120)
    start = pd.concat([truth + 0.1, pd.Series({99: 1.0})])
    for p0 in [
        {"frequency": start},
        {"frequency": start.to_dict()},
        start.to_frame("frequency"),
        {label: [value] for label, value in start.items()},
        {label: {"frequency": value} for label, value in start.items()},
        [[2.1], [5.1], [9.1]],
    ]:
        result = curve_fit(wave, x, y, p0, by=group, **LEAST_SQUARES)
        assert_allclose(result.coef["frequency"][truth.index], truth, atol=0.02)
    with pytest.raises(ValueError, match=r"lacks \[10\]"):
        curve_fit(wave, x, y, {"frequency": truth.drop(10)}, by=group, **LEAST_SQUARES)


def exponential(params, wait):
    return jnp.log(params["rate"]) - params["rate"] * wait


def by_name(params, series):
    return exponential(params, series["wait"])


@pytest.mark.core
def test_maximize_takes_every_form_of_a_long_table(long):
    expected = 1 / long.groupby("drug")["wait"].mean()
    start = {"rate": pd.concat([RATES, pd.Series({"unused": 1.0})])}
    for function, data, by in [
        (exponential, long["wait"], long["drug"]),
        (exponential, long.groupby("drug")["wait"], None),
        (exponential, long[["drug", "wait"]], "drug"),
        (by_name, long, "drug"),
        (by_name, long.groupby("drug"), None),
        (by_name, {"wait": long["wait"].to_numpy(), "drug": list(long["drug"])}, "drug"),
    ]:
        rates = maximize(function, data, start, POSITIVE, by=by).params["rate"]
        pd.testing.assert_series_equal(rates.squeeze(), expected, check_names=False)

    result = maximize(by_name, long, start, POSITIVE, by="drug")
    mean = result.derive(lambda p: 1 / p["rate"])
    assert_allclose(mean.stderr, result.stderr["rate"] / expected**2, rtol=1e-6)
    windows = maximize(exponential, long["wait"], {"rate": 1}, POSITIVE, window=20, step=10)
    assert_allclose(windows.params["rate"], 1 / long["wait"].rolling(20).mean()[19::10])
    assert list(windows.params["rate"].index) == [119, 129, 139, 149]


def test_a_start_goes_by_label_and_a_bad_row_is_named_as_the_table_has_it(long):
    def below_a_limit(params, wait):
        return exponential(params, wait) + 0 * jnp.log(params["limit"] - wait)

    longest = long.groupby("drug")["wait"].max()
    limit = (longest + 1e-3 * pd.Series({"fast": 1, "mid": -1, "slow": 1}))[::-1]
    row = long["wait"][long["drug"] == "mid"].idxmax()
    start = {"rate": RATES.to_dict(), "limit": limit}
    with pytest.warns(FitWarning, match=f"1 of 3 series.*row {row} of series mid"):
        maximize(below_a_limit, long["wait"], start, fixed={"limit": limit}, by=long["drug"])


def autoregression(params, y):
    return -((y[1:] - params["rho"] * y[:-1]) ** 2) / 2


def about_the_mean(params, series):
    return (
        -((series["level"] - params["slope"] * (series["time"] - series["time"].mean())) ** 2) / 2
    )


@pytest.mark.slow
def test_a_lag_sees_only_its_group_and_groups_share_a_program(long, signatures):
    result = maximize(autoregression, long["wait"], {"rho": 0.0}, by=long["drug"])
    for drug, wait in long.groupby("drug")["wait"]:
        now, before = wait.to_numpy()[1:], wait.to_numpy()[:-1]
        assert result.params["rho"][drug] == pytest.approx(now @ before / (before @ before))
    assert list(result.nobs) == [16, 19, 13] and len(signatures) == 1


@pytest.mark.slow
def test_a_function_that_reads_a_whole_group_is_given_no_padding(long):
    long = long[long["drug"] != "fast"]
    result = maximize(about_the_mean, long, {"slope": 0.0}, by="drug")
    ends = result.confint(method="profile")["slope"]
    assert_allclose(ends, result.confint()["slope"], rtol=1e-4)  # it is quadratic

    def centred(time, mean, slope):
        return mean + slope * (time - time.mean())

    curves = curve_fit(centred, long["time"], long["level"], by=long["drug"], **LEAST_SQUARES)
    for drug, rows in long.groupby("drug"):
        slope, intercept = np.polyfit(rows["time"], rows["level"], 1)
        assert result.params["slope"][drug] == pytest.approx(slope)
        assert_allclose(curves.coef.loc[drug], [rows["level"].mean(), slope])
        for line in (curves.predict()[rows.index], curves[drug].predict()):
            assert_allclose(line, intercept + slope * rows["time"])
    assert "R-squared" in pickle.loads(pickle.dumps(curves))["mid"].summary()  # with no function


def test_functions_that_cannot_take_these_groups_are_refused(long):
    many = pd.DataFrame({"drug": np.repeat(range(21), range(5, 26))}).assign(time=1.0, level=2.0)
    with pytest.raises(ValueError, match=r"the groups have 21, and the limit is 20.*nanmean"):
        maximize(about_the_mean, many, {"slope": 0.0}, by="drug")
    with pytest.raises(ValueError, match="takes a group of 20 rows, but fails on one of 17"):
        curve_fit(lambda x, a: a * x * jnp.ones(20), long["time"], long["level"], by=long["drug"])
