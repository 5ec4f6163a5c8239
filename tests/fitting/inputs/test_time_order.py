"""Whatever depends on the order of rows takes them oldest first, however the table has them."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import compare, curve_fit, fit, garch, maximize, regress
from twint_jax.fitting.inputs.time_order import timeline_of

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2019-11-04", periods=120, name="day")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), DAYS, ["x", "y"])
SHUFFLED = np.random.default_rng(0).permutation(120)
FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y", "%d %B %Y", "%Y%m%d", "%d.%m.%Y %H:%M"]
FORMATS += ["%H:%M %d/%m/%Y", "%I:%M:%S %p, %b %d %Y"]
INDEXES = {
    **{form: DAYS.strftime(form) for form in FORMATS},
    "with offsets": DAYS.tz_localize("Europe/Oslo").astype(str),
    "months": pd.period_range("2000-01", periods=120, freq="M").astype(str),
    "quarters": pd.period_range("1990Q1", periods=120, freq="Q").astype(str),
    "periods": DAYS.to_period("D"),
    "objects": pd.Index(DAYS.date),
    "integers": DAYS.strftime("%Y%m%d").astype(int),
    "categories": pd.CategoricalIndex(DAYS.strftime("%d/%m/%Y")),
    "a level": pd.MultiIndex.from_arrays([["DAX"] * 120, DAYS]),
    "a level of text": pd.MultiIndex.from_arrays([DAYS.strftime("%d/%m/%Y"), ["DAX"] * 120]),
}


def order_of(index):
    return timeline_of(pd.Index(index), None, None).checked_order()


@pytest.mark.core
@pytest.mark.parametrize("kind", INDEXES)
def test_dates_are_known_however_they_are_written(kind):
    index = INDEXES[kind]
    assert timeline_of(index, None, None).checked_order() is None
    for rows in (np.arange(120)[::-1], SHUFFLED):
        order = timeline_of(index[rows], None, None).checked_order()
        assert_array_equal(rows[order], np.arange(120))


@pytest.mark.core
@pytest.mark.parametrize("form", ["%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%d-%b-%y"])
def test_a_short_year_is_read_in_the_way_that_has_the_rows_sorted(form):
    assert order_of(DAYS.strftime(form)) is None
    assert_array_equal(order_of(DAYS.strftime(form)[::-1]), np.arange(120)[::-1])


@pytest.mark.core
@pytest.mark.parametrize("form", ["s{}", "{}", "1{:03}", "A-{}", "{}.5", "may{}x", "{0}-{0}"])
def test_other_labels_are_not_taken_for_dates(form):
    assert order_of([form.format(k) for k in range(59, 0, -1)]) is None
    assert order_of(range(2100, 1900, -1)) is None


@pytest.mark.core
@pytest.mark.parametrize("form", ["{}:{:02}", "{}:{:02}:30", "{}:{:02} PM", "{0}:{1:02} May {0}"])
def test_a_time_with_no_year_is_not_a_date_whatever_today_is(form):
    """pandas completes such a text from today's date, whose month is one of these hours."""
    for hour in range(1, 13):
        assert order_of([form.format(hour, minute) for minute in range(59, 0, -1)]) is None


def test_rows_of_one_date_or_of_none_stay_beside_their_neighbours():
    twice = DAYS.repeat(2).strftime("%Y-%m-%d").where(np.arange(240) != 60)
    assert order_of(twice) is None
    assert_array_equal(order_of(twice[::-1]), np.arange(240)[::-1])


def test_dates_that_leave_the_order_open_are_refused_with_a_cure_that_works():
    texts = ["01/03/2020", "02/02/2020", "03/01/2020"]
    y = pd.Series([1.0, 2.0, 4.0], texts)
    with pytest.raises(ValueError, match=r"'01/03/2020', are ambiguous.*to_datetime"):
        fit(y, "normal", window=2)
    assert fit(y, "normal").converged
    cured = fit(y.set_axis(pd.to_datetime(texts, format="%d/%m/%Y")), "normal", window=2)
    assert_allclose(cured.params["loc"], [3, 1.5])

    long = pd.concat({"a": FRAME, "b": FRAME[::-1]}, names=["firm"])
    with pytest.raises(ValueError, match=r"repeat and are not sorted.*by="):
        ols("y ~ lag(x)", long)
    assert ols("y ~ I(x - x.mean())", long).converged
    coef = ols("y ~ lag(x)", long, by="firm").coef
    assert_allclose(coef, [ols("y ~ lag(x)", FRAME).coef] * 2)


def autoregression(params, y):
    return -((y[1:] - params["rho"] * y[:-1]) ** 2) / 2


def accumulating(x, rate):
    return rate * jnp.cumsum(x)


def ols(formula, data, **options):
    return regress(formula, data=data, family="normal", **options)


def gjr(returns, **options):
    return garch(returns, "t", asymmetric=True, **options)


CALLS = {
    "garch": lambda frame: gjr(frame.y),
    "windows": lambda frame: fit(frame, "normal", window=50, step=30),
    "compare": lambda frame: compare(frame.y, ["normal"], window=50, step=30).fits["normal"],
    "hac": lambda frame: ols("y ~ x", frame, cov_type="hac", lags=2),
    "lag": lambda frame: ols("y.diff() ~ center(lag(x))", frame),
    "lag in windows": lambda frame: ols("y ~ center(lag(x))", frame, window=50, step=30),
    "density": lambda frame: maximize(autoregression, frame.y, {"rho": 0.0}),
    "curve": lambda frame: curve_fit(accumulating, frame.x, frame.y, family="normal"),
}


@pytest.mark.parametrize("kind", CALLS)
def test_any_order_gives_what_oldest_first_gives(kind):
    frame = FRAME.set_axis(DAYS.strftime("%m/%d/%Y"))
    expected = CALLS[kind](frame)
    for table in (frame.iloc[::-1], frame.iloc[SHUFFLED]):
        result = CALLS[kind](table)
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
        if "window" in kind:
            continue
        restored = pickle.loads(pickle.dumps(result))
        for name in ("volatility", "std_residuals", "residuals", "leverage", "outliers"):
            if hasattr(type(result), name):
                wanted = getattr(expected, name).loc[table.index]
                pd.testing.assert_series_equal(getattr(restored, name), wanted)
        if hasattr(result, "predict"):
            new = table.x if kind == "curve" else table
            pd.testing.assert_series_equal(restored.predict(new), result.predict())
            assert_allclose(result.confidence_band(new), result.confidence_band(), equal_nan=True)


@pytest.mark.parametrize(
    "options", [{}, {"window": 50, "step": 30}, {"cov_type": "hac", "lags": 2}]
)
def test_a_column_dates_the_rows_of_a_frame_that_has_no_labels(options):
    frame = FRAME.reset_index().assign(day=DAYS.strftime("%d/%m/%Y"))
    expected = ols("y ~ lag(x)", frame, **options)
    result = ols("y ~ lag(x)", pl.DataFrame(frame[::-1].to_dict("list")), **options)
    assert_allclose(result.stderr["coef"], expected.stderr["coef"])
    if "window" not in options:
        assert_allclose(result.residuals[::-1], expected.residuals, equal_nan=True)

    born = frame.drop(columns="day").assign(born=DAYS[SHUFFLED])
    assert_allclose(ols("y ~ lag(x)", born, **options).coef, expected.coef)


def test_each_series_and_group_has_an_order_of_its_own():
    expected = gjr([FRAME.y, FRAME.x[:100]])
    listed = gjr([FRAME.y[::-1], FRAME.x[:100].sample(frac=1, random_state=0)])
    assert_allclose(listed.forecast(2), expected.forecast(2))
    assert_allclose(listed.volatility[0], expected.volatility[0, ::-1])
    assert_allclose(listed[0].volatility, listed.volatility[0])

    long = pd.concat({"a": FRAME.y[::-1], "b": FRAME.x[:100]}, names=["firm"])
    grouped = gjr(long, by="firm")
    assert_allclose(grouped.forecast(2), expected.forecast(2), rtol=1e-6)
    assert_allclose(grouped.volatility["a"], listed.volatility[0], rtol=1e-6)

    rolling = fit(xr.DataArray(FRAME.y[::-1]), "normal", axis="day", window=50).params["loc"]
    pd.testing.assert_series_equal(
        rolling.to_series(), FRAME.y.rolling(50).mean()[49:], check_names=False, check_freq=False
    )


def test_rows_are_not_parted_from_an_outside_array():
    newest_first = FRAME[::-1]
    x = newest_first.x.to_numpy()
    result = maximize(lambda p, y: -((y - p["slope"] * x) ** 2), newest_first.y, {"slope": 0.0})
    assert result.params["slope"] == pytest.approx(x @ newest_first.y / (x @ x))
    with pytest.raises(ValueError, match="reads an array from outside"):
        maximize(lambda p, y: autoregression(p, y - x), newest_first.y, {"rho": 0.0})
