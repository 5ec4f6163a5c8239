"""The recipe for a model in CONTRIBUTING.md gives all that it promises."""

import pickle
import sys
import types

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests import oracle
from tests.strict import assert_allclose
from tests.test_docs import blocks
from twint_jax import FitWarning
from twint_jax.stats import twint


@pytest.fixture(scope="module")
def recipe():
    """As a module, so that a pickle can find its class and its density."""
    (code, _), _ = blocks("CONTRIBUTING.md")
    module = sys.modules["recipe"] = types.ModuleType("recipe")
    exec(code, vars(module))
    yield module
    del sys.modules["recipe"]


def simulate(rho, length, seed):
    y = np.random.default_rng(seed).standard_t(3, length)
    for t in range(1, length):
        y[t] += rho * y[t - 1]
    return y


def loglik(y, df, rho, scale):
    return np.nansum(oracle.log_twin((y[1:] - rho * y[:-1]) / scale, df) - np.log(scale))


def best_loglik(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    return -optimize.minimize(
        lambda p: -function(*p), start, method="Nelder-Mead", options=options
    ).fun


@pytest.mark.core
def test_it_has_gaps_batches_labels_statuses_errors_quantiles_and_storage(recipe):
    usable = {"calm": simulate(0.2, 500, 0), "gappy": recipe.y}
    odd = {"explosive": simulate(1.02, 500, 2), "short": [1.0, 2.0], "spoilt": [1.0, np.inf] * 9}
    frame = pd.DataFrame({name: pd.Series(y) for name, y in (usable | odd).items()})
    with pytest.warns(FitWarning, match="short, spoilt"):
        result = recipe.autoregression(frame)
    assert list(result.status) == ["converged", "converged", "boundary", "too_few", "non_finite"]
    assert abs(result.params["rho"]["gappy"] - 0.9) < 3 * result.stderr["rho"]["gappy"] < 0.06
    for name, y in usable.items():
        alone = result[name]
        df, rho, scale = alone.params.values()
        assert alone.loglik == pytest.approx(loglik(y, df, rho, scale), abs=1e-8)
        assert alone.loglik > best_loglik(lambda *p, y=y: loglik(y, *p), [3, 0.5, 1]) - 1e-8
        step = alone.stderr["rho"] / 100
        ends = [loglik(y, df, rho + change, scale) for change in (-step, step)]
        curvature = (2 * alone.loglik - sum(ends)) / step**2
        assert np.linalg.inv(alone.cov)[1, 1] == pytest.approx(curvature, rel=1e-3)
        below = twint.cdf(result.quantile(0.01)[name], df, rho * y[-1], scale)
        assert below == pytest.approx(0.01)
        assert alone.distribution.loc == rho * y[-1]
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame())
    pd.testing.assert_series_equal(copy.expected_shortfall(0.01), result.expected_shortfall(0.01))


@pytest.mark.slow
def test_it_has_held_values_and_every_interval(recipe):
    y = simulate(0.9, 500, 1)
    result = recipe.autoregression(y)
    for rho in result.confint(method="profile", parameters="rho")["rho"]:
        held = best_loglik(lambda df, scale, rho=rho: loglik(y, df, rho, scale), [3, 1])
        assert result.loglik - held == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)
    resampled = result.confint(method="bootstrap", draws=200)["rho"]
    assert_allclose(resampled, result.confint()["rho"], atol=0.02)
    normal = recipe.autoregression(y, fixed={"df": np.inf})
    assert normal.params["rho"] == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]))
    assert normal.stderr["df"] == 0
