"""With `family="normal"`, all that follows a robust fit is statsmodels' ordinary least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.anova import anova_lm

from tests.strict import assert_allclose
from twint_jax import regress

TERMS = ["x", "z", "g", "h", "np.log(u)", "I(x ** 2)", "x:z", "x * g", "z * h", "g * h"]


def table(seed, rows=48):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.normal(100, 20, rows),
            "u": rng.lognormal(size=rows),
            "g": np.resize(list("abc"), rows),
            "h": np.resize(list("pq"), rows),
        },
        index=[f"row {k}" for k in range(rows)],
    )
    return frame.assign(y=1 + frame["x"] + rng.standard_t(2, rows))


def least_squares(formula, frame, **options):
    return regress(formula, data=frame, family="normal", estimator="robust", **options)


def assert_close(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)


@pytest.mark.core
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_generated_formulas(terms, has_intercept, seed):
    formula = "y ~ " + " + ".join([str(int(has_intercept)), *terms])
    frame = table(seed)
    frame.loc["row 5", "y"] = np.nan
    ours = least_squares(formula, frame)
    theirs = smf.ols(formula, frame).fit()
    assert_close(ours.rsquared, theirs.rsquared)
    assert_close(ours.leverage.drop("row 5"), theirs.get_influence().hat_matrix_diag)
    assert np.isnan(ours.leverage["row 5"])
    flagged = theirs.outlier_test().query("`bonf(p)` < 0.05").index
    assert list(frame.index[ours.outliers]) == list(flagged)

    new = table(seed + 1, rows=6)
    bands = theirs.get_prediction(new).summary_frame(alpha=0.1).to_numpy().T
    assert_close(ours.confidence_band(new, level=0.9), bands[2:4])
    assert_close(ours.prediction_band(new, level=0.9), bands[4:6])

    # With no intercept, patsy and formulaic may give the baseline's column to different terms.
    if has_intercept or not any("g" in term or "h" in term for term in terms):
        expected = anova_lm(theirs, typ=2).drop("Residual")[["df", "F", "PR(>F)"]]
        found = ours.anova()
        for each in (expected, found):
            each.index = [frozenset(name.split(":")) for name in each.index]
        assert set(found.index) == set(expected.index)
        assert_close(found, expected.loc[list(found.index)])


@pytest.mark.core
@pytest.mark.parametrize(
    "text",
    [
        "x = 0",
        "x = -1, g[T.b] = g[T.c]",
        "x:g[T.b] = x:g[T.c] = 0",
        "-2 * x + np.log(u) / 4 = 1e-3, Intercept - (g[T.b] + 1) * .5",
    ],
)
def test_constraints_in_text(text):
    frame = table(0)
    formula = "y ~ x * g + np.log(u)"
    test = least_squares(formula, frame).wald_test(text)
    expected = smf.ols(formula, frame).fit().f_test(text)
    assert_close([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])
    assert test.df == expected.df_num


def test_known_noise_is_weighted_least_squares():
    frame = table(3)
    ours = least_squares("y ~ x + g", frame, sigma="u")
    theirs = smf.wls("y ~ x + g", frame, weights=frame["u"] ** -2).fit()
    whitened = theirs.model.wexog
    assert_close(ours.leverage, np.diag(whitened @ np.linalg.pinv(whitened)))
    assert_close(ours.rsquared, theirs.rsquared)
    bands = theirs.get_prediction(frame, weights=frame["u"] ** -2).summary_frame().to_numpy().T
    assert_close(ours.prediction_band(), bands[4:6])
    assert_close(ours.prediction_band(frame[:3], sigma=frame["u"][:3]), bands[4:6, :3])


def test_weights_are_copies_of_rows():
    frame = table(4).assign(copies=np.resize([1, 3, 0, 2], 48))
    ours = least_squares("y ~ x + z", frame, weights="copies")
    theirs = smf.ols("y ~ x + z", frame.loc[frame.index.repeat(frame["copies"])]).fit()
    assert_close(ours.rsquared, theirs.rsquared)
    assert_close(ours.wald_test("z").pvalue, theirs.pvalues["z"])
    of_copies = pd.Series(theirs.get_influence().hat_matrix_diag, theirs.resid.index)
    assert_close(ours.leverage, of_copies.groupby(level=0).sum().reindex(frame.index, fill_value=0))


@pytest.mark.parametrize("cov_type", ["observed", "sandwich", "cluster", "hac"])
def test_maximum_likelihood_has_chi_squared_tests_under_each_cov_type(cov_type):
    frame = table(5).assign(firm=np.arange(48) // 4)
    options, kind, settings = {
        "observed": ({}, "nonrobust", None),
        "sandwich": ({}, "HC0", None),
        "cluster": ({"clusters": "firm"}, "cluster", {"groups": frame["firm"]}),
        "hac": ({"lags": 2}, "HAC", {"maxlags": 2}),
    }[cov_type]
    ours = regress(
        "y ~ x + g", frame, family="normal", cov_type=cov_type, **options, estimator="ml"
    )
    theirs = smf.ols("y ~ x + g", frame).fit(cov_type=kind, cov_kwds=settings, use_t=False)
    # The two differ by a factor for small samples, which the tests of each cov_type check.
    factor = (ours.stderr["coef"]["x"] / theirs.bse["x"]) ** 2
    covariance = factor * theirs.cov_params()
    assert 0.9 < factor < 1.001
    expected = theirs.wald_test("g[T.b], g[T.c]", cov_p=covariance, use_f=False, scalar=True)
    assert_close(ours.wald_test("g[T.b], g[T.c]"), [expected.statistic, 2, expected.pvalue])
    assert_close(ours.anova().loc["g"], [2, expected.statistic, expected.pvalue])
    low, high = ours.confidence_band()
    reach = 1.959963984540054 * np.sqrt(factor) * theirs.get_prediction().se_mean
    assert_close(high - low, 2 * reach)
    assert_close(ours.derive(lambda p: 3 * p["coef"]["x"]).stderr, 3 * ours.stderr["coef"]["x"])


def everything(result):
    by_row = [
        result.leverage,
        result.outliers,
        *result.confidence_band(),
        *result.prediction_band(),
    ]
    return by_row, [result.rsquared, result.wald_test("x = 1").pvalue]


@pytest.mark.filterwarnings("ignore:.*lack some category")
def test_each_group_of_each_response_is_as_it_would_be_alone(rng):
    frame = table(6, rows=120).assign(firm=rng.choice(["north", "south", "west"], 120))
    frame["w"] = frame["y"] * frame["u"]
    frame.loc[(frame["firm"] == "west") & (frame["g"] == "b"), "g"] = "c"
    grouped = least_squares("y + w ~ x * g", frame, by="firm")
    by_row, by_series = everything(grouped)
    assert by_row[1].to_numpy().any() and all(by_row[1].dtypes == np.bool)
    for firm, rows in frame.groupby("firm"):
        alone = least_squares("w ~ x * g", rows)
        expected_rows, expected = everything(alone)
        assert_close([values.loc[rows.index, "w"] for values in by_row], expected_rows)
        assert_close([values.loc[firm, "w"] for values in by_series], expected)
        pd.testing.assert_frame_equal(grouped.anova().loc["w", firm], alone.anova(), rtol=1e-8)
    assert list(grouped.wald_test("g[T.b]").pvalue["y"].isna()) == [False, False, True]
    low, _ = grouped["y"].confidence_band({"x": [0], "g": ["b"]})
    assert list(low.loc[0].isna()) == [False, False, True]


def test_each_window_is_as_it_would_be_alone():
    frame = table(7)
    windows = least_squares("y ~ x", frame, window=20, step=14)
    by_row, by_series = everything(windows)
    expected_rows, expected = everything(least_squares("y ~ x", frame[14:34]))
    assert_close([values[1] for values in by_row], expected_rows)
    assert_close([values["row 33"] for values in by_series], expected)
    assert windows.anova().index[1] == ("row 33", "x")
