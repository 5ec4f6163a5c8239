"""A model that is written outside the library gets all that the built-in ones have."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests import oracle
from tests.mle.declared import Autoregression
from twint_jax.fitting._fit import fit_model, read_series
from twint_jax.fitting.execution.building import Options

pytestmark = pytest.mark.usefixtures("quick_compilation")


def simulate(rho, length, seed):
    y = np.random.default_rng(seed).standard_t(3, length)
    for t in range(1, length):
        y[t] += rho * y[t - 1]
    return y


SERIES = {"calm": simulate(0.2, 250, 0), "sticky": simulate(0.9, 200, 1)}


def fit_autoregression(data, **options):
    _, seen = read_series("twint", data)
    return fit_model(Autoregression(), seen, Options(**options))


def loglik(y, df, rho, scale):
    return np.sum(oracle.log_twin((y - rho * np.append(0, y[:-1])) / scale, df) - np.log(scale))


def best_loglik(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    return -optimize.minimize(
        lambda p: -function(*p), start, method="Nelder-Mead", options=options
    ).fun


@pytest.mark.core
def test_a_new_model_has_batches_labels_statuses_errors_and_storage():
    odd = {"explosive": simulate(1.02, 250, 2), "short": [1.0, 2.0], "spoilt": [1.0, np.inf] * 9}
    result = fit_autoregression(SERIES | odd)
    assert list(result.status) == ["converged", "converged", "boundary", "too_few", "non_finite"]
    assert result.params["rho"]["explosive"] == 1 and np.isnan(result.stderr["rho"]["explosive"])
    for name, y in SERIES.items():
        own = result[name]
        assert own.loglik == pytest.approx(loglik(y, **own.params), abs=1e-8)
        assert own.loglik > best_loglik(lambda *p, y=y: loglik(y, *p), [3, 0.5, 1]) - 1e-8
        step = own.stderr["rho"] / 100
        ends = [loglik(y, **own.params | {"rho": own.params["rho"] + h}) for h in (-step, step)]
        curvature = (2 * own.loglik - sum(ends)) / step**2
        assert np.linalg.inv(own.cov)[1, 1] == pytest.approx(curvature, rel=1e-3)
    assert "rho" in result["calm"].summary()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), result.to_frame())


@pytest.mark.slow
def test_a_new_model_has_held_values_and_every_interval():
    y = SERIES["sticky"]
    result = fit_autoregression(y, start={"rho": 0.5}, cov_type="sandwich")
    for rho in result.confint(method="profile", parameters="rho")["rho"]:
        held = best_loglik(lambda df, scale, rho=rho: loglik(y, df, rho, scale), [3, 1])
        assert result.loglik - held == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)
    wald = result.confint()["rho"]
    np.testing.assert_allclose(
        result.confint(method="bootstrap", draws=200)["rho"], wald, atol=0.03
    )
    normal = fit_autoregression(y, fixed={"df": np.inf})
    assert normal.params["rho"] == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]))
    assert normal.stderr["df"] == 0
