"""Data that are mostly tied, because of how they were measured."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.measured_oracle import best_from, row_logliks
from twint_jax import fit, regress
from twint_jax.mle.models.common.standardise import summarise

pytestmark = pytest.mark.filterwarnings("error::twint_jax.FitWarning")


def censored_normals(count, share, side):
    """Samples of 200, with this share of each censored on one side."""
    z = np.random.default_rng(0).normal(size=(count, 200))
    limit = np.quantile(z, share, axis=1, keepdims=True)
    return -side * np.maximum(z, limit), side * (z <= limit)


@pytest.mark.core
def test_the_spread_of_tied_values_is_never_their_rounding():
    y, _ = censored_normals(200, 0.8, -1)
    spreads = [jax.jit(summarise)(series, np.ones(200)).spread for series in y]
    assert min(spreads) > 1e-8


# Without XLA's optimisation, sums are taken in another order and round otherwise.
@pytest.mark.parametrize(
    "code",
    [
        pytest.param("optimised", marks=pytest.mark.optimised),
        pytest.param("plain", marks=pytest.mark.slow),
    ],
)
def test_mostly_censored_normal_samples_all_reach_their_maximum(code):
    for share, side in [(0.7, -1), (0.8, -1), (0.8, 1), (0.9, -1), (0.9, 1)]:
        y, sides = censored_normals(40, share, side)
        result = fit(y, censored=sides)
        assert 0.5 < np.mean(result.status == "gaussian_limit") < 0.95
        for k in (1, 6, 7, 9):
            beyond = {"left" if side < 0 else "right": y[k, sides[k] != 0]}
            normal = stats.norm.fit(stats.CensoredData(y[k, sides[k] == 0], **beyond))
            at_normal = row_logliks("normal", y[k], (), *normal, censored=sides[k]).sum()
            assert result.loglik[k] > at_normal - 1e-8
            assert result.status[k] == "converged" or result.loglik[k] < at_normal + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1])
def test_a_mostly_censored_regression_reaches_its_maximum(side):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=200)])
    latent = design @ [0, 0.5] + rng.normal(size=(32, 200))
    limit = np.quantile(latent, np.linspace(0.6, 0.9, 32))[:, None]
    y = -side * np.maximum(latent, limit)
    sides = side * (latent <= limit)
    result = regress(y, design, censored=sides)
    for k in (15, 31):

        def loglik(p, k=k):
            return row_logliks("twint", y[k], p[3:], design @ p[:2], p[2], censored=sides[k]).sum()

        assert best_from(loglik, [0, -side * 0.5, 1, 20]) < result.loglik[k] + 1e-4


@pytest.mark.slow
def test_a_regression_that_is_mostly_rounded_to_one_step_starts_at_a_fair_scale():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=200)])
    y = 0.7 + np.round(rng.normal(0, 0.35, (32, 200)))
    result = regress(y, design, resolution=1.0, fixed={"df": 50})
    assert np.all(np.abs(result.params["scale"] - 0.35) < 4 * result.stderr["scale"])
    assert result._solution.steps.mean() < 50  # from the spread of the ties it takes about 80
