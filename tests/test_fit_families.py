"""Fits of the skew, generalised and multivariate families."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests import oracle
from tests.cases import LOC, MULTIVARIATE, TRIL, UNIVARIATE, module
from tests.test_fit import numerical_information, vector
from twint_jax import FitWarning, fit

RICHER = ["two_piece", "jones_faddy", "azzalini", "generalized"]
GLASS_AND_NO2 = {
    "twint": (-15.6932, -560.8973),
    "two_piece": (-12.5991, -540.0771),
    "jones_faddy": (-13.0304, -553.1195),
    "azzalini": (-12.6217, -551.5624),
    "generalized": (None, -555.7623),
    "t": (None, -561.2142),
}
FTSE = {
    "t": -10668.3359,
    "twint": -10668.3215,
    "two_piece": -10659.4924,
    "jones_faddy": -10661.7546,
    "azzalini": -10660.6031,
}
RNG = np.random.default_rng(4)
SKEWED = RNG.standard_t(4, 500) + 0.8 * np.abs(RNG.standard_t(4, 500))


def padded(y):
    """The same compiled shape for every series here."""
    return np.pad(np.asarray(y, float), (0, 500 - len(y)), constant_values=np.nan)


@pytest.mark.parametrize("family", GLASS_AND_NO2)
def test_glass_and_no2(family, shared):
    data = [shared("data/glass_fibre.csv").strength, shared("data/no2.csv").log_no2]
    for got, want in zip(fit(data, family).loglik, GLASS_AND_NO2[family]):
        assert want is None or got == pytest.approx(want, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", FTSE)
def test_ftse(family, shared):
    result = fit(shared("data/ftse100_returns_1984_2013.csv").ret_pct, family)
    assert result.loglik == pytest.approx(FTSE[family], abs=1e-4)
    if family == "twint":
        np.testing.assert_allclose(
            result.confint(method="profile")["df"], (2.627, 3.039), atol=5e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", [*UNIVARIATE, "t", "normal"])
def test_the_sp500_panel(family, shared):
    returns = np.log(shared("data/panel_sp500_weekly_prices.csv", index_col="date")).diff()
    with pytest.warns(FitWarning) if family == "twint" else np.testing.suppress_warnings():
        result = fit(returns, family)
    assert "max_steps" not in set(result.status)
    if family == "twint":
        odd = dict(result.status[result.status != "converged"])
        assert odd == dict.fromkeys(["CSRA", "HPE", "KHC", "WRK"], "gaussian_limit") | {
            "MO": "degenerate"
        }
        for name, row in result.to_frame()[result.converged].iterrows():
            reached = oracle.climb(
                "twint",
                returns[name].dropna().values,
                row[["df", "loc", "scale"]].values.astype(float),
            )
            assert reached < row.loglik + 1e-6


@pytest.mark.parametrize("family", RICHER)
def test_a_regular_maximum_and_its_covariance(family):
    result = fit(SKEWED, family)
    at = vector(result)
    assert result.status == "converged"
    assert oracle.loglik(family, SKEWED, *at) == pytest.approx(result.loglik, abs=1e-8)
    assert oracle.multistart(family, SKEWED, np.random.default_rng(0), 3) < result.loglik + 1e-6
    information = numerical_information(lambda p: oracle.loglik(family, SKEWED, *p), at)
    np.testing.assert_allclose(
        list(result.stderr.values()), np.diag(np.linalg.inv(information)) ** 0.5, rtol=5e-3
    )


@pytest.mark.parametrize("family", RICHER)
def test_never_below_the_twin_t_and_equivariant(family):
    for y in map(padded, (y[:500] for y in oracle.assorted_series(8, np.random.default_rng(1)))):
        result = fit(y, family)
        assert result.loglik > fit(y).loglik - 1e-6
        for unit in (-1e-200, 1e200):
            assert fit(unit * (y + 7), family).loglik + result.nobs * np.log(
                abs(unit)
            ) == pytest.approx(result.loglik, abs=1e-5)


@pytest.mark.parametrize("family", RICHER)
def test_bad_series(family):
    with pytest.warns(FitWarning):
        result = fit(
            [padded([1.0] * 30), [1, 2, 3], [*SKEWED[:30], np.inf], [0] * 7 + [1, -1, 5]], family
        )
    assert list(result.status) == ["degenerate", "too_few", "non_finite", "degenerate"]


def test_boundaries_are_answers_without_invented_errors():
    gamma = np.random.default_rng(0).gamma(3, size=500)
    result = fit(gamma, "azzalini")
    assert (result.status, result.params["phi"]) == ("boundary", 1) and np.isnan(
        result.stderr["phi"]
    )
    assert np.isfinite(result.stderr["loc"])
    result = fit(gamma, "jones_faddy")
    assert result.status == "boundary" and np.isnan(result.stderr["a"]) and result.stderr["b"] > 0

    peaked = np.asarray(module("generalized").sample(jax.random.key(0), 0.6, 8.0, shape=(500,)))
    result = fit(peaked, "generalized")
    assert result.status == "boundary" and result.params["beta"] < 1
    assert result.params["loc"] in peaked and np.isnan(result.stderr["loc"])
    assert oracle.loglik("generalized", peaked, *vector(result)) == pytest.approx(
        result.loglik, abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", RICHER)
def test_each_parameter_can_be_held_and_profiled(family):
    result = fit(SKEWED, family)
    for name, ends in result.confint(0.8, "profile").items():
        assert fit(SKEWED, family, fixed={name: result.params[name]}).loglik == pytest.approx(
            result.loglik, abs=1e-6
        )
        for end in filter(lambda end: np.isfinite(end) and abs(end) != 1, ends):
            held = fit(SKEWED, family, fixed={name: end})
            assert oracle.loglik(family, SKEWED, *vector(held)) == pytest.approx(
                held.loglik, abs=1e-6
            )
            assert 2 * (result.loglik - held.loglik) == pytest.approx(1.642374, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", UNIVARIATE)
def test_multistart_scipy_rarely_does_better(family):
    series, rng = oracle.assorted_series(240, np.random.default_rng(11)), np.random.default_rng(12)
    result = fit(series, family)
    peer = np.array([oracle.multistart(family, y, rng, 4) for y in series])
    assert np.mean(np.isfinite(peer)) > 0.75
    beaten = np.mean(np.isfinite(peer) & ~(peer < result.loglik + 1e-4))
    assert beaten == 0 if family == "twint" else beaten < 0.01
    assert np.all(result.loglik > fit(series).loglik - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*UNIVARIATE, *MULTIVARIATE, "t", "normal"])
def test_float32_is_within_a_fraction_of_a_standard_error(family):
    source = family if family in (*UNIVARIATE, *MULTIVARIATE) else "twint"
    params = (
        (*MULTIVARIATE[source], LOC, TRIL)
        if source in MULTIVARIATE
        else (*UNIVARIATE[source], 5.0, 0.3)
    )
    data = np.asarray(
        module(source).sample(jax.random.key(1), *params, shape=(40, 1000)), np.float32
    )
    double, single = (fit(data, family, dtype=dtype).to_frame() for dtype in ("float64", "float32"))
    assert single.converged.all()
    # In float32 the skew families' tail shapes stop at 1e3, as the docs say.
    interior = (double.status == "converged") & (double.filter(["a", "b"]) < 1e3).all(axis=1)
    for name in double.columns[: (len(double.columns) - 6) // 2]:
        assert ((single[name] - double[name]).abs() / double[f"{name}_stderr"])[
            interior
        ].max() < 0.1


def draws(family, count=250):
    return np.asarray(
        module(family).sample(jax.random.key(2), *MULTIVARIATE[family], LOC, TRIL, shape=(count,))
    )


@pytest.mark.parametrize(
    "family", ["multivariate", pytest.param("multivariate_generalized", marks=pytest.mark.slow)]
)
def test_multivariate_maximum(family):
    y, lower = draws(family), np.tril_indices(3)
    result = fit(y, family)

    def loglik(flat):
        tril = np.zeros((3, 3))
        tril[lower] = flat[-6:]
        return float(module(family).logpdf(y, *flat[:-9], flat[-9:-6], tril).sum())

    at = result.to_frame().iloc[0, : len(result.param_names)].to_numpy(float)
    assert result.status == "converged" and loglik(at) == pytest.approx(result.loglik, abs=1e-7)
    assert -optimize.minimize(lambda flat: -loglik(flat), at).fun < result.loglik + 1e-6
    np.testing.assert_allclose(
        result.cov, np.linalg.inv(numerical_information(loglik, at)), rtol=0.02, atol=1e-4
    )
    assert result.distribution.log_prob(y).sum() == pytest.approx(result.loglik)


def test_multivariate_frames_missing_rows_and_units():
    y = draws("multivariate")
    frame = pd.DataFrame(y * [1e-100, 1, 1e100] + [0, 1e6, 0], columns=list("uvw"))
    frame.iloc[:5, 1] = np.nan
    result, clean = fit(frame, "multivariate"), fit(y[5:], "multivariate")
    assert result.nobs == 245 and result.loglik == pytest.approx(clean.loglik, abs=1e-6)
    assert result.params["scale_tril"].loc["w", "u"] == pytest.approx(
        1e100 * clean.params["scale_tril"][2, 0], rel=1e-5
    )
    low, high = result.confint(method="profile")["df"]
    assert low < clean.params["df"] < high and "scale_tril[w,u]" in result.summary()


def test_rank_deficient_data_is_degenerate_and_an_outlier_is_not():
    y = draws("multivariate")
    flat, wild = y @ [[1, 0, 2], [0, 1, -1], [0, 0, 0]], np.vstack([y[1:], [1e40, -1e40, 3]])
    with pytest.warns(FitWarning, match="2 degenerate"):
        result = fit(np.stack([flat, y * [1, 0, 1], wild]), "multivariate")
    np.testing.assert_allclose(
        result.params["loc"][2], fit(y, "multivariate").params["loc"], atol=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{"loc": LOC}, {"scale_tril": TRIL}, {"df": np.inf}])
def test_multivariate_fixed(fixed):
    y = draws("multivariate")
    result = fit(y, "multivariate", fixed=fixed, start={"df": 3.0, "loc": LOC + 1})
    assert module("multivariate").logpdf(y, **result.params).sum() == pytest.approx(result.loglik)
    slopes = jax.grad(lambda p: module("multivariate").logpdf(y, **p).sum())(result.params)
    assert all(
        np.abs(np.tril(np.atleast_2d(s)) if n == "scale_tril" else s).max() < 1e-3
        for n, s in slopes.items()
        if n not in fixed
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", MULTIVARIATE)
def test_fifty_dimensions(family):
    shapes = MULTIVARIATE[family]
    y = module(family).sample(jax.random.key(0), *shapes, np.zeros(50), np.eye(50), shape=(1000,))
    result = fit(y, family)
    assert result.converged
    assert result.loglik > module(family).logpdf(y, *shapes, np.zeros(50), np.eye(50)).sum()
    assert np.max(np.abs(result.params["loc"] / result.stderr["loc"])) < 4.5


def test_too_many_dimensions_are_refused_at_once():
    with pytest.raises(ValueError, match=r"2000 coordinates.*50.*transpose"):
        fit(np.zeros((3, 2000)), "multivariate")
