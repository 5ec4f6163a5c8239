"""Whatever depends on the order of rows says so when their dates are not in order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from twint_jax import FitWarning, compare, fit, garch, maximize, regress
from twint_jax.fitting.inputs import time_order
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.plain.reader import read_series

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")

DAYS = pd.bdate_range("2019-11-04", periods=120, name="day")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), DAYS, ["x", "y"])
FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%y", "%Y%m%d"]
INDEXES = {
    **{form: DAYS.strftime(form) for form in FORMATS},
    "with offsets": DAYS.tz_localize("Europe/Oslo").astype(str),
    "months": pd.period_range("2000-01", periods=120, freq="M").astype(str),
    "quarters": pd.period_range("1990Q1", periods=120, freq="Q").astype(str),
    "integers": DAYS.strftime("%Y%m%d").astype(int),
    "categories": pd.CategoricalIndex(DAYS.strftime("%d/%m/%Y")),
    "with a gap": DAYS.strftime("%Y-%m-%d").where(np.arange(120) != 60),
    "a level": pd.MultiIndex.from_arrays([["DAX"] * 120, DAYS]),
    "a level of text": pd.MultiIndex.from_arrays([DAYS.strftime("%d/%m/%Y"), ["DAX"] * 120]),
}


def complaint(data, **given):
    return time_order.complaint(read_series("normal", data, given=RowArguments(**given))[1])


@pytest.mark.core
@pytest.mark.parametrize("kind", INDEXES)
def test_dates_are_known_however_they_are_written(kind):
    y = FRAME.y.set_axis(INDEXES[kind])
    assert not complaint(y)
    assert "oldest first" in complaint(y.iloc[::-1])
    assert complaint(y.iloc[[*range(70), 71, 70, *range(72, 120)]])


@pytest.mark.parametrize("labels", ["s{}", "{}", "1000{}", "A-{}", "{}.5", "may{}x", "{0}-{0}"])
def test_other_labels_are_not_taken_for_dates(labels):
    assert not complaint(FRAME.y.set_axis([labels.format(k) for k in range(120, 0, -1)]))


def test_each_series_and_group_is_judged_alone():
    long = pd.concat({"a": FRAME.y, "b": FRAME.x}, names=["firm"])
    assert complaint(long) and not complaint(long, by="firm")
    assert complaint(pd.concat({"a": FRAME.y, "b": FRAME.x[::-1]}, names=["firm"]), by="firm")
    assert not complaint([FRAME.x, FRAME.y[:50]]) and complaint([FRAME.x, FRAME.y[::-1]])
    assert complaint(xr.DataArray(FRAME.y[::-1]))


def autoregression(params, y):
    return -((y[1:] - params["rho"] * y[:-1]) ** 2) / 2


def ols(formula, data, **options):
    return regress(formula, data=data, family="normal", **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: garch(frame.y, "t", asymmetric=True),
        lambda frame: fit(frame.y, "normal", window=60, step=60),
        lambda frame: compare(frame.y, ["normal"], window=60, step=60),
        lambda frame: ols("y ~ x", frame, cov_type="hac", lags=2),
        lambda frame: ols("y ~ lag(x)", frame),
        lambda frame: ols("y.diff() ~ x", frame),
        lambda frame: ols("y ~ lag(x)", frame.reset_index()),
        lambda frame: maximize(autoregression, frame.y, {"rho": 0.0}),
    ],
)
def test_what_depends_on_order_warns(call):
    frame = FRAME.set_axis(DAYS.strftime("%m/%d/%Y"))
    call(frame)
    with pytest.warns(FitWarning, match="oldest first"):
        call(frame.iloc[::-1])


def test_what_does_not_is_silent():
    newest_first = FRAME.iloc[::-1]
    assert fit(newest_first, "normal").converged.all()
    assert ols("y ~ center(x) + I(x**2 - x.mean()) + x.rank()", newest_first).converged
    assert maximize(lambda p, y: -((y - p["mean"]) ** 2), newest_first.y, {"mean": 0.0}).converged
    birthdays = np.random.default_rng(0).permutation(DAYS)
    assert ols("y ~ lag(x)", FRAME.reset_index(drop=True).assign(born=birthdays)).converged
