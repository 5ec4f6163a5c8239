"""Small, lopsided and discrete designs, which the default must answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, regress

pytestmark = pytest.mark.filterwarnings("error")


def intervals(result):
    return np.array(result.confint()["coef"])


@pytest.mark.parametrize("family", ["twint", "normal"])
def test_groups_of_one_row_leave_least_squares_on_the_others_degrees_of_freedom(family, rng):
    table = pd.DataFrame({"g": list("abcdefxxxxyyyy"), "y": rng.normal(size=14)})
    result = regress("y ~ g", data=table, family=family)
    peer = smf.ols("y ~ g", table).fit()
    assert_allclose(result.coef, peer.params, atol=1e-12)
    assert result.df_resid == 6 and np.all(result.robustness_weights == 1)
    assert_allclose(intervals(result), peer.conf_int().T, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "table"),
    [
        (
            "y ~ a + b",
            {"a": list("uvwuvw"), "b": list("pppqqq"), "y": [1.2, 2.3, 2.9, 2.4, 3.1, 4.4]},
        ),
        ("y ~ x", {"x": [1, 2, 3, 4], "y": [1.1, 1.9, 3.3, 3.9]}),
        ("y ~ x", {"x": [1, 2, 3], "y": [1.1, 1.9, 3.3]}),
        ("y ~ 1", {"y": [5.1, 4.7, 6.4]}),
    ],
)
def test_the_smallest_tables_get_the_textbooks_answer(formula, table):
    result = regress(formula, data=table)
    peer = smf.ols(formula, pd.DataFrame(table)).fit()
    assert_allclose(intervals(result), peer.conf_int().T, rtol=1e-9)
    expected = peer.get_prediction().conf_int(obs=True).T
    assert_allclose(result.confidence_band(), peer.get_prediction().conf_int().T, 1e-9)
    assert_allclose(result.prediction_band(), expected, rtol=1e-9)


@pytest.mark.parametrize("shift", [30, 1e4])
@pytest.mark.parametrize("formula", ["y ~ 0 + g", "y ~ g"])
def test_two_rows_that_disagree_get_an_interval_that_holds_both(formula, shift, rng):
    table = pd.DataFrame({"g": np.repeat(list("abcd"), [2, 10, 10, 10]), "y": rng.normal(size=32)})
    table.loc[0, "y"] += shift
    levels = {"g": list("abcd")}
    means = table.groupby("g")["y"].mean()
    for rows in (table, table[::-1], table.sample(frac=1, random_state=0)):
        result = regress(formula, data=rows)
        assert_allclose(result.predict(levels), means, atol=0.2)
        low, high = np.array(result.confidence_band(levels))
        assert low[0] < table["y"][1] and table["y"][0] < high[0]
        assert np.all(high[1:] - low[1:] < 2.5)


def test_such_rows_spoil_no_shared_slope(rng):
    table = pd.DataFrame({"g": np.repeat(list("abcd"), [2, 10, 10, 10]), "x": rng.normal(size=32)})
    table["y"] = table["x"] + rng.normal(size=32) + 300 * (table.index == 0)
    result = regress("y ~ 0 + g + x", data=table)
    low, high = intervals(result)
    assert low[0] < 0 and high[0] > 300 and low[-1] < 1 < high[-1] < low[-1] + 1.5


def test_a_mistyped_score_is_discounted_among_tied_ones(rng):
    table = pd.DataFrame({"g": np.arange(30) % 2, "y": rng.choice([3, 4, 4, 4, 5], 30) * 1.0})
    clean = regress("y ~ g", data=table.drop(0))
    table.loc[0, "y"] = 44
    result = regress("y ~ g", data=table)
    assert_allclose(result.coef, clean.coef, atol=0.1)
    assert_allclose(result.stderr["coef"], clean.stderr["coef"], rtol=0.35)


@pytest.mark.parametrize("step", [1, 0.1, 2.54])
def test_triplicates_that_agree_exactly_have_the_error_of_their_rounding(step):
    table = {"g": np.repeat([0, 1, 2], 3), "y": step * np.repeat([5.0, 6.0, 8.0], 3)}
    result = regress("y ~ 0 + C(g)", data=table)
    assert_allclose(result.coef, step * np.array([5, 6, 8]))
    assert result.params["scale"] == pytest.approx(step / 12**0.5)
    assert np.all(np.diff(intervals(result), axis=0) > step / 2)


def test_an_exact_line_is_returned_with_or_without_outliers(rng):
    x = rng.uniform(0, 10, 20)
    y = 1 + np.pi * x + np.array([[0], [50]]) * (np.arange(20) % 7 == 3)
    result = regress(y, np.column_stack([np.ones(20), x]))
    assert_allclose(result.coef, [[1, np.pi]] * 2, rtol=1e-11)
    assert list(result.status) == ["boundary"] * 2 and np.all(result.params["scale"] == 0)
    assert_array_equal(result.outliers, np.abs(y - 1 - np.pi * x) > 1)


def test_equal_responses_have_no_estimate_and_the_advice_gives_one():
    table = {"x": range(6), "y": [2.0] * 6}
    with pytest.warns(FitWarning, match="all equal.*hold scale with fixed="):
        assert regress("y ~ x", data=table, estimator="robust").status == "degenerate"
    held = regress("y ~ x", data=table, estimator="robust", fixed={"scale": 0.3})
    assert_allclose(held.coef, [2, 0], atol=1e-12)
