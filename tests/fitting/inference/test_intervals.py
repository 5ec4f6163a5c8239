"""Confidence intervals, and the comparison of families."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import twint_jax
from tests import oracle
from tests.strict import assert_allclose
from twint_jax import compare, fit

RNG = np.random.default_rng(3)
Y = 1 + 0.5 * RNG.standard_t(3, 250)
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
NEARLY_NORMAL = stats.t.ppf(np.arange(0.5, 250) / 250, 14)
UNIFORM = np.linspace(0, 1, 250)
CUT = stats.chi2.ppf(0.95, 1)


def deviance(y, result, name, value):
    """Twice the fall in log-likelihood with one parameter held, by SciPy."""
    free = [other for other in result.params if other != name]

    def objective(values):
        params = result.params | dict(zip(free, values)) | {name: value}
        return -oracle.loglik(result.family, y, *params.values())

    start, options = [result.params[other] for other in free], {"xatol": 1e-7, "fatol": 1e-9}
    return 2 * (
        result.loglik
        + optimize.minimize(objective, start, method="Nelder-Mead", options=options).fun
    )


def test_wald_intervals_respect_the_domain():
    result = fit(Y)
    ends, z = result.confint(0.9), stats.norm.ppf(0.95) * np.array([-1, 1])
    assert_allclose(ends["loc"], result.params["loc"] + z * result.stderr["loc"])
    df = result.params["df"]
    assert_allclose(np.log(ends["df"]), np.log(df) + z * result.stderr["df"] / df)
    assert fit(Y, fixed={"df": 3}).confint()["df"] == (3, 3)


def test_profile_ends_are_where_the_deviance_is_critical():
    result = fit(Y)
    for name, (low, high) in result.confint(method="profile").items():
        assert low < result.params[name] < high
        for end in (low, high):
            assert deviance(Y, result, name, end) == pytest.approx(CUT, abs=1e-4)


@pytest.mark.parametrize("y", [NEARLY_NORMAL, UNIFORM], ids=["interior", "limit"])
def test_the_upper_end_for_df_may_be_infinite(y):
    result = fit(y)
    low, high = result.confint(method="profile", parameters="df")["df"]
    assert high == np.inf and deviance(y, result, "df", low) == pytest.approx(CUT, abs=1e-4)


def test_bootstrap_is_seeded_and_near_wald():
    result, options = fit(Y), {"method": "bootstrap", "draws": 500}
    ends = result.confint(**options)
    assert ends == result.confint(**options) != result.confint(**options, seed=1)
    assert_allclose(ends["loc"], result.confint()["loc"], atol=0.5 * result.stderr["loc"])
    beside = fit(np.stack([UNIFORM, Y])).confint(**options)
    assert_allclose(np.array(beside["scale"])[:, 1], ends["scale"])
    assert beside["df"][1][0] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "exact"}, "wald"),
        ({"parameters": "nu"}, "df, loc, scale"),
        ({"method": "bootstrap", "draws": 0.5}, "draws must be"),
    ],
)
def test_malformed_requests(options, message):
    with pytest.raises(ValueError, match=message):
        fit(Y).confint(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shapes", "method", "cov_type", "count"),
    [
        ("twint", (3.0,), "wald", "observed", 2000),
        ("twint", (3.0,), "wald", "sandwich", 2000),
        ("twint", (3.0,), "profile", "observed", 1000),
        ("twint", (3.0,), "bootstrap", "observed", 500),
        ("two_piece", (3.0, 1.4), "wald", "observed", 1000),
    ],
)
@pytest.mark.optimised
def test_intervals_cover(family, shapes, method, cov_type, count):
    truth = (*shapes, 2.0, 0.5)
    data = getattr(twint_jax.stats, family).sample(jax.random.key(0), *truth, shape=(count, 500))
    ends = fit(data, family, cov_type=cov_type).confint(method=method, draws=400)
    for value, (low, high) in zip(truth, ends.values()):
        assert abs(np.mean((low < value) & (value < high)) - 0.95) < 3.3 * (0.0475 / count) ** 0.5


def test_compare_one_series():
    comparison = compare(Y, ["normal", "t", "twint"])
    table = comparison.to_frame()
    support = np.exp(-table.aic / 2)
    assert_allclose(table.weight, support / support.sum())
    assert comparison.best == table.aic.idxmin() and table.loglik["twint"] == fit(Y).loglik
    assert tuple(table.loc["twint", ["low", "high"]]) == fit(Y).confint(method="profile")["df"]
    assert "weight" in repr(comparison) and f"{table.aic['t']:.3f}" in comparison.summary()

    twin = twint_jax.to_scipy("twint")(df=table.estimate["twint"])
    fits = {name: list(result.params.values()) for name, result in comparison.fits.items()}
    peers = [stats.norm(*fits["normal"]), stats.t(*fits["t"])]
    quantiles = [peer.ppf(0.01) for peer in peers] + [
        fits["twint"][1] + fits["twint"][2] * twin.icdf(0.01)
    ]
    assert comparison.quantile(0.01) == pytest.approx(table.weight @ quantiles)
    shortfalls = [peer.expect(ub=q, conditional=True) for peer, q in zip(peers, quantiles)]
    shortfalls.append(comparison.fits["twint"].distribution.expected_shortfall(0.01))
    assert comparison.expected_shortfall(0.01) == pytest.approx(table.weight @ np.array(shortfalls))


def test_compare_a_panel():
    frame = pd.DataFrame({"heavy": Y, "light": UNIFORM, "flat": 1.0})
    with pytest.warns(twint_jax.FitWarning, match="flat") as seen:
        comparison = pickle.loads(pickle.dumps(compare(frame, ["normal", "twint"])))
    assert len(seen) == 1 and dict(comparison.best) == {
        "heavy": "twint",
        "light": "normal",
        "flat": "",
    }
    assert comparison.to_frame().loc[("light", "twint"), "high"] == np.inf
    quantiles = comparison.quantile([0.01, 0.5])
    assert quantiles.loc["light", 0.5] == pytest.approx(0.5) and quantiles.loc["flat"].isna().all()
    assert "lowest AIC" in comparison.summary()


@pytest.mark.parametrize("families", ["twint", [], ["t", "t"], ["t", "multivariate"], ["cauchy"]])
def test_compare_refuses_bad_lists(families):
    with pytest.raises(ValueError, match="famil"):
        compare(Y, families)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.0, 5.03])
@pytest.mark.optimised
def test_the_bootstrap_covers_with_fractional_weights_of_any_size(factor):
    data = np.random.default_rng(0).standard_t(4, (200, 500))
    result = fit(data, weights=factor * 0.99 ** np.arange(500))
    low, high = result.confint(method="bootstrap", draws=200)["loc"]
    assert 0.9 <= np.mean((low < 0) & (high > 0)) <= 0.99


def test_the_bootstrap_reads_whole_weights_as_counts_and_others_as_emphasis():
    def width(weights):
        ends = fit(Y, weights=weights).confint(method="bootstrap", draws=500)["loc"]
        return ends[1] - ends[0]

    assert width(np.full(250, 4)) == pytest.approx(width(None) / 2, rel=0.2)
    assert width(np.full(250, 4.5)) == pytest.approx(width(None), rel=1e-4)
