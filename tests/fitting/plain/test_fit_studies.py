"""Long checks of the fits: real panels, a multistart peer, and float32."""

import jax
import numpy as np
import pandas as pd
import pytest

from tests import oracle
from tests.cases import LOC, MULTIVARIATE, TRIL, UNIVARIATE, module
from tests.reference import generate_peaks
from tests.strict import assert_allclose
from twint_jax import fit
from twint_jax.mle.families import FAMILIES

FTSE = {
    "t": -10668.3359,
    "twint": -10668.3215,
    "two_piece": -10659.4924,
    "jones_faddy": -10661.7546,
    "azzalini": -10660.6031,
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FTSE)
def test_ftse(family, shared):
    result = fit(shared("data/ftse100_returns_1984_2013.csv").ret_pct, family)
    assert result.loglik == pytest.approx(FTSE[family], abs=1e-4)
    if family == "twint":
        assert_allclose(result.confint(method="profile")["df"], (2.627, 3.039), atol=5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
@pytest.mark.parametrize("family", [*UNIVARIATE, "t", "normal"])
@pytest.mark.optimised
def test_the_sp500_panel(family, shared):
    returns = np.log(shared("data/panel_sp500_weekly_prices.csv", index_col="date")).diff()
    result = fit(returns, family, estimator="ml")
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


@pytest.mark.slow
@pytest.mark.parametrize("family", oracle.RANGES)
@pytest.mark.optimised
def test_multistart_scipy_rarely_does_better(family):
    series = generate_peaks.series()
    peer = pd.read_csv(generate_peaks.TABLE)[family].to_numpy()
    again = generate_peaks.peaks(family, series[:5])
    assert np.isclose(again, peer[:5], rtol=0, atol=1e-3).sum() >= 3, "the table is out of date"
    result = fit(series, family, estimator="ml")
    assert np.mean(np.isfinite(peer)) > 0.75
    beaten = np.mean(np.isfinite(peer) & ~(peer < result.loglik + 1e-4))
    assert beaten == 0 if family == "twint" else beaten < 0.01
    assert np.all(result.loglik > fit(series, estimator="ml").loglik - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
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
