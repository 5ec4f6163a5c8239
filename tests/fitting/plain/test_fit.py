"""The symmetric fit: answers, statuses, options and invariances."""

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import twint_jax
from tests import oracle
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, fit

pytestmark = pytest.mark.core
RNG = np.random.default_rng(0)
Y = 3 + 2 * RNG.standard_t(4, 200)
PANEL = RNG.standard_t(RNG.uniform(1, 10, (12, 1)), (12, 200))
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


def vector(result):
    return np.stack([np.asarray(value) for value in result.params.values()], axis=-1)


def numerical_information(function, at):
    steps = np.diag(1e-4 * np.abs(at))
    second = [
        [
            (
                function(at + a + b)
                - function(at + a - b)
                - function(at - a + b)
                + function(at - a - b)
            )
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    return -np.array(second)


def test_scipy_cannot_improve_on_a_batch():
    result = fit(PANEL)
    for y, params, loglik in zip(PANEL, vector(result), result.loglik):
        assert oracle.loglik("twint", y, *params) == pytest.approx(loglik, abs=1e-8)
        assert oracle.climb("twint", y, params) < loglik + 1e-6


def test_covariance_is_the_inverse_information():
    result = fit(Y)
    information = numerical_information(lambda p: oracle.loglik("twint", Y, *p), vector(result))
    assert_allclose(result.cov, np.linalg.inv(information), rtol=2e-3, atol=1e-6)
    assert result.param_names == ["df", "loc", "scale"]
    assert result.stderr["loc"] == pytest.approx(result.cov[1, 1] ** 0.5)


def test_sandwich_covariance():
    result = fit(Y, cov_type="sandwich")
    at, bread = vector(result), fit(Y).cov

    def terms(df, loc, scale):
        return oracle.log_twin((Y - loc) / scale, df) - np.log(scale)

    scores = np.array([(terms(*(at + h)) - terms(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(3)])
    assert_allclose(result.cov, bread @ scores @ scores.T @ bread, rtol=1e-3, atol=1e-6)


def test_t_and_normal_match_scipy():
    t, normal = fit(Y, "t"), fit(Y, "normal")
    assert_allclose(vector(t), stats.t.fit(Y, 4, loc=3, scale=2), rtol=1e-3)
    assert t.loglik == pytest.approx(stats.t.logpdf(Y, *vector(t)).sum(), abs=1e-8)
    assert_allclose(vector(normal), [Y.mean(), Y.std()], rtol=1e-12)
    assert normal.stderr["loc"] == pytest.approx(Y.std() / len(Y) ** 0.5)


def test_light_tails_give_exactly_the_normal():
    y = np.linspace(-1, 2, 200)
    result = fit(y)
    assert (result.status, result.params["df"]) == ("gaussian_limit", np.inf) and result.converged
    assert_allclose(vector(result)[1:], [y.mean(), y.std()], rtol=1e-8)
    assert result.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum())
    assert np.isnan(result.stderr["df"]) and np.isnan(result.confint()["df"]).all()
    assert result.stderr["loc"] == pytest.approx(y.std() / 200**0.5, rel=1e-4)


def test_bad_series_get_a_status_and_harm_no_other():
    rows = {
        "degenerate": [[2.5] * 50, [0] * 7 + [1, -1, 5]],
        "too_few": [[], [1.0, 2.0], [np.nan] * 9],
        "non_finite": [[*Y[:50], np.inf], [-np.inf, *Y[:50]]],
    }
    bad = [series for group in rows.values() for series in group]
    with pytest.warns(
        FitWarning, match="7 of 8 series.*2 degenerate, 3 too_few, 2 non_finite"
    ) as seen:
        result = fit([*bad, Y], estimator="ml")
    assert len(seen) == 1 and seen[0].filename == __file__
    assert list(result.status[:-1]) == [name for name, group in rows.items() for _ in group]
    assert np.isnan(vector(result)[:-1]).all() and np.isnan(result.loglik[:-1]).all()
    assert list(result.converged) == [False] * 7 + [True]
    assert_allclose(vector(result)[-1], vector(fit(Y, estimator="ml")), rtol=1e-9)


def test_an_answer_does_not_depend_on_its_neighbours(rng):
    alone = np.array([vector(fit(y)) for y in PANEL])
    crowd = np.concatenate([PANEL[::-1], rng.standard_cauchy((300, 200)) * 1e6])
    assert_allclose(vector(fit(crowd))[11::-1], alone, rtol=1e-9, atol=1e-12)


@settings(deadline=None, derandomize=True, max_examples=60, database=None)
@given(st.integers(-300, 305), st.sampled_from([-1, 1]), st.floats(-1, 1), st.integers(0, 11))
def test_equivariant_in_units_and_origin(power, sign, origin, row):
    y, unit = PANEL[row] / np.abs(PANEL[row]).max(), 10.0**power
    plain, moved = fit(y), fit(sign * unit * (y + 100 * origin))
    assert moved.params["df"] == pytest.approx(plain.params["df"], rel=1e-5)
    assert moved.params["scale"] / unit == pytest.approx(plain.params["scale"], rel=1e-6)
    assert sign * moved.params["loc"] / unit - 100 * origin == pytest.approx(
        plain.params["loc"], abs=1e-7
    )
    assert moved.stderr["loc"] / unit == pytest.approx(plain.stderr["loc"], rel=1e-3)
    assert moved.loglik + 200 * np.log(unit) == pytest.approx(plain.loglik, abs=1e-6)


@pytest.mark.parametrize("power", [-1020, -1050])
def test_units_so_small_that_differences_are_subnormal(power):
    y = np.round(Y * 64)  # exact at both powers
    plain, tiny = fit(y), fit(np.ldexp(y, power))
    assert tiny.params["df"] == pytest.approx(plain.params["df"], rel=1e-9)
    assert np.ldexp(tiny.params["scale"], -power) == pytest.approx(plain.params["scale"], rel=1e-8)
    assert tiny.loglik + 200 * power * np.log(2) == pytest.approx(plain.loglik, abs=1e-6)


def test_a_large_origin_costs_only_its_rounding():
    shifted = Y + 1e13
    far, near = fit(shifted), fit(shifted - 1e13)
    assert far.loglik == pytest.approx(near.loglik, abs=1e-6)
    assert far.params["df"] == pytest.approx(near.params["df"], rel=1e-5)


@pytest.mark.parametrize("wild", [1e3, -1e9, 1e30, 1e150, 1.7e308])
def test_one_wild_value_barely_moves_loc(wild):
    clean = np.random.default_rng(1).normal(size=199)
    y = np.append(clean, wild)
    result = fit(y)
    assert result.status == "converged" and abs(result.params["loc"] - clean.mean()) < 0.15
    with jax.enable_x64(True):
        direct = twint_jax.stats.twint.logpdf(y, *vector(result))
    if np.isfinite(direct).all():
        assert result.loglik == pytest.approx(float(direct.sum()), abs=1e-7)


def test_integer_weights_equal_repeated_rows():
    counts = np.random.default_rng(2).integers(0, 3, 200)
    weighted, repeated = fit(Y, weights=counts), fit(np.repeat(Y, counts))
    assert_allclose(vector(weighted), vector(repeated), rtol=1e-9)
    assert_allclose(weighted.cov, repeated.cov, rtol=1e-7)
    assert (weighted.nobs, weighted.bic) == (repeated.nobs, pytest.approx(repeated.bic))


def test_the_size_of_weights_does_not_change_the_estimate():
    for factor in (0.05, 1e9):
        assert_allclose(
            vector(fit(Y, weights=np.full(200, factor), estimator="ml")),
            vector(fit(Y, estimator="ml")),
            rtol=1e-5,
        )


@pytest.mark.parametrize(
    "fixed", [{"df": 4}, {"df": np.inf}, {"loc": 0.0}, {"scale": 1.0}, {"df": 2, "scale": 9.0}]
)
def test_fixed_parameters(fixed):
    result = fit(Y, fixed=fixed)
    free = [name for name in result.params if name not in fixed]

    def objective(values):
        return -oracle.loglik("twint", Y, *(dict(result.params) | dict(zip(free, values))).values())

    start = [result.params[name] for name in free]
    assert -objective(start) == pytest.approx(result.loglik, abs=1e-8)
    assert -optimize.minimize(objective, start, method="Nelder-Mead").fun < result.loglik + 1e-6
    assert all(result.params[name] == fixed[name] and result.stderr[name] == 0 for name in fixed)
    assert result.status == "converged"
    assert result.aic == pytest.approx(2 * len(free) - 2 * result.loglik)
    assert result.bic == pytest.approx(np.log(200) * len(free) - 2 * result.loglik)


def test_fixed_per_series():
    df = np.arange(1.0, 13)
    result = fit(PANEL, fixed={"df": df})
    assert_array_equal(result.params["df"], df)
    assert result.loglik[5] == pytest.approx(fit(PANEL[5], fixed={"df": 6}).loglik)


@pytest.mark.parametrize("start", [{"df": 300.0}, {"loc": -1e6, "scale": 1e-5}, {"df": np.inf}])
def test_a_poor_start_does_no_harm(start):
    assert fit(Y, start=start).loglik == pytest.approx(fit(Y).loglik, abs=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.adam(0.05), optax.lookahead(optax.adam(0.05), 5, 0.5)],
    ids=["lbfgs", "adam", "lookahead"],
)
def test_other_optimisers_reach_the_same_answer(optimizer):
    panel = np.stack([Y, PANEL[0], np.linspace(0, 1, 200)])
    result, usual = fit(panel, optimizer=optimizer), fit(panel)
    assert_allclose(vector(result), vector(usual), rtol=1e-5)
    assert list(result.status) == list(usual.status)


@pytest.mark.slow
def test_an_optimiser_that_goes_nowhere_is_reported():
    with pytest.warns(FitWarning, match="1 max_steps"):
        assert np.isnan(fit(Y, optimizer=optax.sgd(1e-12)).loglik)


def test_float64_whatever_the_users_settings():
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        result = fit(Y)
        assert not jax.config.jax_enable_x64
    assert result.loglik.dtype == np.float64 and result.loglik == fit(Y).loglik


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "twin"}, "choose one of twint, two_piece"),
        ({"fixed": {"nu": 4}}, "'nu'.*df, loc, scale"),
        ({"start": {"sigma": 1}}, "start names 'sigma'"),
        ({"fixed": {"df": -1}}, r"fixed\['df'\] must be positive"),
        ({"fixed": {"scale": np.nan}}, "positive and finite"),
        ({"fixed": {"df": [1, 2]}}, "one for each series"),
        ({"fixed": 4}, "must be a dict"),
        ({"weights": [1, 2]}, "each of the 200 observations"),
        ({"weights": -np.ones(200)}, "not negative"),
        ({"axis": 1}, "out of range"),
        ({"optimizer": "adam"}, "optax"),
        ({"optimizer": optax.multi_transform({"a": optax.sgd(1)}, {"w": "a"})}, "plain vector"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"devices": []}, "devices must list"),
        ({"cov_type": "HC3"}, "cov_type must be"),
        ({"family": "multivariate"}, r"\(..., n, d\)"),
        ({"family": "jones_faddy", "fixed": {"a": np.inf}}, "only together"),
    ],
)
def test_malformed_calls(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(Y, **options)
