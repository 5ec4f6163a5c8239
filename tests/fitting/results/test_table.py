"""`table`, `pvalues` and `differences`, against statsmodels and SciPy."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests
from trials import quietly

from tests.strict import assert_allclose
from twint_jax import curve_fit, fit, plot, regress

_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": _RNG.normal(size=120),
        "job": np.tile(["clerk", "cook", "nurse"], 40),
        "lab": np.repeat(["control", "007", "NA", "d"], 30),
    }
).assign(y=lambda rows: 2 * rows.x * (rows.lab == "d") + _RNG.normal(size=120))
COLUMNS = ["estimate", "stderr", "statistic", "df", "pvalue", "qvalue", "low", "high", "status"]


def ols(formula="y ~ x + job", data=FRAME, **options):
    return regress(formula, data=data, family="normal", **options)


@pytest.mark.core
def test_a_regressions_table_is_that_of_statsmodels():
    result, peer = ols(), smf.ols("y ~ x + job", FRAME).fit()
    table = result.table(level=0.9)
    assert list(table) == COLUMNS
    rows = table.loc[peer.params.index]
    expected = [peer.params, peer.bse, peer.tvalues, peer.pvalues, *peer.conf_int(0.1).values.T]
    found = rows[["estimate", "stderr", "statistic", "pvalue", "low", "high"]]
    assert_allclose(found.T, expected, rtol=1e-7)
    assert set(rows["df"]) == {116} and set(table["status"]) == {"converged"}
    assert table.loc["scale", ["statistic", "pvalue", "qvalue"]].isna().all()
    assert_allclose(result.pvalues[peer.params.index], peer.pvalues, rtol=1e-7)


def test_qvalues_are_across_the_series_that_have_an_estimate():
    data = FRAME.assign(y=FRAME.y.mask(FRAME.lab == "007"))
    slopes = quietly(ols, data=data, by="lab").table().xs("x", level="parameter")
    assert slopes.index.name == "lab" and set(slopes.index) == set(FRAME.lab)
    assert slopes.loc["007", ["estimate", "qvalue"]].isna().all()
    known = slopes.drop("007")
    assert_allclose(known["qvalue"], multipletests(known["pvalue"], method="fdr_bh")[1])


def test_pandas_sorts_filters_and_writes_it():
    table = ols(by="lab").table()
    assert table.query("parameter == 'x'").sort_values("pvalue").index[0] == ("d", "x")
    written = pd.read_csv(io.StringIO(table.to_csv()), dtype={"lab": str})
    assert_allclose(written["estimate"], table["estimate"])
    assert "job[T.cook]" in table.to_latex()


def test_a_held_coefficient_has_no_pvalue():
    row = ols(fixed={"x": 2}).table().loc["x"]
    assert (row["estimate"], row["low"], row["high"]) == (2, 2, 2) and np.isnan(row["pvalue"])


def test_a_fit_of_named_axes_has_a_level_for_each():
    labels = {"site": ["north", "south"], "depth": [5, 10, 20], "day": range(12)}
    values = np.random.default_rng(1).normal(size=(2, 3, 12))
    table = fit(xr.DataArray(values, labels), "normal", axis="day").table()
    assert table.index.names == ["site", "depth", "parameter"]
    peer = stats.ttest_1samp(values[1, 2], 0)
    assert table.loc[("south", 20, "loc"), "pvalue"] == pytest.approx(peer.pvalue)


def test_a_difference_of_means_is_welchs_test():
    result = ols("y ~ 1", by="lab")
    table = result.differences("control")
    assert list(table) == COLUMNS and "control" not in table.index.get_level_values("lab")
    peer = stats.ttest_ind(
        *(FRAME.y[FRAME.lab == lab] for lab in ("NA", "control")), equal_var=False
    )
    found = table.loc[("NA", "Intercept"), ["statistic", "df", "pvalue", "low", "high"]]
    expected = [peer.statistic, peer.df, peer.pvalue, *peer.confidence_interval()]
    assert_allclose(found.astype(float), expected)


def test_differences_need_a_reference_among_independent_series():
    with pytest.raises(KeyError, match="contrl"):
        ols("y ~ 1", by="lab").differences("contrl")
    with pytest.raises(ValueError, match="in the same batch"):
        ols("y ~ 1").differences(0)
    with pytest.raises(ValueError, match="Windows may share rows"):
        ols("y ~ 1", window=30, step=10).differences(29)


def test_a_wald_test_takes_a_terms_name():
    peer = smf.ols("y ~ x + job", FRAME).fit().f_test("job[T.cook] = 0, job[T.nurse] = 0")
    test = ols().wald_test("job")
    assert (test.df, test.pvalue) == (2, pytest.approx(peer.pvalue))


def test_a_volcano_has_a_point_for_each_series():
    result = ols(by="lab")
    ax = plot.volcano(result, "x")
    others, found = (np.asarray(points.get_offsets()) for points in ax.collections)
    assert_allclose(found, [[result.coef.x["d"], -np.log10(result.pvalues.x["d"])]])
    assert len(others) == 3
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="no coefficient 'z'"):
        plot.volcano(result, "z")
    with pytest.raises(TypeError, match="batch"):
        plot.volcano(ols(), "x")


@pytest.mark.parametrize("bounds", [(0, np.inf), (0, 300)])
def test_a_bounded_coefficient_keeps_its_interval_within_the_bound(rng, bounds):
    def weak(dose, top, ec50):
        return top * dose / (ec50 + dose)

    dose = np.logspace(-1, 1, 8)
    y = weak(dose, 100, 20) + 3 * rng.normal(size=(12, 8))
    result = quietly(curve_fit, weak, dose, y, [50, 5], "normal", bounds={"ec50": bounds})
    rows = result.table().xs("ec50", level="parameter").dropna(subset="low")
    assert np.any(rows["estimate"] < 2 * rows["stderr"])  # where a symmetric one would leave it
    assert rows["low"].min() >= bounds[0] and rows["high"].max() <= bounds[1]
