"""Multivariate fits by reweighting: beside Newton's method, plain NumPy, and simulation."""

import pickle
import tracemalloc

import jax
import numpy as np
import optax
import pytest
from scipy import linalg

from tests import oracle
from tests.cases import MULTIVARIATE, module
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitResult, FitWarning, fit, mle
from twint_jax.fitting.estimators.maximum_likelihood import MaximumLikelihood
from twint_jax.fitting.execution.building import Options, build_task
from twint_jax.fitting.inputs.row_wise import RowArguments
from twint_jax.fitting.plain.reader import read_series
from twint_jax.mle.models.multivariate import reweighted
from twint_jax.mle.models.multivariate.elliptical import EllipticalModel

DIM = 12


def market(rows, dim, seed=0, df=4.0):
    """Multivariate t returns with one common factor."""
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(rows, dim)) + rng.normal(size=(rows, 1))
    return 0.01 * normal / np.sqrt(rng.chisquare(df, (rows, 1)) / df)


def fit_model(model, seen, options):
    task = build_task(model, seen, options)
    return FitResult(task, MaximumLikelihood().fit(task))


def by_newton(y, family, weights=None, **options):
    _, seen = read_series(family, y, -1, RowArguments(weights))
    return fit_model(EllipticalModel(family, dim=y.shape[-1]), seen, Options(**options))


def assert_same_fit(result, newton):
    assert result.status == newton.status
    assert result.loglik == pytest.approx(newton.loglik, abs=1e-6)
    is_at_limit = newton.status in ("gaussian_limit", "boundary")  # where a shape has no error
    for name, stderr in newton.stderr.items():
        assert_allclose(result.stderr[name], stderr, rtol=1e-3, equal_nan=is_at_limit)
        tolerance = 1e-3 * np.nanmax(np.append(stderr, 1e-4))
        assert_allclose(result.params[name], newton.params[name], atol=tolerance)
    size = np.sqrt(np.outer(*[np.diag(newton.cov)] * 2))
    assert not np.any(np.abs(result.cov - newton.cov) > 1e-3 * size)


@pytest.mark.parametrize(
    "family", ["multivariate", pytest.param("multivariate_generalized", marks=pytest.mark.slow)]
)
def test_estimates_and_errors_are_those_of_newtons_method(family):
    rng = np.random.default_rng(1)
    y = market(600, DIM)
    cases = [
        (y, {}),
        (np.vstack([y, np.full(DIM, 1e40), np.full(DIM, np.nan)]), {}),
        (y * np.geomspace(1e-50, 1e50, DIM), {"weights": rng.integers(0, 3, 600)}),
        (y, {"fixed": {"loc": np.zeros(DIM)}}),
        (y, {"fixed": {"df": 2.0} if family == "multivariate" else {"beta": 3.0}}),
        (rng.uniform(size=(900, DIM)), {}),
    ]
    for data, options in cases:
        assert_same_fit(fit(data, family, **options), by_newton(data, family, **options))


@pytest.mark.slow
def test_a_held_scale_a_start_and_the_sandwich():
    y = market(600, DIM)
    options = {
        "fixed": {"scale_tril": 0.01 * np.linalg.cholesky(np.eye(DIM) + 1)},
        "start": {"df": 9.0, "loc": np.full(DIM, 0.01)},
        "cov_type": "sandwich",
    }
    assert_same_fit(fit(y, "multivariate", **options), by_newton(y, "multivariate", **options))


def test_statuses_in_a_batch():
    y = market(200, DIM)
    flat = y.copy()
    flat[:, -1] = y[:, 0] - y[:, 1]
    tied = np.where(np.arange(200)[:, None] < 120, 0, y)
    with pytest.warns(FitWarning, match="4 of 5"):
        result = fit([flat, tied, y[:DIM], np.vstack([y, y[:1] * np.inf]), y], "multivariate")
    assert list(result.status) == ["degenerate", "degenerate", "too_few", "non_finite", "converged"]
    assert np.isnan(result.stderr["df"][:4]).all()
    restored = pickle.loads(pickle.dumps(result))
    assert_allclose(restored[4].cov, fit(y, "multivariate").cov, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", MULTIVARIATE)
@pytest.mark.optimised
def test_expected_errors_match_the_spread_of_estimates(family):
    dim, shapes = 51, MULTIVARIATE[family]
    tril = np.linalg.cholesky(np.eye(dim) + 0.5)
    y = module(family).sample(jax.random.key(0), *shapes, np.zeros(dim), tril, shape=(100, 2000))
    result = fit(y, family)
    assert result.converged.all()
    for name, values in result.params.items():
        used = np.tril_indices(dim) if name == "scale_tril" else ()
        ratios = values.std(axis=0, ddof=1)[used] / result.stderr[name].mean(axis=0)[used]
        # One such ratio has a standard deviation of 7%.
        assert np.all(np.abs(np.log(ratios)) < 0.33)
        assert np.size(ratios) == 1 or abs(np.mean(ratios) - 1) < 0.06


def test_above_fifty_coordinates():
    y = market(500, 60)
    result = fit(y, "multivariate")
    df, loc, tril = result.params.values()
    wanted = oracle.elliptical_loglik(y, 2, df / 2, loc, tril * np.sqrt(2))
    assert result.loglik == pytest.approx(wanted, abs=1e-6)
    assert oracle.reweighted_climb(y, np.random.default_rng(0)) == pytest.approx(wanted, abs=1e-4)
    assert "expected-information" in result.summary() and "loc[59]" in result.summary()
    assert result.to_frame().shape == (1, 2 * len(result.param_names) + 6)
    assert_allclose(result.confint(method="profile")["df"], result.confint()["df"], rtol=0.05)
    assert_array_equal(pickle.loads(pickle.dumps(result)).params["scale_tril"], tril)

    # At the normal limit the errors have closed forms.
    normal = fit(y, "multivariate", fixed={"df": np.inf})
    assert_allclose(normal.stderr["loc"], y.std(axis=0) / np.sqrt(500))
    assert normal.stderr["scale_tril"][0, 0] == pytest.approx(y[:, 0].std() / np.sqrt(1000))

    refused = {
        "cov": lambda: result.cov,
        "sandwich": lambda: fit(y, "multivariate", cov_type="sandwich"),
        "optimizer": lambda: fit(y, "multivariate", optimizer=optax.lbfgs()),
        "mle.estimate": lambda: mle.estimate(y, "multivariate"),
    }
    for name, call in refused.items():
        with pytest.raises(ValueError, match=f"{name}.*1,891 x 1,891.*up to 50 coordinates"):
            call()
    with pytest.raises(ValueError, match="fewer draws"):
        result.confint(method="bootstrap", draws=10**5)


@pytest.mark.slow
def test_a_thousand_coordinates_in_little_memory(executables):
    y = market(5000, 1000)
    tracemalloc.start()
    result = fit(y, "multivariate")
    assert result.status == "converged" and "loc[0]" in repr(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * y.nbytes
    (xla,) = (executable.memory_analysis() for executable in executables)  # unseen by tracemalloc
    assert y.nbytes < xla.temp_size_in_bytes + xla.output_size_in_bytes < 8 * y.nbytes
    # The common factor moves every coordinate's error together, so the errors are whitened.
    factor = result.params["scale_tril"]
    unit = result.stderr["loc"][0] / factor[0, 0]
    errors = linalg.solve_triangular(factor, result.params["loc"], lower=True) / unit
    assert 0.9 < np.mean(np.abs(errors) < 1.96) < 0.97
    assert_allclose(result.stderr["loc"], unit * np.linalg.norm(factor, axis=1))
    assert result.distribution.log_prob(y).sum() == pytest.approx(result.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("family", MULTIVARIATE)
@pytest.mark.parametrize("dim", [3, DIM])
def test_random_starts_rarely_do_better(family, dim):
    rng = np.random.default_rng(dim)
    clouds = oracle.assorted_clouds(16, 400, dim, rng)
    result = fit(clouds, family)
    free_beta = family != "multivariate"
    peer = [max(oracle.reweighted_climb(y, rng, free_beta) for _ in range(4)) for y in clouds]
    assert np.all(peer < result.loglik + 1e-4)


@pytest.mark.slow
def test_newtons_method_takes_over_where_reweighting_does_not_settle(monkeypatch):
    class Impatient(reweighted.ReweightedModel):
        pass

    monkeypatch.setattr(reweighted, "_MAX_ROUNDS", 2)
    y = market(600, DIM)
    _, seen = read_series("multivariate", y)
    result = fit_model(Impatient("multivariate", dim=DIM), seen, Options())
    assert result.loglik == by_newton(y, "multivariate").loglik


@pytest.mark.slow
def test_the_sp500_stocks_that_are_complete_over_a_thousand_weeks(shared):
    prices = shared("data/panel_sp500_weekly_prices.csv", index_col="date")
    returns = np.log(prices).diff().iloc[-1000:].dropna(axis=1)
    assert returns.shape == (1000, 371)
    result = fit(returns, "multivariate")
    assert result.status == "converged"
    peer = oracle.reweighted_climb(returns.to_numpy(), np.random.default_rng(0))
    assert result.loglik == pytest.approx(peer, abs=1e-3)
    equal = dict.fromkeys(returns, 1 / 371)
    breaches = np.mean(returns.mean(axis=1) < result.quantile(0.05, portfolio=equal))
    assert 0.03 < breaches < 0.08
    assert list(result.quantile(0.01).index) == list(returns)
