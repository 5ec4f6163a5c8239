"""Fits of the skew and generalised families."""

import jax
import numpy as np
import pytest

from tests import oracle
from tests.cases import module
from tests.fitting.plain.test_fit import numerical_information, vector
from tests.strict import assert_allclose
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
RNG = np.random.default_rng(4)
SKEWED = RNG.standard_t(4, 500) + 0.8 * np.abs(RNG.standard_t(4, 500))
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


def padded(y):
    """The same compiled shape for every series here."""
    return np.pad(np.asarray(y, float), (0, 500 - len(y)), constant_values=np.nan)


@pytest.mark.parametrize("family", GLASS_AND_NO2)
def test_glass_and_no2(family, shared):
    data = [shared("data/glass_fibre.csv").strength, shared("data/no2.csv").log_no2]
    for got, want in zip(fit(data, family).loglik, GLASS_AND_NO2[family]):
        assert want is None or got == pytest.approx(want, abs=1e-4)


@pytest.mark.parametrize("family", RICHER)
def test_a_regular_maximum_and_its_covariance(family):
    result = fit(SKEWED, family, estimator="ml")
    at = vector(result)
    assert result.status == "converged"
    assert oracle.loglik(family, SKEWED, *at) == pytest.approx(result.loglik, abs=1e-8)
    assert oracle.multistart(family, SKEWED, np.random.default_rng(0), 3) < result.loglik + 1e-6
    information = numerical_information(lambda p: oracle.loglik(family, SKEWED, *p), at)
    assert_allclose(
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
