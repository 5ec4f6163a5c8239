"""Series that share a prior: limma's values, the forms of input, and series that do not belong."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from trials import groups, quietly

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, curve_fit, regress

# Made with limma 3.54.1: eBayes(lmFit(y, cbind(1, rep(0:1, each = 3)))).
GENES = np.array(
    [
        [-1.6, -2.6, -0.5, 3.8, 5.3, 3.2],
        [-1.1, -1.5, 1.4, 6.1, 3.5, 0.6],
        [-1.1, 1.8, 0.2, 1.1, 2.9, 1.7],
        [-0.7, -0.5, -0.8, 0.6, -0.1, -0.7],
        [np.nan, 1.1, -2.2, -0.3, -1.3, -0.2],
        [-3.7, 0.1, -0.1, -0.9, -3.0, -1.1],
        [-1.4, -1.7, 0.3, -1.4, 1.5, 0.9],
        [-2.7, np.nan, -1.5, 0.0, 0.1, np.nan],
        [-0.3, -0.4, 1.4, -1.8, 1.1, -1.6],
        [-0.3, -0.9, 1.5, 0.6, 2.5, 0.7],
        [0.9, 0.9, -0.6, -0.1, 1.4, -0.4],
        [0.2, 0.0, 0.6, -0.3, -0.1, 0.2],
        [0.1, -0.5, 0.6, -0.8, -0.8, -0.8],
        [1.6, -0.6, -1.6, -1.9, 0.7, -1.8],
    ]
)
LIMMAS_PRIOR = {"df": 3.65352800045, "variance": 0.94344664612}
LIMMAS_PVALUES = [
    *(0.00017057061336, 0.0302051384647, 0.11582245234, 0.358981994239, 0.965026453795),
    *(0.717404944717, 0.222732078057, 0.0487633122887, 0.332752360858, 0.222254480217),
    *(0.900019009879, 0.577024145038, 0.184482329852, 0.477054151299),
]
LIMMAS_FIRST_ROW = {  # of topTable
    "estimate": 5.66666666667,
    "statistic": 6.79099789475,
    "low": 3.72718081525,
    "high": 7.60615251808,
    "qvalue": 0.00238798858703,
}

X = groups(4, 4)
_RNG = np.random.default_rng(0)
SCALES = np.sqrt(6 / _RNG.chisquare(6, (400, 1)))
Y = SCALES * _RNG.standard_t(3, (400, 8)) + 6 * np.outer(np.arange(400) < 40, X[:, 1])


@pytest.fixture(scope="module")
def pooled():
    return regress(Y, X, pool=True)


@pytest.mark.core
def test_with_normal_noise_it_is_limmas_moderated_t():
    result = regress(GENES, groups(3, 3), family="normal", pool=True)
    assert result.prior.df == pytest.approx(LIMMAS_PRIOR["df"], rel=1e-7)
    assert result.prior.scale**2 == pytest.approx(LIMMAS_PRIOR["variance"], rel=1e-7)
    assert_allclose(result.pvalues[:, 1], LIMMAS_PVALUES, rtol=1e-6)
    row = result.table().loc[(0, "coef[1]"), list(LIMMAS_FIRST_ROW)]
    assert dict(row) == pytest.approx(LIMMAS_FIRST_ROW, rel=1e-6)


def test_it_learns_the_prior_and_the_tail_that_made_the_data(pooled):
    # The twin-t that is nearest a t with 3 df has 2.35, and a scale of 1.21.
    assert 2 < pooled.params["df"][0] < 3.2 and np.ptp(pooled.params["df"]) == 0
    assert 4 < pooled.prior.df < 10 and 1.1 < pooled.prior.scale < 1.5
    assert pooled.estimator == "pooled" and regress(Y, X, family="normal").prior is None


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_an_interval_excludes_0_just_when_the_pvalue_is_small(pooled, level):
    low, high = pooled.confint(level)["coef"]
    is_small = pooled.pvalues < 1 - level
    assert 0 < is_small.mean() < 1
    assert_array_equal((low > 0) | (high < 0), is_small)


def test_a_wald_test_has_the_same_pvalue(pooled):
    assert_allclose(pooled.wald_test([0, 1]).pvalue, pooled.pvalues[:, 1], rtol=1e-6)


def test_units_and_the_order_of_series_do_not_matter(pooled):
    other = regress(1e6 * Y[::-1] + 1e7, X, pool=True)
    assert_allclose(other.pvalues[::-1, 1], pooled.pvalues[:, 1], rtol=1e-3)
    assert other.prior.scale == pytest.approx(1e6 * pooled.prior.scale, rel=1e-4)


def test_a_long_table_with_missing_rows_gives_what_the_matrix_does():
    gaps = np.where(np.random.default_rng(1).random(Y.shape) < 0.05, np.nan, Y)
    long = pd.DataFrame({"y": gaps.ravel(), "x": np.tile(X[:, 1], 400)})
    long = long.assign(gene=np.repeat([f"g{k:03}" for k in range(400)], 8)).dropna()
    by_gene, wide = regress("y ~ x", long, by="gene", pool=True), regress(gaps, X, pool=True)
    assert_allclose(by_gene.pvalues["x"], wide.pvalues[:, 1], rtol=1e-3)
    assert by_gene.pvalues.index[0] == "g000"


def test_series_that_do_not_belong_leave_the_others_alone(pooled):
    strays = [np.full(8, 3.0), np.full(8, np.nan), 1e6 * np.random.default_rng(1).normal(size=8)]
    result = quietly(regress, np.vstack([Y, *strays]), X, pool=True)
    assert_allclose(result.coef[:400], pooled.coef, atol=0.02)
    assert_allclose(result.stderr["coef"][:400], pooled.stderr["coef"], rtol=0.02)
    assert np.isnan(result.pvalues[401]).all() and result.pvalues[402, 1] > 0.05


def test_two_constant_groups_are_judged_by_the_others_noise():
    result = regress(np.vstack([Y, 6 * X[:, 1], 0.1 * X[:, 1]]), X, pool=True)
    assert result.pvalues[400, 1] < 1e-3 and result.pvalues[401, 1] > 0.5


@pytest.mark.parametrize("mean", [0.3, 3])
def test_small_counts_give_no_more_discoveries_than_they_should(mean, rng):
    pvalues = quietly(regress, rng.poisson(mean, (4000, 8)), X, pool=True).pvalues[:, 1]
    assert 0.005 < np.mean(pvalues < 0.05) < 0.06 and np.mean(pvalues < 0.001) < 0.002


def test_a_warning_shows_a_series_label_plainly():
    y = np.where(np.arange(400)[:, None] == 207, np.nan, Y).reshape(2, 200, 8)
    with pytest.warns(FitWarning, match=r"Series \(1, 7\): All"):
        regress(y, X, pool=True)


def test_a_pickle_keeps_the_prior_and_the_errors(pooled):
    opened = pickle.loads(pickle.dumps(pooled))
    assert opened.prior == pooled.prior == pooled[3].prior
    pd.testing.assert_frame_equal(opened.table(), pooled.table())


@pytest.mark.slow
def test_several_devices_and_float32_give_the_same_answers(pooled):
    other = regress(Y, X, pool=True, devices=jax.devices(), dtype=np.float32)
    gaps = np.abs(other.coef - pooled.coef) / pooled.stderr["coef"]
    assert np.quantile(gaps, 0.99) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[:9]}, "too few series.*has 9"),
        ({"y": Y[0]}, "too few series"),
        ({"y": np.ones((20, 8))}, "too few series.*has 0"),
        ({"cov_type": "sandwich"}, "leave out cov_type"),
        ({"fixed": {"scale": 1}}, "cannot be held"),
        ({"estimator": "ml"}, "pool"),
        ({"family": "jones_faddy"}, "pool"),
        ({"pool": "yes"}, "pool"),
    ],
)
def test_what_it_refuses(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(**{"y": Y, "X": X, "pool": True, "family": "normal"} | options)


@pytest.mark.slow
def test_pooled_curves_cover_with_shorter_intervals(rng):
    def decay(x, height, rate):
        return height * jnp.exp(-rate * x)

    x, rates = np.linspace(0, 3, 6), rng.uniform(0.5, 1.5, (2000, 1))
    y = decay(x, 10, rates) + 0.2 * np.sqrt(6 / rng.chisquare(6, (2000, 1))) * rng.standard_t(
        3, (2000, 6)
    )
    together, alone = (quietly(curve_fit, decay, x, y, [8, 1], pool=each) for each in (True, False))
    (low, high), (wide_low, wide_high) = (
        np.array(result.confint()["coef"])[..., 1] for result in (together, alone)
    )
    assert 0.92 < np.mean((low < rates[:, 0]) & (rates[:, 0] < high)) < 0.98
    assert np.nanmedian(high - low) < 0.85 * np.nanmedian(wide_high - wide_low)
