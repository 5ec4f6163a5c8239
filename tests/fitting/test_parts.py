"""Groups, windows and named axes. Each part's fit must be that of its data alone."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, compare, fit, plot, regress

RNG = np.random.default_rng(0)
SIZES = {"tin": 300, "gold": 40, "oil": 150}
LONG = pd.DataFrame({"ticker": RNG.permutation(np.repeat(list(SIZES), list(SIZES.values())))})
LONG.index = pd.date_range("2020-01-01", periods=len(LONG), name="day")
LONG["x"] = RNG.normal(size=len(LONG))
LONG["ret"] = LONG.ticker.map(SIZES) / 100 * LONG.x + RNG.standard_t(3, len(LONG))
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
LONG.iloc[[3, 200], 2] = np.nan
WIDE = LONG[["ret", "x"]]


def assert_same(result, alone):
    pd.testing.assert_frame_equal(result.to_frame(), alone.to_frame(), rtol=1e-5)


@pytest.mark.core
def test_a_group_is_its_data_fitted_alone(rng):
    weights = pd.Series(rng.integers(1, 3, len(LONG)), LONG.index)
    held = pd.Series({"tin": 3.0, "gold": 4.0, "oil": 5.0})
    result = fit(LONG.ret, by=LONG.ticker[::-1], weights=weights, fixed={"df": held})
    assert list(result.params["df"].items()) == [("gold", 4), ("oil", 5), ("tin", 3)]
    for ticker, rows in LONG.groupby("ticker"):
        alone = fit(rows.ret, weights=weights, fixed={"df": held[ticker]})
        assert_same(result[ticker], alone)
    for method in ("profile", "bootstrap"):
        ends = result.confint(method=method, parameters="loc", draws=16)["loc"]
        wanted = alone.confint(method=method, parameters="loc", draws=16)["loc"]
        assert_allclose([end["tin"] for end in ends], wanted, rtol=1e-5)
    assert len(plot.qq(result, series="gold").lines[1].get_xdata()) <= 40


def test_every_way_to_give_groups():
    wanted = fit(LONG.ret, by=LONG.ticker).loglik
    unused_first = pd.Categorical(LONG.ticker, ["lead", "gold", "oil", "tin"])
    polars = pl.DataFrame({"ticker": list(LONG.ticker), "ret": LONG.ret.to_numpy()})
    for loglik in (
        fit(LONG.groupby("ticker")["ret"]).loglik,
        fit(LONG.groupby("ticker", sort=False)[["ret"]]).loglik["ret"].sort_index(),
        fit(LONG.groupby("ticker", as_index=False)).loglik["ret"],
        fit(LONG.ret.groupby(unused_first, observed=False)).loglik,
        fit(LONG, by="ticker").loglik["ret"],
        fit(LONG.ret.to_numpy(), by=list(LONG.ticker)).loglik,
        fit(polars, by="ticker").loglik["ret"],
        fit(polars["ret"], by=polars["ticker"]).loglik,
        compare(LONG.ret, ["twint"], by=LONG.ticker).fits["twint"].loglik,
    ):
        assert list(loglik.index) == list(wanted.index)
        assert_allclose(loglik, wanted)
    by_two = fit(LONG.ret, "normal", by=[LONG.ticker, LONG.x > 0])
    means = LONG.ret.groupby([LONG.ticker, LONG.x > 0]).mean()
    pd.testing.assert_series_equal(by_two.params["loc"], means, check_names=False)


@pytest.mark.parametrize(
    "keys",
    [
        np.repeat([7, 2, 5], 20),
        np.repeat([7, 2, 7, 5], 20),
        np.tile([7, 2, 5], 20),
        np.tile(["tin", "gold", "oil"], 20),
        np.tile([7, 2, 5], 20)[:-1],
        np.tile([7, 2, 2, 5], 20),
        np.append(np.tile([7, 2, 5], 20), [7, 5, 2]),
    ],
)
def test_groups_in_any_order_of_rows(keys):
    y = WIDE.x.iloc[: len(keys)].reset_index(drop=True)
    means = fit(y, "normal", by=keys).params["loc"]
    pd.testing.assert_series_equal(means, y.groupby(keys).mean(), check_names=False)
    rolling = fit(y, "normal", by=keys, window=10).params["loc"]
    wanted = y.groupby(keys).rolling(10).mean().dropna()
    assert rolling.to_dict() == pytest.approx(wanted.to_dict())


@pytest.mark.core
def test_a_window_is_its_data_fitted_alone():
    result = fit(WIDE, window=200, step=70)
    ends = WIDE.index[199::70]
    assert result.params["df"].index.equals(ends) and list(result.loglik) == ["ret", "x"]
    for k, end in enumerate(ends):
        assert_same(result["ret", end], fit(WIDE.ret.iloc[70 * k : 70 * k + 200]))
    pd.testing.assert_series_equal(result["x"].aic, result.aic["x"], check_names=False)
    assert result.to_frame().loc[("x", ends[2]), "aic"] == result.aic.loc[ends[2], "x"]
    assert result.quantile([0.01, 0.5])["x", 0.5].equals(result.quantile(0.5)["x"])
    arrays = fit(WIDE.to_numpy(), axis=0, window=200, step=70)
    assert_array_equal(arrays.loglik, result.loglik.T)
    held = fit(WIDE, window=200, step=70, fixed={"df": pd.Series({"x": 9, "ret": 2})})
    assert held.params["df"].iloc[-1].to_dict() == pytest.approx({"ret": 2, "x": 9})


def test_windows_within_groups():
    with pytest.warns(FitWarning, match="1 groups, such as gold"):
        result = fit(LONG.ret, "normal", by=LONG.ticker, window=100, step=50)
    rolling = LONG.groupby("ticker").ret.rolling(100, min_periods=1).mean()
    assert result.loglik.groupby(level=0).size().to_dict() == {"oil": 2, "tin": 5}
    assert_allclose(result.params["loc"], rolling[result.loglik.index])
    assert len(result["tin"].loglik) == 5


def test_grouped_and_rolling_regressions():
    grouped = regress("ret ~ .", data=LONG, by="ticker")
    assert grouped.coef.shape == (3, 2) and grouped.dropped.sum() == 2
    assert grouped.residuals.index.equals(LONG.index)
    for ticker, rows in LONG.groupby("ticker"):
        alone = regress("ret ~ x", data=rows)
        assert_same(grouped[ticker], alone)
        for name in ("residuals", "robustness_weights"):
            own = getattr(grouped, name)[rows.index]
            assert_allclose(own, getattr(alone, name), atol=1e-6, equal_nan=True)
        new = {"x": [1.0, 2.0]}
        assert_allclose(grouped.predict(new)[ticker], alone.predict(new), rtol=1e-6)
        assert grouped[ticker].predict().index.equals(rows.index)
    assert_same(regress("ret ~ x", data=LONG.groupby("ticker")), grouped)
    assert_same(pickle.loads(pickle.dumps(grouped))["oil"], grouped["oil"])

    rolling = regress("ret ~ x", data=LONG, window=200, step=100)
    alone = regress("ret ~ x", data=LONG.iloc[100:300])
    assert_same(rolling[LONG.index[299]], alone)
    assert_allclose(rolling.residuals[1], alone.residuals, atol=1e-6, equal_nan=True)
    assert rolling.dropped.tolist() == [1, 1, 1]


def test_rolling_multivariate_fits():
    result = fit(WIDE, "multivariate", window=300, step=150)
    assert_same(result[1], fit(WIDE.iloc[150:450], "multivariate"))
    assert result.params["loc"].index.equals(WIDE.index[299::150])


def test_windows_are_views_in_a_pickle(rng):
    y = rng.normal(size=20_000)
    result = fit(y, "normal", window=1001)
    stored = pickle.dumps(result)
    assert len(stored) < 4e6 and result.loglik.shape == (19_000,)
    assert_allclose(result.params["loc"], np.convolve(y, np.ones(1001) / 1001, "valid"))
    assert_same(pickle.loads(stored)[-1], fit(y[-1001:], "normal"))


UNEQUAL = """
import resource, sys, numpy as np, twint_jax
rng = np.random.default_rng(0)
keys = rng.permutation(np.repeat(np.arange(10_001), [50] * 10_000 + [10**6]))
result = twint_jax.fit(rng.standard_t(4, len(keys)), by=keys)
assert result.nobs[10_000] == 10**6 and result.converged.all()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of memory")
def test_small_groups_are_not_padded_to_a_large_one():
    assert int(subprocess.check_output([sys.executable, "-c", UNEQUAL])) < 1e6  # kB


def test_named_axes(rng):
    coords = {"model": ["u", "v"], "time": LONG.index[:200].rename("time"), "site": [5, 3, 8]}
    data = xr.DataArray(rng.standard_t(3, (2, 200, 3)), coords)
    data = data.assign_coords(half=("time", np.arange(200) // 100))
    weights = xr.DataArray(rng.integers(1, 3, (3, 200)), {k: coords[k] for k in ("site", "time")})
    held = xr.DataArray([4.0, 2.0, 3.0], {"site": [8, 5, 3]})
    result = fit(data, axis="time", weights=weights.sortby("site"), fixed={"df": held})
    alone = fit(data.values[1, :, 2], weights=weights.values[2], fixed={"df": 4})
    assert result.loglik.dims == ("model", "site")
    assert result.loglik.sel(model="v", site=8) == pytest.approx(alone.loglik)
    assert result.quantile([0.1, 0.2]).sel(model="v", site=8, p=0.2) == pytest.approx(
        alone.quantile(0.2)
    )
    assert result.to_frame().loc[("v", 8), "loglik"] == pytest.approx(alone.loglik)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(result)).status, result.status)

    halves = fit(data, "normal", axis="time", by="half").params["loc"]
    xr.testing.assert_allclose(halves, data.groupby("half").mean().transpose(*halves.dims))
    rolling = fit(data, "normal", axis="time", window=100, step=100).params["loc"]
    assert rolling.indexes["time"].equals(coords["time"][99::100])
    assert_allclose(rolling, halves)

    design = xr.DataArray(rng.normal(size=(2, 200)), {"term": ["a", "b"], "time": coords["time"]})
    line = regress(data[0], design[:, ::-1], axis="time")
    wanted = regress(data.values[0, :, 1], design.values.T)
    assert line.coef.sel(site=3, element="b") == pytest.approx(wanted.coef[1])
    assert_allclose(line.residuals.sel(site=3), wanted.residuals, atol=1e-6)
    with pytest.raises(ValueError, match="not among the data's dimensions"):
        fit(data, axis="day")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(LONG.ret, by=LONG.ticker.where(LONG.x > -2)), "by is missing in .* row 20"),
        (lambda: fit(LONG.ret.values, by=["a", "b"]), "by names 'a'"),
        (lambda: fit(LONG.ret.values, by=[1, 2]), "by has shape"),
        (lambda: fit(LONG.ret, by=3), "one label for each row"),
        (lambda: fit(LONG.groupby("ticker"), by="x"), "GroupBy already"),
        (lambda: fit(LONG.ret.rolling(5)), "not Rolling"),
        (lambda: fit(LONG.ret, window=491), "490 rows, so window=491"),
        (lambda: fit(LONG.ret, window="30D"), "window must be an integer"),
        (lambda: fit(LONG.ret, window=50, step=0), "step must be"),
        (lambda: fit(LONG.ret, step=5), "give window="),
        (lambda: fit(LONG.ret, axis="day"), "only a DataArray"),
    ],
)
def test_bad_parts(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
