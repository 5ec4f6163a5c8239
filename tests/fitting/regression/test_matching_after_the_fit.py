"""What is asked of a result is matched to it by label, as the fit's own inputs were."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.strict import assert_allclose
from twint_jax import curve_fit, fit, regress

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error::twint_jax.FitWarning")]

_RNG = np.random.default_rng(0)
LABELS = {"site": ["b", "c", "a"], "time": np.arange(40) + 100, "term": ["one", "two"]}
X = xr.DataArray(_RNG.normal(size=(3, 40, 2)), LABELS)
SLOPES = xr.DataArray([[2.0, -1], [5, 0], [-3, 4]], [X.site, X.term])
Y = (X * SLOPES).sum("term") + 0.1 * _RNG.normal(size=(3, 40))


def shuffles(array):
    backwards = array.isel(dict.fromkeys(set(array.dims) - {"time"}, slice(None, None, -1)))
    return [
        backwards,
        backwards.T,
        backwards.transpose(..., "site"),
        backwards.rename(site="place"),
    ]


@pytest.mark.parametrize("axis", [-1, "time"])
def test_a_design_may_have_its_series_and_columns_in_any_order(axis):
    result = regress(Y, X, family="normal", axis=axis)
    new = X[:, :3]  # as many rows as series
    expected = np.einsum("stk,sk->st", new.values, result.coef.values)
    low, _ = result.confidence_band(new.values)
    for given in shuffles(new):
        assert_allclose(result.predict(given), expected)
        assert_allclose(result.confidence_band(given)[0], low)
        assert list(result.predict(given).new_time) == [100, 101, 102]
    shared = new[0, :2].drop_vars("site")
    assert_allclose(result.predict(shared.T), result.coef.values @ shared.values.T)
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        result.predict(new[:2])


def test_so_may_the_points_of_a_curve():
    x = X.sel(term="one", drop=True)
    y = 1 + SLOPES.sel(term="one", drop=True) * x + 0.1 * X.sel(term="two", drop=True)
    for fitted in ((x, y), (x.to_pandas().T, y.to_pandas().T)):
        result = curve_fit(lambda x, a, b: a + b * x, *fitted, family="normal")
        a, b = np.asarray(result.coef).T
        for given in shuffles(x[:, :3]):
            found = result.predict(given)
            found = found.T if isinstance(found, pd.DataFrame) else found
            assert_allclose(found, a[:, None] + b[:, None] * x[:, :3].values)


def one_regression():
    return regress(Y[0].to_series(), X[0].to_pandas(), family="normal")


def test_constraints_go_by_label():
    result = one_regression()
    expected = result.wald_test("one = 2, two = -1")
    assert expected.pvalue > 0.01
    matrix = pd.DataFrame(np.eye(2), ["one", "two"], ["one", "two"])
    rows = [pd.Series({"one": 1}, name="one"), pd.Series({"two": 1, "one": 0}, name="two")]
    for given in (matrix, matrix[["two", "one"]], rows, xr.DataArray(matrix)):
        for values in (pd.Series({"two": -1, "one": 2}), {"two": -1, "one": 2}, [2, -1]):
            assert result.wald_test(given, values) == pytest.approx(expected)
    assert result.wald_test([{"two": 1}, {"one": 1}], [-1, 2]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="labels of values do not match"):
        result.wald_test(matrix, pd.Series({"three": -1, "one": 2}))


def test_each_of_a_list_of_series_goes_by_its_own_labels():
    rows = [pd.Series({"one": 1.0, "two": 2.0}), pd.Series({"two": 3.0, "one": 4.0})]
    result = one_regression()
    assert_allclose(result.predict(rows), [[1, 2], [4, 3]] @ result.coef.values)
    held = regress(Y[:2].to_pandas().T, X[0].to_pandas(), family="normal", fixed={"coef": rows})
    assert_allclose(held.coef, [[1, 2], [4, 3]])


@pytest.mark.slow
def test_so_does_each_of_a_list_of_portfolios():
    joint = fit(X[0].to_pandas(), "multivariate")
    listed = joint.quantile(0.1, portfolio=[pd.Series({"two": 3.0, "one": 4.0}), {"two": 1.0}])
    assert_allclose(listed, joint.quantile(0.1, portfolio=[[4, 3], [0, 1]]))


@pytest.mark.parametrize(
    ("text", "row", "value"),
    [
        ("I(x**2) = 0", [0, 0, 1, 0], 0),
        ("x * -2 = I( x**2 )", [0, 2, 1, 0], 0),
        ("x / -2 - -1 == +Intercept", [1, 0.5, 0, 0], 1),
        ('C(g,Treatment("b"))[T.a] = 1e-3', [0, 0, 0, 1], 1e-3),
        ("-(x - 2 * (Intercept + 1))", [2, -1, 0, 0], -2),
    ],
)
def test_a_constraint_may_be_spelt_as_the_formula_was(text, row, value):
    data = {"y": Y[0].values, "x": X[0, :, 0].values, "g": list("ab") * 20}
    result = regress("y ~ x + I(x**2) + C(g,Treatment('b'))", data, family="normal")
    assert result.wald_test(text) == pytest.approx(result.wald_test([row], [value]))
    assert regress("y ~ I(x**2)", data, family="normal", fixed={"I(x**2)": 1}).coef.iloc[1] == 1


def test_any_number_of_constraints_may_be_redundant():
    result = one_regression()
    matrix = _RNG.normal(size=(30_000, 2))
    found = result.wald_test(matrix, matrix @ [2, -1])
    assert found == pytest.approx(result.wald_test("one = 2, two = -1"))
    assert result.wald_test(["one = 2"] * 30_000) == result.wald_test("one = 2")
