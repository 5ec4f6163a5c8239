"""DataArrays match by label, whether or not the axis is given by name."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import fit, regress
from twint_jax.fitting.curve.reader import read_curves
from twint_jax.fitting.custom.reader import read_named_series
from twint_jax.fitting.inputs.row_wise import RowArguments

pytestmark = pytest.mark.core

LATITUDES = np.arange(60, 0, -10)
Y = xr.DataArray([1.0, 2, 3, 11, 12, 13], {"lat": LATITUDES})
WEIGHTS = xr.DataArray([0, 0, 0, 1, 1, 1], {"lat": LATITUDES[::-1]})


def field():
    days = pd.date_range("2020-03-01", periods=40, tz="Europe/Oslo", name="time")
    data = xr.DataArray(
        np.random.default_rng(0).normal(size=(3, 40)), {"site": [5, 3, 8], "time": days}
    )
    return data.assign_coords(height=("site", [1.5, 2.5, 9.0]), run="first", k=("time", range(40)))


def backwards(array):
    return array.isel(dict.fromkeys(array.dims, slice(None, None, -1))).T


@pytest.mark.parametrize("axis", [-1, 0, "lat"])
def test_weights_match_by_label(axis):
    for weights in (WEIGHTS, WEIGHTS.to_series()):
        mean = fit(Y, "normal", axis, weights).params["loc"]
        assert mean == pytest.approx(2) and isinstance(mean, xr.DataArray)
    assert fit(Y.to_series(), "normal", weights=WEIGHTS).params["loc"] == pytest.approx(2)
    with pytest.raises(ValueError, match="labels of weights do not match"):
        fit(Y, "normal", axis, WEIGHTS.assign_coords(lat=LATITUDES + 1))


def test_arrays_with_no_labels_still_go_by_position():
    assert fit(Y, "normal", weights=xr.DataArray(WEIGHTS.values)).params["loc"] == pytest.approx(12)


def test_every_argument_matches_and_the_results_are_labelled():
    data = field()
    weights = (data > -1).astype(int)
    held = data.height.rename("scale")
    given = {"weights": backwards(weights), "fixed": {"scale": backwards(held)}}
    result = fit(data, "normal", **given)
    assert result.loglik.dims == ("site",)
    assert_allclose(result.params["loc"], data.weighted(weights).mean("time"))
    assert_allclose(result.params["scale"], held)
    by_series = fit(data, "normal", fixed={"scale": held.to_series()[::-1]})
    assert_allclose(by_series.params["scale"], held)
    rolling = fit(data[0], "normal", window=20, step=20, weights=backwards(weights[0]))
    assert rolling.loglik.dims == ("time",)
    halves = fit(data[0], "normal", by=backwards(data.k // 20)).params["loc"]
    assert_allclose(halves, data[0].values.reshape(2, 20).mean(axis=1))


def test_designs_and_curves_match_by_label():
    data = field()
    design = data[1:].rename(site="term").T
    expected, *_ = np.linalg.lstsq(design.values, data[0].values)
    for given in (design[::-1], design.T, design.to_pandas()[::-1]):
        result = regress(data[0], given, family="normal")
        assert_allclose(result.coef, expected)
    pd.testing.assert_series_equal(
        result.predict().to_series(),
        design.to_pandas() @ expected,
        check_names=False,
        check_freq=False,
    )
    named = regress(data[0], design, family="normal", axis="time")
    assert_allclose(named.predict(design[:, ::-1]), design.values @ expected)

    for x in (backwards(data), data[:, ::-1]):
        seen, _ = next(read_curves(x, data, -1, RowArguments()))
        assert_array_equal(seen.data.covariates["design"][..., 0], data)
    arrays = {"y": data, "x": backwards(data), "k": backwards(data.k)}
    covariates = read_named_series(arrays, -1, RowArguments()).seen.data.covariates
    assert_array_equal(covariates["1"][..., 0], data)
    assert_array_equal(covariates["2"][..., 0], data.k)


def test_a_key_keeps_its_time_zone():
    data = field()
    weeks = data.indexes["time"][np.arange(40) // 10 * 10]
    data = data[0].assign_coords(week=("time", weeks))
    for labels in (
        fit(data, "normal", axis="time", by="week").loglik.indexes["week"],
        fit(data, "normal", by="week").loglik.indexes["week"],
        fit(data.values, "normal", by=data.week).loglik.index,
    ):
        assert list(labels) == list(weeks.unique()) and str(labels.tz) == "Europe/Oslo"


def test_a_result_keeps_the_other_coordinates():
    data = field()
    fitted = regress(data, np.ones((40, 1)), family="normal", axis="time")
    for result in (fitted, pickle.loads(pickle.dumps(fitted))):
        xr.testing.assert_allclose(result.params["scale"], data.std("time", ddof=1))
        xr.testing.assert_allclose(result.residuals, data - data.mean("time"))
        assert set(result.predict([[1.0]]).coords) == {"site", "height", "run"}
    rolling = fit(data, "normal", axis="time", window=20, step=20).params["loc"]
    xr.testing.assert_allclose(rolling, data.rolling(time=20).mean()[:, 19::20])

    grid = xr.DataArray(data.values.reshape(3, 2, 20), dims=("y", "x", "time"))
    grid = grid.assign_coords(lat=(("y", "x"), np.arange(6).reshape(3, 2)))
    xr.testing.assert_allclose(fit(grid, "normal", axis="time").params["loc"], grid.mean("time"))
