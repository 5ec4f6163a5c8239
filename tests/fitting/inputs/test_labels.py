"""Real labels match by label, and an input with none goes by position."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.strict import assert_allclose
from twint_jax import FitWarning, fit, regress

RNG = np.random.default_rng(2)
N = 60
FRAME = pd.DataFrame({"one": 1.0, "x": RNG.normal(size=N), "w": np.arange(N) % 3})
FRAME["y"] = 1 + 2 * FRAME.x + 0.01 * RNG.normal(size=N)
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
SORTED = FRAME.sort_values("x")
DESIGN = FRAME[["one", "x"]]
WANT = np.linalg.lstsq(DESIGN, FRAME.y)[0]


def least_squares(*args, **options):
    return regress(*args, family="normal", **options)


@pytest.mark.parametrize(
    "design",
    [
        {"one": np.ones(N), "x": SORTED.x.to_numpy()},
        {"one": 1, "x": SORTED.x.tolist()},
        {"one": 1, "x": pl.Series(SORTED.x.to_numpy())},
        pl.DataFrame({"one": np.ones(N), "x": SORTED.x.to_numpy()}),
        SORTED[["one", "x"]].to_numpy(),
        DESIGN,
        DESIGN[::-1],
        {"one": np.ones(N), "x": FRAME.x[::-1]},
        DESIGN.to_dict(),
    ],
)
def test_a_design_for_sorted_responses(design):
    result = least_squares(SORTED.y, design)
    assert_allclose(result.coef, WANT)
    assert result.residuals.index.equals(SORTED.index)


def test_a_dict_means_what_pandas_takes_it_to_mean():
    columns = {"y": SORTED.y, "x": SORTED.x.to_numpy(), "one": 1.0}
    assert_allclose(least_squares("y ~ 0 + one + x", data=columns).coef, WANT)
    for call in (
        lambda: least_squares(FRAME.y, {"one": [1.0], "x": FRAME.x.to_numpy()}),
        lambda: least_squares("y ~ x", data={"y": FRAME.y.to_numpy(), "x": np.ones(N - 1)}),
        lambda: fit({"a": np.ones(9), "b": np.ones(8)}, "multivariate"),
    ):
        with pytest.raises(ValueError, match=r"pandas\.DataFrame cannot read"):
            call()
    separate = fit({"a": FRAME.y.to_numpy(), "b": FRAME.y.to_numpy()[:50]}, "normal")
    assert dict(separate.nobs) == {"a": 60, "b": 50}


@pytest.mark.parametrize(
    "new",
    [
        {"x": [10], "one": [1]},
        {"x": 10, "one": 1},
        {"note": ["unused"], "x": [10], "one": 1},
        pd.DataFrame({"x": [10], "one": [1]}),
        pl.DataFrame({"x": [10], "one": [1]}),
        pd.Series({"x": 10, "one": 1}),
        pd.DataFrame([[1, 10]]),
        [1, 10],
        [[1, 10]],
    ],
)
def test_new_columns_match_by_name(new):
    assert_allclose(least_squares(FRAME.y, DESIGN).predict(new), [WANT @ [1, 10]])


def test_weights_follow_whichever_input_has_labels():
    want = least_squares(FRAME.y.values, DESIGN.values, weights=FRAME.w.values).coef
    by_position = {"y": SORTED.y.values, "x": SORTED.x.values}
    for result in (
        least_squares(SORTED.y, DESIGN, weights=FRAME.w),
        least_squares(SORTED.y.values, SORTED[["one", "x"]], weights=FRAME.w),
        least_squares(SORTED.y, DESIGN, weights="w", data=FRAME),
        least_squares(SORTED.y, "~ x", weights="w", data=FRAME),
        least_squares("y ~ x", data=SORTED, weights=FRAME.w),
        least_squares("y ~ x", data=by_position, weights=SORTED.w),
        least_squares(SORTED.y, DESIGN, weights="w", data={"w": SORTED.w.values}),
        least_squares([SORTED.y, FRAME.y], DESIGN, weights=SORTED.w)[0],
    ):
        assert_allclose(result.coef, want)


def test_each_series_of_a_list_keeps_its_labels():
    want = np.average(FRAME.y, weights=FRAME.w)
    for data, weights in (
        ([SORTED.y, FRAME.y], FRAME.w),
        ([SORTED.y, FRAME.y], [FRAME.w, SORTED.w]),
        ([SORTED.y, FRAME.y], [SORTED.w.values, FRAME.w.values]),
        (
            pd.DataFrame({"a": SORTED.y, "b": SORTED.y}),
            {"b": SORTED.w.values, "a": SORTED.w.values},
        ),
    ):
        assert_allclose(fit(data, "normal", weights=weights).params["loc"], want)
    designs = [DESIGN, SORTED[["x", "one"]]]
    assert_allclose(least_squares([FRAME.y, FRAME.y], designs).coef, [WANT, WANT])


def test_a_dispersion_is_matched_like_any_other_input():
    want = regress(FRAME.y.values, DESIGN.values, dispersion=DESIGN.values)
    by_formula = regress(SORTED.y, DESIGN, dispersion="~ x", data=FRAME[::-1])
    by_frame = regress(SORTED.y, DESIGN, dispersion=DESIGN[::-1])
    for result in (by_formula, by_frame):
        assert result.loglik == pytest.approx(want.loglik)
    low, _ = by_frame.predict_interval(DESIGN[:3], dispersion=DESIGN[2::-1][["x", "one"]])
    assert_allclose(low, want.predict_interval()[0][:3], rtol=1e-6)


def test_default_labels_that_cannot_match_go_by_position():
    dated = FRAME.y.set_axis(pd.date_range("2020", periods=N))
    assert_allclose(least_squares(dated, DESIGN).coef, WANT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regress(FRAME.y.set_axis(np.arange(N) % 30), DESIGN), "labels or as positions"),
        (lambda: regress(SORTED.y, DESIGN.set_axis(np.arange(N) + 1)), r"lacks \[0\]"),
        (lambda: least_squares(FRAME.y, DESIGN).predict({"x": [1], "z": [1]}), r"lacks \['one'\]"),
    ],
)
def test_labels_that_do_not_match(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_counts_that_sum_to_one_are_named_as_the_cause():
    shares = np.full(N, 1 / N)
    with pytest.raises(ValueError, match=r"weights sum to 1, .*sampling"):
        regress("y ~ x", data=FRAME, weights=shares, weight_type="counts")
    with pytest.warns(FitWarning, match="too_few.*weights count observations"):
        fit(FRAME.y, weights=shares, weight_type="counts")
