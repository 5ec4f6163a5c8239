"""`maximize` against `fit`, closed forms and SciPy."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from tests import oracle
from tests.strict import assert_allclose, assert_array_equal
from twint_jax import FitWarning, fit, maximize
from twint_jax.mle.tracing.row_by_row import acts_row_by_row
from twint_jax.stats import twint

RNG = np.random.default_rng(0)
DATA = RNG.standard_t(3, (6, 200))
del RNG  # tests draw from the `rng` fixture, so that their order cannot matter
FLAT = np.linspace(-1, 1, 200)
POSITIVE = (0, np.inf)
START = {"df": 4.0, "loc": 0.0, "scale": 1.0}
BOUNDS = {"df": POSITIVE, "scale": POSITIVE}


def twin(params, y):
    return twint.logpdf(y, **params)


def exponential(params, y):
    return jnp.log(params["rate"]) - params["rate"] * y


def assert_scipy_agrees(result, loglik, start):
    """`loglik` takes the flat parameters. Its Hessian is taken by differences."""
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 40_000, "adaptive": True}
    best = optimize.minimize(lambda p: -loglik(p), start, method="Nelder-Mead", options=options)
    assert result.status == "converged" and result.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(np.hstack([*result.params.values()]), best.x, atol=1e-4)

    def curvature(a, b):
        corners = [i * j * loglik(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return sum(corners) / 4e-8

    steps = 1e-4 * np.eye(len(start))
    covariance = np.linalg.inv([[-curvature(a, b) for a in steps] for b in steps])
    assert_allclose(result.cov, covariance, rtol=5e-3, atol=1e-5)


@pytest.mark.core
def test_on_the_twin_t_it_equals_fit(rng):
    frame = pd.DataFrame(DATA.T, columns=list("abcdef")).mask(rng.random((200, 6)) < 0.1)
    ours = maximize(twin, frame, START, BOUNDS)
    expected = fit(frame).to_frame()
    pd.testing.assert_frame_equal(ours.to_frame()[expected.columns], expected, rtol=1e-4)
    assert_allclose(ours.confint()["df"], fit(frame).confint()["df"], rtol=1e-4)
    for name, ends in ours.confint(method="profile").items():
        assert_allclose(ends, fit(frame).confint(method="profile")[name], rtol=2e-3)


@pytest.mark.parametrize("unit, origin", [(1e-6, 0), (1e5, 0), (1e8, 0), (1, 1e3)])
def test_a_start_may_be_far_off(unit, origin, signatures):
    data = origin + unit * DATA
    loglik = maximize(twin, data, START, BOUNDS).loglik
    assert len(signatures) == 1  # a smooth density needs no second attempt
    assert_allclose(loglik, fit(data).loglik)


@pytest.mark.slow
def test_a_maximum_at_infinity_is_on_the_boundary():
    result = maximize(twin, FLAT, START, BOUNDS)
    assert result.status == "boundary" and result.params["df"] == np.inf
    assert result.loglik == pytest.approx(fit(FLAT).loglik, abs=1e-8)
    assert np.isnan(result.stderr["df"])
    assert result.stderr["loc"] == pytest.approx(FLAT.std() / 200**0.5)
    assert_allclose(
        result.confint(method="profile")["df"], fit(FLAT).confint(method="profile")["df"], rtol=1e-3
    )


def test_series_without_a_maximum_get_a_status():
    data = [DATA[0], np.zeros(200), FLAT * np.nan, np.append(FLAT[1:], np.inf)]
    with pytest.warns(FitWarning, match="3 of 4"):
        result = maximize(twin, data, START, BOUNDS)
    assert list(result.status) == ["converged", "degenerate", "too_few", "non_finite"]


def test_the_exponentials_closed_forms():
    y = np.abs(DATA[0])
    rate = 1 / y.mean()
    result = maximize(exponential, y, {"rate": 1.0}, {"rate": POSITIVE}, cov_type="sandwich")
    assert result.params["rate"] == pytest.approx(rate)
    assert result.stderr["rate"] == pytest.approx(rate**2 * y.std() / 200**0.5, rel=1e-4)
    assert result.aic == pytest.approx(2 - 400 * (np.log(rate) - 1))
    unbounded = maximize(exponential, y, {"rate": 50.0}, cov_type="sandwich")  # NaN below 0
    assert unbounded.params["rate"] == pytest.approx(rate)


@pytest.mark.core
@pytest.mark.parametrize("bounds", [(2, 3), (2, None), (None, 0.5), (0.1, 0.5)])
def test_a_maximum_on_a_bound(bounds):
    y = np.abs(DATA[0])
    bound = 2 if bounds[0] == 2 else 0.5
    for start in (bound, 2.5 if bound == 2 else 0.2):
        result = maximize(exponential, y, {"rate": start}, {"rate": bounds})
        assert result.status == "boundary" and result.params["rate"] == bound
        assert result.loglik == pytest.approx(200 * np.log(bound) - bound * y.sum())
    ends = result.confint(method="profile")["rate"]
    (other,) = set(ends) - {bound}
    assert result.loglik - 200 * np.log(other) + other * y.sum() == pytest.approx(1.9207, abs=1e-3)


@pytest.mark.core
def test_a_changed_array_is_never_stale(signatures):
    def shifted_by(shift):
        return lambda params, y: -((y - shift - params["mean"]) ** 2) / 2

    def mean(function):
        return maximize(function, DATA[0], {"mean": 0.0}).params["mean"]

    shift = np.zeros(200)
    function = shifted_by(shift)
    first = maximize(function, DATA[0], {"mean": 0.0})
    assert mean(function) == pytest.approx(DATA[0].mean()) and len(signatures) == 1
    shift[100] = 200
    assert mean(function) == pytest.approx(DATA[0].mean() - 1)
    assert mean(shifted_by(np.zeros(200))) == pytest.approx(DATA[0].mean())
    assert mean(shifted_by(jnp.full(200, 3.0))) == pytest.approx(DATA[0].mean() - 3)
    with pytest.raises(ValueError, match="has changed since the fit"):
        first.confint(method="profile")
    assert pickle.loads(pickle.dumps(first)).summary() == first.summary()


@pytest.mark.parametrize(
    "function, is_row_by_row",
    [
        (lambda c, x: c[0] * jnp.exp(-x[:, 0]) + jnp.where(x[:, 1] > 0, c[1], 0), True),
        (lambda c, x: jnp.polyval(c, x[:, 0]) + x @ c, True),
        (lambda c, x: x[:, 0] - x[:, 0].mean(), False),
        (lambda c, x: x[:, 0] - x[-1, 0], False),
        (lambda c, x: x[::-1, 0], False),
        (lambda c, x: jnp.cumsum(x[:, 0]), False),
        (lambda c, x: jnp.sort(x[:, 0]), False),
        (lambda c, x: jnp.roll(x[:, 0], 1), False),
        (lambda c, x: x[:, 0] / len(x), False),
        (lambda c, x: x[:, 0] / x.shape[0], False),
        (lambda c, x: x[:, 0] * np.ones(8), False),
    ],
)
def test_only_a_function_that_keeps_rows_apart_may_be_padded(function, is_row_by_row):
    assert acts_row_by_row(function, 2, 2, np.dtype(float)) == is_row_by_row


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"log_density": lambda p, y: twin(p, y).sum()}, ValueError, "not their sum"),
        ({"log_density": lambda p, y: np.log(p["df"]) * y}, TypeError, "jax.numpy"),
        ({"log_density": lambda p, y: dist.Normal(p["loc"])}, TypeError, "return an array"),
        ({"log_density": lambda p, y: p["rho"] * y}, KeyError, "give each a value in start"),
        ({"start": [4.0]}, TypeError, "start must be a dict"),
        ({"start": START | {"df": -1.0}}, ValueError, "between 0 and inf"),
        ({"start": START | {"df": np.nan}}, ValueError, "is NaN"),
        ({"start": START | {"loc": np.zeros((2, 2))}}, ValueError, "scalar or a vector"),
        ({"bounds": {"dff": POSITIVE}}, ValueError, "dff"),
        ({"bounds": {"df": 3}}, ValueError, r"\(low, high\)"),
        ({"data": {"y": DATA, "x": FLAT[1:]}}, ValueError, "observations"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        maximize(**{"log_density": twin, "data": DATA, "start": START, "bounds": BOUNDS} | changes)


@pytest.mark.slow
def test_an_autoregression_with_gaps():
    def autoregression(params, y):
        return twint.logpdf(y[1:], params["df"], params["rho"] * y[:-1], params["scale"])

    y = DATA.ravel().copy()
    for t in range(1, len(y)):
        y[t] += 0.6 * y[t - 1]
    y[[0, 50, 51, 400]] = np.nan
    start = {"df": 4.0, "rho": 0.0, "scale": 1.0}
    result = maximize(autoregression, y, start, BOUNDS | {"rho": (-1, 1)})
    is_known = ~np.isnan(y[1:] + y[:-1])
    now = y[1:][is_known]
    before = y[:-1][is_known]
    assert result.nobs == 1193
    assert_scipy_agrees(
        result,
        lambda p: np.sum(oracle.log_twin((now - p[1] * before) / p[2], p[0]) - np.log(p[2])),
        [2, 0.6, 1],
    )


@pytest.mark.slow
def test_a_mixture_of_numpyros_classes_with_vector_parameters(rng):
    def mixture(params, y):
        shares = dist.Categorical(jnp.stack([params["share"], 1 - params["share"]]))
        components = dist.Normal(params["loc"], params["scale"])
        return dist.MixtureSameFamily(shares, components).log_prob(y)

    y = np.where(rng.random(400) < 0.3, rng.normal(-2, 0.5, 400), rng.normal(1, 1, 400))

    def loglik(p):
        terms = -(((y[:, None] - p[1:3]) / p[3:]) ** 2) / 2 - np.log(p[3:] * np.sqrt(2 * np.pi))
        return special.logsumexp(terms, b=[p[0], 1 - p[0]], axis=1).sum()

    start = {"share": 0.5, "loc": [-1.0, 1.0], "scale": [1.0, 1.0]}
    bounds = {"share": (0, 1), "scale": POSITIVE}
    padded = np.append(y, np.nan)
    assert_scipy_agrees(maximize(mixture, padded, start, bounds), loglik, [0.3, -2, 1, 0.5, 1])
    held = maximize(mixture, padded, start, bounds, fixed={"scale": [0.5, np.nan]})
    assert held.params["scale"][0] == 0.5 and held.stderr["scale"][1] > 0 == held.stderr["scale"][0]


@pytest.mark.slow
def test_a_regression_whose_df_depends_on_a_covariate(rng):
    def regression(params, series):
        df = jnp.exp(params["tail"][0] + params["tail"][1] * series["z"])
        return twint.logpdf(series["y"], df, series["X"] @ params["coef"], params["scale"])

    levels = np.array([-1, 0, 1])
    z = rng.choice(levels, 600)
    design = np.column_stack([np.ones(600), z, rng.normal(size=(600, 2))])
    y = design @ [1, 2, 0, -1] + rng.standard_t(np.exp(1 + z), (2, 600))
    start = {"coef": np.zeros(4), "tail": [1.0, 0.0], "scale": 1.0}
    result = maximize(regression, {"X": design, "z": z, "y": y}, start, {"scale": POSITIVE})

    def loglik(p):
        standard = (y[1] - design @ p[:4]) / p[6]
        dfs = np.exp(p[4] + p[5] * levels)
        terms = [oracle.log_twin(standard[z == level], df) for level, df in zip(levels, dfs)]
        return np.sum(np.concatenate(terms) - np.log(p[6]))

    assert_scipy_agrees(result[1], loglik, [1, 2, 0, -1, 0.7, 1, 1])


@pytest.mark.slow
def test_numpyros_t_reaches_its_normal_limit():
    def student(params, y):
        return dist.StudentT(**params).log_prob(y)

    data = np.vstack([DATA[0], FLAT, np.random.default_rng(0).normal(size=(10, 200))])
    result = maximize(student, data, START, BOUNDS)
    expected = fit(data, "t")
    assert_allclose(result.loglik, expected.loglik, atol=1e-4, rtol=0)
    assert_array_equal(result.status == "boundary", np.isinf(expected.params["df"]))


@pytest.mark.slow
def test_an_optax_optimiser_in_float32_on_two_devices():
    y = np.abs(DATA)
    options = {"optimizer": optax.adam(0.05), "dtype": np.float32, "devices": jax.devices()}
    result = maximize(exponential, y, {"rate": 3.0}, {"rate": POSITIVE}, **options)
    assert_allclose(result.params["rate"], 1 / y.mean(axis=1), rtol=1e-4)


@pytest.mark.slow
def test_parameters_that_cannot_be_separated_are_named():
    def product(params, y):
        return -((y - params["a"] * params["b"]) ** 2) / 2 + exponential(params, jnp.abs(y))

    with pytest.warns(FitWarning, match="cannot separate a, b, so"):
        result = maximize(product, DATA[0] + 3, {"a": 1.0, "b": 2.0, "rate": 1.0})
    assert result.stderr["rate"] == pytest.approx(result.params["rate"] / 200**0.5, rel=1e-4)


@pytest.mark.slow
def test_functions_made_in_a_loop_are_let_go():
    references = []
    for k in range(11):

        def shifted(params, y, k=float(k)):
            return -((y - k - params["mean"]) ** 2) / 2

        # A search that does not move is probed, which compiles the function a second time.
        assert maximize(shifted, FLAT, {"mean": -k}).params["mean"] == pytest.approx(-k)
        references.append(weakref.ref(shifted))
    gc.collect()
    assert [reference() for reference in references[:3]] == [None] * 3


@pytest.mark.parametrize("cov_type", ["observed", pytest.param("sandwich", marks=pytest.mark.slow)])
def test_a_maximum_at_infinity_is_not_passed_off_as_a_peak(cov_type, rng):
    def logistic(params, series):
        logit = params["a"] + params["b"] * series["x"] + params["c"] * series["treated"]
        return jax.nn.log_sigmoid((2 * series["y"] - 1) * logit)

    x = rng.normal(size=60)
    treated = np.arange(60) % 3 == 0
    mixed = rng.uniform(size=60) < special.expit(x)
    y = np.array([mixed, mixed | treated, x > 0.2], float)
    data = {"y": y, "x": x, "treated": 1.0 * treated}
    with pytest.warns(FitWarning, match="rises for ever with a, b, c in 2 of 3"):
        result = maximize(logistic, data, dict.fromkeys("abc", 0.0), cov_type=cov_type)
    assert list(result.status) == ["converged", "boundary", "boundary"]
    assert result.params["c"][1] == result.params["b"][2] == np.inf
    untreated = sm.Logit(1.0 * mixed[~treated], sm.add_constant(x[~treated])).fit(disp=False)
    assert_allclose([result.params[name][1] for name in "ab"], untreated.params, 1e-4)
