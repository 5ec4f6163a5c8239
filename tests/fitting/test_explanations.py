"""An input that cannot be fitted gets its real cause, and before any great allocation."""

import ast
import re
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.conftest import ROOT
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, compare, curve_fit, fit, regress
from twint_jax.distributions import TwinT
from twint_jax.stats import twint


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(90, 3)), columns=["y", "x", "z"])
    return frame.assign(g=list("uvw") * 30, firm=np.repeat(["a", "b"], 45))


def ols(formula, data, **options):
    return regress(formula, data=data, family="normal", **options)


@pytest.mark.core
@pytest.mark.parametrize("culprit", ["#DIV/0!", "n/a", "<0.5", "1,5"])
def test_the_one_cell_that_is_no_number_is_blamed(culprit):
    frame = pd.DataFrame({"y": np.arange(2000.0), "x": ["4.0"] * 1999 + [culprit]})
    for call in (
        lambda: fit(frame),
        lambda: fit(list(frame.x)),
        lambda: ols("y ~ x", frame),
        lambda: ols("y ~ np.log(x)", frame),
        lambda: ols("x ~ y", frame),
    ):
        with pytest.raises(TypeError) as caught:
            call()
        assert repr(culprit) in str(caught.value) and "4.0" not in str(caught.value)


@pytest.mark.parametrize("name", ["Y", " y", "y ", "\ufeffy"])
def test_a_column_of_nearly_the_right_name_is_suggested(name):
    frame = table().rename(columns={"y": name})
    for call in (
        lambda: ols("y ~ x", frame),
        lambda: ols("x ~ np.exp(y)", frame),
        lambda: ols("x ~ z", frame, weights="y"),
        lambda: ols("x ~ y", table()).predict(frame),
    ):
        with pytest.raises(ValueError) as caught:
            call()
        assert f"Did you mean {name!r}?" in str(caught.value)


@pytest.mark.parametrize("nothing", [np.nan, None])
def test_an_empty_column_is_named(nothing):
    frame = table().assign(z=nothing)
    for formula in ("y ~ x + z", "z ~ x"):
        with pytest.raises(ValueError, match="'z' has no value in any row"):
            ols(formula, frame)
    with pytest.raises(ValueError, match="'z' of X has no value"):
        regress(frame.y, frame[["x", "z"]])
    with pytest.warns(FitWarning, match="Series b: 'z' has no value"):
        ols("y ~ z", table().assign(z=lambda rows: rows.z.where(rows.firm == "a")), by="firm")


def test_a_covariate_that_is_constant_in_one_group_is_named():
    frame = table().assign(z=lambda rows: rows.z.where(rows.firm == "a", 2.5))
    with pytest.warns(FitWarning, match="Series b: Columns 'Intercept', 'z' of X") as caught:
        assert list(ols("y ~ x + z", frame, by="firm").status) == ["converged", "degenerate"]
    assert "resolution" not in str(caught[0].message)


@pytest.mark.parametrize("level", ["u", "w"])
def test_a_level_that_is_wholly_censored_is_named(level):
    frame = table().assign(c=lambda rows: -1 * ((rows.g == level) | (rows.y < -1)))
    with pytest.warns(FitWarning, match=f"whose g is '{level}' are all censored") as caught:
        assert ols("y ~ x + g", frame, censored="c").status == "degenerate"
    assert "resolution" not in str(caught[0].message)
    design = pd.get_dummies(frame.g, drop_first=True).assign(one=1)
    with pytest.warns(FitWarning, match="'w' of X are all censored"):
        regress(frame.y, design, family="normal", censored=frame.c)


def test_a_cell_that_is_wholly_censored_is_named():
    frame = table().assign(c=lambda rows: 1 * ((rows.g == "u") & (rows.firm == "b")))
    with pytest.warns(FitWarning, match="whose firm is 'b' and g is 'u' are all censored"):
        ols("y ~ firm * g", frame, censored="c")


@pytest.mark.slow
def test_what_collapses_a_multivariate_fit_is_named():
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2020", periods=300).date
    returns = pd.DataFrame(rng.standard_t(4, (300, 40)), days).add_prefix("s")
    holidays = returns.mul(np.arange(300) >= 35, axis=0)
    for data, cause in [
        (holidays, "35 of its 300 rows are identical, and all zero, such as row 2020-01-01"),
        (returns.assign(s3=returns.s3 * (np.arange(300) < 2)), "'s3' has one value in most rows"),
        (returns.assign(s3=1.0), "Column 's3' is constant"),
        (returns.assign(s3=returns.s1 - returns.s2), "Columns 's1', 's2', 's3' are collinear"),
    ]:
        with pytest.warns(FitWarning, match=cause):
            assert fit(data, "multivariate").status == "degenerate"
    assert fit(holidays[holidays.any(axis=1)], "multivariate").converged


def test_numpys_bfloat16_is_read():
    x = np.array([0.5, -3.0], jnp.bfloat16)
    expected = twint.logpdf(np.array([0.5, -3.0], np.float32), 4.0)
    for values in (TwinT(4.0).log_prob(x), twint.logpdf(x, 4.0), twint.logpdf(list(x), 4.0)):
        assert_array_equal(values, expected)
    assert twint.logpdf(x[0], 4.0) == expected[0]


@pytest.mark.core
@pytest.mark.filterwarnings("error::FutureWarning")  # which narwhals gives if it is handed one
def test_a_dask_frame_is_read_as_pandas():
    dask = pytest.importorskip("dask.dataframe")
    lazy = dask.from_pandas(table(), npartitions=3)
    expected = ols("y ~ x + g", table(), by="firm").coef.to_numpy()
    assert_allclose(ols("y ~ x + g", lazy, by="firm").coef, expected)
    means = table()[["x", "y"]].mean()
    assert_allclose(fit(lazy[["x", "y"]], "normal").params["loc"], means)
    assert_allclose(fit(lazy["y"], "normal").params["loc"], means["y"])


def test_another_librarys_frame_is_told_from_pandas():
    foreign = type("DataFrame", (), {"__module__": "cudf.core", "to_pandas": None})()
    with pytest.raises(TypeError, match=r"not cudf's DataFrame; convert it with \.to_pandas"):
        ols("y ~ x", foreign)


def test_vast_results_are_refused_before_they_are_allocated():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100_000, 100))
    rolling = regress(design[:, 0], design[:, 1:2], family="normal", window=99_000, step=500)
    tracemalloc.start()  # it sees NumPy's arrays, which these results would be
    try:
        with pytest.raises(ValueError, match=r"8\.\d GB.*larger step="):
            regress(design[:, 0], design, window=1000)
        with pytest.raises(ValueError, match=r"8\.\d GB.*larger step="):
            fit(design.reshape(-1, 500)[:5000], "multivariate", window=1000)
        with pytest.raises(ValueError, match="draws=1,000,000,000,000 is over the limit"):
            rolling.goodness_of_fit(draws=10**12)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < design.nbytes


def test_the_rows_of_too_many_windows_are_refused(monkeypatch):
    rolling = ols("y ~ x", table(), window=80)
    monkeypatch.setattr("twint_jax.fitting.execution.limits.MOST_NUMBERS", 1000)
    with pytest.raises(ValueError, match=r"windows' rows.*pick a window"):
        rolling.residuals  # noqa: B018
    assert len(rolling[0].residuals) == 80


def test_a_value_that_a_transform_spoils_is_named():
    frame = table().assign(dose=np.arange(90.0)).set_axis(np.arange(90) + 100)
    with pytest.warns(FitWarning, match=r"'np.log\(dose\)' of X is -inf in row 100 \(1 such"):
        ols("y ~ np.log(dose)", frame)
    with pytest.warns(FitWarning, match="Series a: The response is inf in row 100"):
        ols("I(1 / dose) ~ x", frame, by="firm")
    with pytest.warns(FitWarning, match=r"np.sqrt\(dose - 2\).* undefined in row 100 \(2 such"):
        assert ols("y ~ np.sqrt(dose - 2)", frame).dropped == 2


@pytest.mark.parametrize("rows", [90, 900])
def test_dates_that_were_left_as_text_are_named(rows):
    frame = pd.DataFrame({"y": np.arange(rows), "day": pd.date_range("2020", periods=rows)})
    with pytest.raises(ValueError, match=r"Column 'day' has \d+ categories.*dates as text"):
        ols("y ~ day", frame.astype({"day": str}))


def test_the_columns_that_there_are_are_shown():
    with pytest.raises(ValueError, match="The columns are 'y', 'x', 'z', 'g', 'firm'"):
        ols("y ~ height", table())


def test_an_error_has_no_colour_codes():
    for formula in ("y ~ x + (1 | g)", "y ~ x +* z", "y ~ (x"):
        with pytest.raises(ValueError, match="cannot be read") as caught:
            ols(formula, table())
        assert "\x1b" not in str(caught.value)


@pytest.mark.parametrize(
    ("f", "p0"),
    [
        (lambda x, w: w[0] + w[1] * x, [1, 1]),
        (lambda x, w: w[0] + w[1] * x, {"w": [1, 1]}),
        (lambda x, a, w: a + w[x], {"a": 1, "w": [1, 1]}),
        (lambda x, a, w: a + w[x], [1, np.ones(2)]),
        (lambda x, a, w: a + w * x, {"a": 1, "w": [1, 1]}),
    ],
)
def test_a_vector_in_p0_is_told_to_be_spread_out(f, p0):
    with pytest.raises((TypeError, ValueError), match=r"write f\(x, \*w\)"):
        curve_fit(f, np.arange(90) % 2, table().y, p0)


def test_what_is_no_table_is_told_what_it_is():
    y = table().y
    with pytest.raises(TypeError, match=r"X.toarray\(\)"):
        regress(y, sparse.csr_array(np.ones((90, 1))))
    with pytest.raises(TypeError, match="takes no results"):
        compare([fit(y, "normal")] * 2)
    with pytest.raises(ValueError, match="the data have none"):
        curve_fit(lambda x, a: a * x, y[:0], y[:0], by=table().g[:0])


@pytest.mark.core
def test_categories_from_parquet_are_categories(tmp_path):
    pytest.importorskip("pyarrow")
    frame = table().assign(g=pd.Categorical(table().g, list("wuv")))
    frame.to_parquet(tmp_path / "table")
    read = pd.read_parquet(tmp_path / "table", dtype_backend="pyarrow")
    pd.testing.assert_series_equal(ols("y ~ x + g", read).coef, ols("y ~ x + g", frame).coef)
    means = fit(read.y, "normal", by=read.g).params["loc"]
    pd.testing.assert_series_equal(means, fit(frame.y, "normal", by=frame.g).params["loc"])


def test_a_vast_answer_or_basis_is_refused_before_it_is_made():
    rng = np.random.default_rng(0)
    batch = regress(rng.normal(size=(5000, 8)), np.ones((8, 1)), family="normal")
    new = np.ones((10**6, 1))
    long = {"x": rng.normal(size=10**5), "y": rng.normal(size=10**5)}
    tracemalloc.start()
    for call in (
        lambda: batch.predict(new),
        lambda: batch.prediction_band(new),
        lambda: batch.quantile(np.linspace(0, 1, 1000), new[:1000]),
        lambda: ols("y ~ poly(x, 1000)", long),
        lambda: ols("y ~ bs(x, df=1000)", long),
        lambda: ols("y ~ cr(x, knots=np.linspace(-1, 1, 1000))", long),
    ):
        with pytest.raises(ValueError, match="the limit is"):
            call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**8


def test_the_filters_of_warnings_are_left_alone():
    """`catch_warnings` saves and restores them for the whole process, which two threads undo."""
    calls = [
        (path.name, node.attr)
        for path in (ROOT / "twint_jax").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "warnings"
    ]
    assert ("complaints.py", "warn") in calls
    assert not [call for call in calls if re.search("catch_|filter|reset", call[1])]
