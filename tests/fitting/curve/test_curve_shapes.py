"""`curve_fit` on hard curves, and with every family."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from tests import nist
from tests.conftest import shared_path
from tests.strict import assert_allclose
from twint_jax import FitWarning, curve_fit, regress

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
NOISE = RNG.standard_t(4, 80)
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter


# Each function is compiled afresh with the whole search, so only the hardest go that way too.
HARDEST = ("BoxBOD", "Eckerle4", "Lanczos1", "MGH09", "MGH10", "Thurber")


@pytest.mark.parametrize("name", nist.CURVES)
def test_nists_certified_values_by_both_routes(name, as_one_program):
    x, y, starts, coef, stderr = nist.read(shared_path(f"data/nist/{name}.dat"))
    arguments = nist.CURVES[name], x, [y, y], starts, "normal"
    rtol = 5e-3 if name == "Lanczos1" else 1e-6  # its residuals are some 300 roundings of its y
    whole = [as_one_program(curve_fit, *arguments)] if name in HARDEST else []
    for result in (curve_fit(*arguments), *whole):
        assert_allclose(result.coef, [coef] * 2, rtol=1e-6)
        assert_allclose(result.stderr["coef"], [stderr] * 2, rtol=rtol)


def test_a_long_curved_valley_from_far_away():
    x = np.arange(50.0, 130, 5)
    truth = [0.0056, 6181.0, 345.0]
    y = truth[0] * np.exp(truth[1] / (x + truth[2])) + NOISE[:16]
    result = curve_fit(nist.CURVES["MGH10"], x, y, [2, 4e5, 2.5e4], family="normal")
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": truth, "jac": "cs"}
    best = optimize.least_squares(lambda b: b[0] * np.exp(b[1] / (x + b[2])) - y, truth, **tight)
    assert_allclose(result.coef, best.x, rtol=1e-6)


@pytest.mark.parametrize("family", ["t", "two_piece", "jones_faddy", "azzalini", "generalized"])
def test_a_straight_line_is_a_regression(family):
    x = np.linspace(0, 3, 80)
    y = 1 + 2 * x + NOISE
    line = regress(y, np.column_stack([np.ones(80), x]), family=family, estimator="ml")
    result = curve_fit(lambda x, a, b: a + b * x, x, [y, 1 + 2 * x], family=family, estimator="ml")
    assert result.loglik[0] == pytest.approx(line.loglik, abs=1e-6)
    assert_allclose(result.coef, [line.coef, [1, 2]], rtol=1e-4)
    is_on_an_edge = line.status == "boundary"  # where a shape has no error
    assert_allclose(result[0].cov, line.cov, rtol=2e-3, atol=1e-6, equal_nan=is_on_an_edge)
    assert_allclose(result[0].predict_interval(), line.predict_interval(), atol=1e-3)
    assert result.status[1] == "boundary"


def test_sandwich_errors_with_several_predictors_and_many_coefficients(rng):
    x = rng.normal(size=(9, 80)) + 1e3
    y = x.sum(axis=0) + NOISE
    options = {"cov_type": "sandwich", "estimator": "ml"}
    line = regress(y, x.T, **options)
    result = curve_fit(lambda x, *b: jnp.array(b) @ x, x, y, np.full(9, 0.5), **options)
    assert_allclose(result.coef, line.coef, rtol=1e-6)
    assert_allclose(result.stderr["coef"], line.stderr["coef"], rtol=1e-4)
    assert_allclose(result.predict(x[:, :3]), line.predict(x.T[:3]))
    assert result.coef.index[8] == "b[8]"


def test_a_dose_of_zero_and_trial_points_where_f_is_nan():
    def response(dose, top, half, slope):
        return top / (1 + (dose / half) ** slope)

    dose = np.tile([0, *np.geomspace(1e-9, 1e-4, 9)], 8)
    y = response(dose, 100, 2e-7, 0.8) + NOISE
    starts = [[100, 2e-7, 0.8], [50, 1e-4, 1], [1, 1e-9, 3]]
    result = curve_fit(response, dose, [y] * 3, starts)
    assert_allclose(result.coef, result.coef[[0, 0, 0]], rtol=1e-6)
    assert np.all(np.abs(result.coef - starts[0]) < 3 * result.stderr["coef"])


def test_a_peak_may_lie_on_a_kink(rng):
    x = np.arange(20.0)
    data = np.maximum(x - 9, 0) + 0.5 * rng.normal(size=(16, 20))
    result = curve_fit(lambda x, a, knot: a * jnp.maximum(x - knot, 0), x, data, [1, 8], "normal")
    hinges = np.maximum(x - np.linspace(7, 11, 4001)[:, None], 0)
    least = (data**2).sum(axis=1) - np.max((data @ hinges.T) ** 2 / (hinges**2).sum(axis=1), axis=1)
    assert result.converged.all()
    assert np.median(np.sum(result.residuals**2, axis=1) - least) < 1e-6


def test_coefficients_that_cannot_be_separated_are_named():
    x = np.linspace(0, 3, 80)
    y = 6 * np.exp(-x) + 0.1 * NOISE
    with pytest.warns(FitWarning, match="cannot separate a, b, so"):
        result = curve_fit(lambda x, a, b, rate: a * b * jnp.exp(-rate * x), x, y)
    assert list(np.isnan(result.stderr["coef"])) == [True, True, False]
    with warnings.catch_warnings(action="error"):
        held = curve_fit(lambda x, a, b, rate: a * b * jnp.exp(-rate * x), x, y, fixed={"b": 1})
    assert result.coef["a"] * result.coef["b"] == pytest.approx(held.coef["a"], rel=1e-6)
    assert result.stderr["coef"]["rate"] == pytest.approx(held.stderr["coef"]["rate"], rel=1e-4)


def test_a_function_that_mixes_its_points_is_not_padded(rng):
    x = rng.uniform(size=80)
    y = 3 * np.cumsum(x) / x.sum() + 0.1 * NOISE
    result = curve_fit(lambda x, a: a * jnp.cumsum(x) / x.sum(), x, y, family="normal")
    (expected,), *_ = np.linalg.lstsq((np.cumsum(x) / x.sum())[:, None], y)
    assert result.coef["a"] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["twint", "normal"])
def test_a_hopeless_start_is_given_up_soon(family, rng):
    x = np.linspace(0, 5, 50)
    data = 3 * np.exp(-1.2 * x) + 0.5 + rng.normal(0, 0.1, (3, 50))
    starts = [[-1, -1, 1], [-1, -1, 1], [1, 1, 1]]  # the first leads to a straight line
    with pytest.warns(FitWarning, match="start nearer"):
        result = curve_fit(lambda x, a, k, c: a * jnp.exp(-k * x) + c, x, data, starts, family)
    assert list(result.converged) == [False, False, True]
    assert result._solution.steps.max() < 2000


@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
@pytest.mark.parametrize("family", ["twint", "normal"])
def test_a_slope_that_runs_off_to_a_step_keeps_its_estimate(family, rng):
    def response(x, bottom, top, middle, slope):
        return bottom + (top - bottom) / (1 + 10 ** (slope * (middle - x)))

    x = np.linspace(-3, 3, 16)
    data = 100 * (x > 0) + rng.normal(0, 4, (128, 16))
    result = curve_fit(response, x, data, [5, 90, 0.3, 1.2], family, estimator="ml")
    assert result.converged.mean() > 0.85 and np.mean(result.coef[:, 3] > 20) > 0.25
    assert np.abs(result.predict() - 100 * (x > 0))[result.converged].max() < 20
    # For the normal this is 1,100 to 1,160 by seed, and about 1,300 if a first run never gives up.
    assert np.quantile(result._solution.steps, 0.9) < 1200
