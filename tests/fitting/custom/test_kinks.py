"""`maximize` on densities with kinks, against medians and linear programming."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, maximize
from twint_jax.mle.optimize.jumps import jump_in_slope

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")

DATA = np.random.default_rng(0).laplace(size=(8, 201))
START = {"loc": 0.3, "scale": 1.0}
BOUNDS = {"scale": (0, None)}


def laplace(params, y):
    return dist.Laplace(**params).log_prob(y)


def laplace_maximum(y, loc):
    """The scale and the log-likelihood, for each row of y."""
    scale = np.nanmean(np.abs(y - loc[:, None]), axis=1)
    return scale, -np.sum(~np.isnan(y), axis=1) * (np.log(2 * scale) + 1)


@pytest.mark.parametrize(
    "function, jump",
    [
        (lambda x: jnp.sin(3 * x), 0),
        (lambda x: jnp.maximum(x - 0.4, 0) ** 2, 0),
        (lambda x: -jnp.abs(x - 0.4) - x * x, 2),
    ],
)
def test_only_a_kink_has_a_jump_in_its_slope(function, jump):
    assert jump_in_slope(function, jnp.array([-3.0, 3.7])) == pytest.approx(jump, abs=1e-4)


@pytest.mark.core
@pytest.mark.parametrize("unit, origin", [(1, 0), (1e-7, 0), (1, 1e4)])
def test_a_laplace_is_fitted_by_the_median(unit, origin):
    y = origin + unit * DATA
    y[::2, 0] = np.nan  # an even number of values has a flat top, and an odd number a point
    result = maximize(laplace, y, START, BOUNDS)
    scale, loglik = laplace_maximum(y, np.nanmedian(y, axis=1))
    assert list(result.status) == ["converged"] * 8
    assert_allclose(result.loglik, loglik, atol=1e-8, rtol=0)
    assert_allclose(result.params["scale"], scale, rtol=1e-5)
    assert_allclose(result.stderr["loc"], scale / result.nobs**0.5, rtol=0.02)


@pytest.mark.core
def test_a_median_beyond_a_bound_is_on_it():
    result = maximize(laplace, DATA, START, BOUNDS | {"loc": (0, None)})
    loc = np.maximum(np.median(DATA, axis=1), 0)
    assert 0 < np.sum(loc == 0) < 8
    assert_array_equal(result.status == "boundary", loc == 0)
    assert_allclose(result.loglik, laplace_maximum(DATA, loc)[1], atol=1e-8, rtol=0)


@pytest.mark.slow
def test_profile_ends_are_where_the_likelihood_has_fallen():
    result = maximize(laplace, DATA, START, BOUNDS)
    for end in result.confint(method="profile")["loc"]:
        assert_allclose(result.loglik - laplace_maximum(DATA, end)[1], 1.9207, atol=5e-3)


@pytest.mark.slow
def test_a_quantile_regression_and_its_sandwich_errors():
    def asymmetric(params, series):
        line = series["X"] @ params["coef"]
        return dist.AsymmetricLaplaceQuantile(line, params["scale"], 0.8).log_prob(series["y"])

    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(400), rng.normal(2, 1, (400, 3))])
    y = design.sum(axis=1) + rng.normal(size=(16, 400))
    start = {"coef": np.zeros(4), "scale": 1.0}
    result = maximize(asymmetric, {"y": y, "X": design}, start, BOUNDS, cov_type="sandwich")

    # The variables are the coefficients, the residuals above the line, and those below.
    costs = np.repeat([0, 0.8, 0.2], [4, 400, 400])
    equations = np.hstack([design, np.eye(400), -np.eye(400)])
    limits = [(None, None)] * 4 + [(0, None)] * 800
    for coef, own in zip(result.params["coef"], y):
        best = optimize.linprog(costs, A_eq=equations, b_eq=own, bounds=limits)
        assert_allclose(coef, best.x[:4], atol=1e-4)

    sparsity = 1 / stats.norm.pdf(stats.norm.ppf(0.8))
    errors = sparsity * np.sqrt(0.8 * 0.2 * np.diag(np.linalg.inv(design.T @ design)))
    assert_allclose(result.stderr["coef"].mean(axis=0), errors, rtol=0.15)


@pytest.mark.slow
def test_the_end_of_a_support_is_not_taken_for_a_kink():
    def shifted_exponential(params, y):
        z = (y - params["loc"]) / params["scale"]
        return jnp.where(z >= 0, -z - jnp.log(params["scale"]), -jnp.inf)

    with pytest.warns(FitWarning, match="end of the support"):
        result = maximize(shifted_exponential, 1 + 3 * np.abs(DATA), START, BOUNDS)
    assert list(result.status) == ["max_steps"] * 8
