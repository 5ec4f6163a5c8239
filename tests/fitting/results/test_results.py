"""Quantiles, members and tables of results."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests import oracle
from tests.strict import assert_array_equal
from twint_jax import FitWarning, compare, fit, regress

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(RNG.standard_t(3, (60, 3)), columns=["gold", "oil", "tin"])
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
HOSTILE = "<script>alert('$x$')</script>\n"


@pytest.mark.core
def test_quantile_and_shortfall_against_quadrature():
    result = fit(FRAME.gold)
    df, loc, scale = result.params.values()

    def density(x):
        return np.exp(oracle.log_twin((x - loc) / scale, df)) / scale

    quantile = result.quantile(0.01)
    assert integrate.quad(density, -np.inf, quantile)[0] == pytest.approx(0.01, rel=1e-8)
    below = integrate.quad(lambda x: x * density(x), -np.inf, quantile)[0]
    assert result.expected_shortfall(0.01) == pytest.approx(below / 0.01, rel=1e-7)


@pytest.mark.parametrize(("unit", "origin"), [(1e-50, 0), (1, 1e8), (1e200, 0), (2.0**-1040, 0)])
def test_value_at_risk_is_float64_in_any_units(unit, origin):
    y = np.round(FRAME.gold * 4096)
    with jax.enable_x64(False):
        plain, moved = fit(y), fit(y * unit + origin * 4096)
        for name in ("quantile", "expected_shortfall"):
            got = (getattr(moved, name)(0.01) - origin * 4096) / unit
            assert got == pytest.approx(getattr(plain, name)(0.01), rel=1e-6)
        with pytest.warns(FitWarning, match="float32.*quantile"):
            assert moved.distribution.batch_shape == ()
        with warnings.catch_warnings(action="error"):
            assert plain.distribution.batch_shape == ()
    with warnings.catch_warnings(action="error"):
        assert moved.distribution.scale == moved.params["scale"]


def test_quantiles_are_labelled_as_a_comparisons_are():
    with pytest.warns(FitWarning):
        result = fit(FRAME.assign(flat=1.0), "normal")
        comparison = compare(FRAME.assign(flat=1.0), ["normal"])
    table = result.quantile([0.01, 0.5])
    pd.testing.assert_frame_equal(table, comparison.quantile([0.01, 0.5]))
    pd.testing.assert_series_equal(result.quantile(0.01), comparison.quantile(0.01))
    want = stats.norm.ppf(0.01, FRAME.oil.mean(), FRAME.oil.std(ddof=0))
    assert table.loc["oil", 0.01] == pytest.approx(want) and table.loc["flat"].isna().all()
    assert fit(np.ones((2, 3, 1)) * FRAME.oil.values).quantile([0.1]).shape == (2, 3, 1)
    for p in (1.5, np.nan, [[0.1]]):
        with pytest.raises(ValueError, match="probability"):
            result.quantile(p)


def test_a_regression_has_a_quantile_for_each_row():
    result = regress("gold ~ oil", data=FRAME.set_axis(range(100, 160)), family="normal")
    scale, new = result.params["scale"], pd.DataFrame({"oil": [1.0, 2.0]}, ["a", "b"])
    want = stats.norm.ppf(0.05, result.predict(), scale)
    pd.testing.assert_series_equal(result.quantile(0.05), pd.Series(want, range(100, 160)))
    shortfalls = result.expected_shortfall([0.1, 0.5], new)
    assert shortfalls.loc["b", 0.5] == pytest.approx(
        result.predict(new)["b"] - scale * np.sqrt(2 / np.pi)
    )


def test_one_series_by_label_or_position():
    result = fit(FRAME)
    for key in ("oil", 1, -2, np.int64(1)):
        assert result[key].params == pytest.approx(fit(FRAME.oil).params, rel=1e-9)
    assert result["oil"].quantile(0.01) == result.quantile(0.01)["oil"]
    numbered = fit(FRAME.set_axis([2, 0, 7], axis=1))
    assert numbered[0].loglik == result.loglik["oil"]  # a label comes before a position
    cube = fit(np.stack([FRAME.T.values, FRAME.T.values[::-1]]))
    assert cube[1, 0].loglik == pytest.approx(result.loglik["tin"])
    both = regress("gold + tin ~ oil", data=FRAME, family="normal")
    assert both["tin"].predict({"oil": [2.0]})[0] == both.predict({"oil": [2.0]}).loc[0, "tin"]


@pytest.mark.parametrize(
    ("pick", "error"),
    [
        (lambda r: r["lead"], KeyError),
        (lambda r: r[True], KeyError),
        (lambda r: r[["gold", "oil"]], KeyError),
        (lambda r: r[3], IndexError),
        (lambda r: r["oil"][0], IndexError),
        (lambda r: fit(FRAME.set_axis(list("aab"), axis=1))["a"], KeyError),
        (list, TypeError),
    ],
)
def test_what_is_not_one_series(pick, error):
    with pytest.raises(error):
        pick(fit(FRAME))


def test_a_notebook_shows_a_table_and_labels_stay_text():
    frame = FRAME.rename(columns={"oil": HOSTILE})
    line = regress("gold ~ .", data=frame, family="normal")
    for result in (fit(frame), line, compare(frame, ["normal", "twint"])):
        page = result._repr_html_()
        assert "<table" in page and "&lt;script&gt;" in page and "<script>" not in page
    assert f"{line.coef['tin']:.5g}" in line._repr_html_()
    assert len(line.summary().splitlines()) == 8 and "\n" not in repr(line)
    assert fit(np.ones((500, 1)) * FRAME.gold.values)._repr_html_().count("<tr") < 25


def test_names_that_would_collide_in_a_table_are_kept_apart():
    for names in (["x", "x_stderr"], ["x", "x"], [1, "1"]):
        result = regress(FRAME.gold, FRAME[["oil", "tin"]].set_axis(names, axis=1), family="normal")
        assert result.to_frame().shape == (1, 12)
        assert_array_equal(result.to_frame().iloc[0, :2], result.coef)
