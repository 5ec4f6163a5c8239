"""Keys, and formulas on a table of several groups."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.strict import assert_allclose
from twint_jax import FitWarning, fit, regress

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error::twint_jax.FitWarning")]


def panel():
    """Two firms in alternate rows, and a third that starts late."""
    rng = np.random.default_rng(0)
    firm = np.array(["a", "b"] * 30 + ["a", "b", "c"] * 20)
    frame = pd.DataFrame({"firm": firm, "x": rng.uniform(1, 2, 120) + 3 * (firm == "b")})
    frame["y"] = 3 * frame.groupby("firm").x.shift().fillna(0) + 0.01 * rng.normal(size=120)
    return frame.assign(g=rng.choice(list("uvw"), 120), day=frame.groupby("firm").cumcount())


def smoothed(x):
    return x.rolling(3).mean()


def ols(formula, data, **options):
    return regress(formula, data=data, family="normal", **options)


def test_a_lag_stays_within_its_group():
    frame = panel()
    for result in (
        ols("y ~ lag(x)", frame, by="firm"),
        ols("y ~ lag(x)", frame, by=frame.firm[::-1]),
        ols("y ~ lag(x)", frame.groupby("firm")),
        ols("y ~ lag(x)", frame.set_index(["firm", "day"]), by="firm"),
        ols("y ~ lag(x)", frame.set_index("day"), by=frame.firm.to_numpy()),
        ols("y ~ lag(x)", pl.DataFrame(frame.to_dict("list")), by="firm"),
        ols("y ~ lag(x)", frame, by="firm", window=15, step=15),
    ):
        assert_allclose(result.coef["lag(x)"], 3, atol=0.03)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ lag(x, 2) + np.log(x)",
        "y.diff() ~ x.diff()",
        "y ~ I(x - x.mean()) + np.cumsum(x)",
        "y ~ smoothed(x) + x.rank()",
        "y ~ C(lag(g)) + x:C(x > x.median())",
        "y ~ I(x.sort_values().cumsum())",
        "y ~ np.column_stack([lag(x), x / x.max()])",
        "y ~ x.apply(lambda value: value**2)",
    ],
)
def test_each_group_gets_what_it_would_alone(formula):
    frame = panel()
    result = ols(formula, frame, by="firm")
    for firm, rows in frame.groupby("firm"):
        alone = ols(formula, rows)
        assert_allclose(result.coef.loc[firm], alone.coef, rtol=1e-7, atol=1e-10)
        assert result.nobs[firm] == alone.nobs


def test_centres_are_learnt_from_the_whole_table_of_within_group_values():
    frame = panel()
    change = frame.groupby("firm").x.diff()
    by_hand = frame.assign(z=(change - change.mean()) / change.std(), c=frame.x - frame.x.mean())
    expected = ols("y ~ z + lag(c)", by_hand, by="firm").coef
    result = ols("y ~ scale(x.diff()) + lag(center(x))", frame, by="firm")
    assert_allclose(result.coef, expected, rtol=1e-7)


@pytest.mark.parametrize("by", [None, "firm"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(x - x.mean())",
        "y ~ x.rank()",
        "y ~ I(x / x.max())",
        "y ~ I(x.rolling(5, center=True).mean())",
        "y ~ I(x.where(day != 19).bfill())",
        "lag(y, -1) ~ x",
    ],
)
def test_a_window_that_would_see_later_rows_is_refused(formula, by):
    frame = panel().sort_values("firm", kind="stable")
    with pytest.raises(ValueError, match="reads later rows"):
        ols(formula, frame, by=by, window=20, step=20)


@pytest.mark.parametrize("by", [None, "firm"])
def test_later_rows_have_no_effect_on_a_window(by):
    frame = panel().sort_values("firm", kind="stable")
    changed = frame.assign(x=frame.x + 9 * (np.arange(120) >= 20))
    formula = "y ~ scale(lag(x)) + I(x - x.expanding().mean()) + poly(x, 2)"
    first, second = (ols(formula, each, by=by, window=20, step=20) for each in (frame, changed))
    assert_allclose(first.coef.iloc[0], second.coef.iloc[0])
    assert_allclose(first.coef.iloc[0], ols(formula, frame[:20]).coef, rtol=1e-6)
    restored = pickle.loads(pickle.dumps(first))
    assert_allclose(restored.predict(frame), first.predict(frame), equal_nan=True)


def test_new_rows_are_grouped_if_they_have_the_key():
    frame = panel()
    fitted = ols("y ~ center(lag(x))", frame, by="firm")
    for result in (fitted, pickle.loads(pickle.dumps(fitted))):
        rows = frame.firm == "b"
        assert_allclose(result.predict(frame)["b"][rows], result.predict()[rows], equal_nan=True)
        assert_allclose(result.predict({"x": [4, 0]})["b"], [np.nan, 12], atol=0.02, equal_nan=True)


@pytest.mark.parametrize("keys", [["a", "b"], ["b", "a"], ["a", "c"], ["e", "b"], ["a", "e"]])
def test_a_groupby_keeps_each_estimate_under_its_own_label(keys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "a": pd.Categorical(rng.choice(list("cab"), 150), list("zcba")),
            "b": rng.choice([3, 1, 2], 150),
            "c": rng.choice(["u", "v", None], 150),
            "e": pd.Categorical(rng.choice(["q", "p", None], 150), list("rqp")),
            "y": rng.normal(size=150),
        }
    )
    for sort, observed, dropna in itertools.product((True, False), repeat=3):
        grouped = frame.groupby(keys, sort=sort, observed=observed, dropna=dropna).y
        means = fit(grouped, "normal").params["loc"]
        pd.testing.assert_series_equal(means, grouped.mean().dropna(), check_names=False)


def test_a_key_may_be_a_multiindex_or_the_name_of_a_level():
    frame = panel().assign(late=lambda rows: rows.day > 9).set_index(["firm", "late"])
    by_both = frame.x.groupby(level=[0, 1]).mean()
    for result in (
        fit(frame.x, "normal", by=frame.index),
        fit(frame.x.to_numpy(), "normal", by=frame.index),
        fit(frame.x, "normal", by=["firm", "late"]),
        fit(frame[["x"]].reset_index("late"), "normal", by=["firm", "late"])["x"],
    ):
        pd.testing.assert_series_equal(result.params["loc"], by_both, check_names=False)
        assert result.params["loc"].index.names == ["firm", "late"]
    ones = np.ones((120, 1))
    line = regress(frame.x, ones, family="normal", by="firm")
    assert_allclose(line.coef[0], frame.x.groupby("firm").mean())
    with pytest.raises(ValueError, match=r"by names 'Firm'.*Did you mean 'firm'"):
        fit(frame.x, by="Firm")


def test_a_polars_key_keeps_its_time_zone():
    days = pd.date_range("2020-06-01", periods=2, tz="Asia/Tokyo").repeat(60)
    key = pl.Series("day", days.to_pydatetime().tolist())
    labels = fit(panel().x.to_numpy(), "normal", by=key).loglik.index
    assert list(labels) == list(days.unique()) and str(labels.tz) == "Asia/Tokyo"


@pytest.mark.parametrize("other", ["café ", " café", "cafe\u0301", "café\u00a0", "café\u200b"])
def test_labels_that_look_the_same_are_one(other):
    clean = panel().assign(g=np.where(np.arange(120) % 3, "café", "bar"))
    frame = clean.assign(g=clean.g.mask(np.arange(120) % 6 == 1, other))
    for call in (
        lambda rows: fit(rows.x, "normal", by=rows.g, fixed={"scale": {"bar": 1, "café": 2}}),
        lambda rows: fit(rows.x, "normal", by=[rows.firm, rows.g]),
        lambda rows: fit(rows.groupby("g").x, "normal"),
        lambda rows: ols("y ~ g", rows),
        lambda rows: ols("y ~ x:C(g)", rows.astype({"g": "category"})),
        lambda rows: ols("y ~ I(g == 'café')", rows),
        lambda rows: ols("y ~ x", rows, cov_type="cluster", clusters="g"),
    ):
        pd.testing.assert_frame_equal(call(frame).to_frame(), call(clean).to_frame())
    assert fit(frame.x, "normal", by=frame.g)[other].nobs == 80

    # A label that has only one spelling keeps it, and is still found under another.
    result = ols("y ~ g", clean.assign(g=clean.g.replace("café", other)))
    assert_allclose(result.predict(frame), ols("y ~ g", clean).predict())
    assert other in fit(clean.x, "normal", by=clean.g.replace("café", other)).loglik.index


@pytest.mark.parametrize("other", ["Café", "ca fé"])
def test_labels_that_may_really_differ_are_both_named(other):
    frame = panel().assign(g=np.where(np.arange(120) % 4, "café", other))
    for call in (
        lambda: fit(frame.x, "normal", by=frame.g),
        lambda: fit(frame.x, "normal", by=[frame.firm, frame.g.astype("category")]),
        lambda: fit(frame.groupby("g").x, "normal"),
        lambda: ols("y ~ g", frame),
        lambda: ols("y ~ x:C(g)", frame),
    ):
        with pytest.warns(FitWarning, match="only in case, spaces or signs") as caught:
            call()
        assert repr(other) in str(caught[0].message) and "'café'" in str(caught[0].message)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x * g"])
@pytest.mark.parametrize("level", ["u", "v"])
def test_a_group_that_lacks_a_level_is_fitted_as_it_would_be_alone(formula, level):
    frame = panel().query("not (firm == 'b' and g == @level)")
    with pytest.warns(FitWarning, match=r"1 of 3 series lack.*series b has NaN for .*'g\[T.v\]'"):
        grouped = ols(formula, frame, by="firm")
    rows = frame[frame.firm == "b"]
    alone = ols(formula, rows)
    new = pd.DataFrame({"x": [4.0] * 3, "g": list("uvw")})
    known = new.g != level
    for result in (grouped, pickle.loads(pickle.dumps(grouped))):
        assert result.converged.all() and result.aic["b"] == pytest.approx(alone.aic)
        # Without the baseline, only a slope that all categories share keeps its meaning.
        kept = alone.coef.index if level == "v" else ["x"] * ("+" in formula)
        assert list(result["b"].coef.dropna().index) == list(kept)
        assert_allclose(result["b"].coef[kept], alone.coef[kept])
        errors = result.stderr["coef"].loc["b"].dropna()
        assert_allclose(errors, alone.stderr["coef"][kept])
        assert np.isnan(result.wald_test("g[T.w] = 0").pvalue["b"]) == (level == "u")
        assert_allclose(result.residuals[rows.index], alone.residuals, atol=1e-9)
        assert list(result.predict(new).isna().sum()) == [0, 1, 0]
        assert_allclose(result.predict(new)["b"][known], alone.predict(new[known]))
    assert "absent" in grouped["b"].summary() and "nan" not in grouped.summary()
    with pytest.warns(FitWarning, match="A profile is that of maximum likelihood"):
        for method in ("wald", "profile", "bootstrap"):
            low, _ = grouped["b"].confint(method=method, parameters="coef", draws=16)["coef"]
            assert low.isna().equals(grouped["b"].coef.isna())
    ours = grouped["b"].quantile_interval(0.9, new=new[known])
    assert_allclose(ours, alone.quantile_interval(0.9, new=new[known]), rtol=1e-6)


def test_a_response_with_no_value_in_some_level_has_no_line_there():
    frame = panel()
    design = np.column_stack([np.ones(120), frame.g == "v", frame.g == "w"])
    y = np.stack([frame.y, frame.y.where(frame.g != "u")])
    with pytest.warns(FitWarning, match="series 1 has NaN"):
        result = regress(y, design, family="normal")
    means = frame.groupby("g").y.transform("mean")
    assert_allclose(result.predict(), [means, means.where(frame.g != "u")], equal_nan=True)
