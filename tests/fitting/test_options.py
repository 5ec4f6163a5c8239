"""Options that could be ignored without any other test seeing it."""

import functools

import jax
import numpy as np
import optax
import pytest
from scipy import stats

from tests.strict import assert_allclose, assert_array_equal
from twint_jax import compare, curve_fit, fit, garch, maximize, mle, regress
from twint_jax.fitting.execution import programs, solving
from twint_jax.stats import twint

Y = np.random.default_rng(0).standard_t(3, 60)
X = np.linspace(0, 1, 60)
CALLS = {
    "fit": functools.partial(fit, Y),
    "compare": functools.partial(compare, Y, ["twint"]),
    "regress": functools.partial(regress, Y, X),
    "curve_fit": functools.partial(curve_fit, lambda x, slope: slope * x, X, Y),
    "maximize": functools.partial(maximize, lambda p, y: -((y - p["m"]) ** 2), Y, {"m": 0.0}),
    "garch": functools.partial(garch, Y),
}


class AskedError(Exception):
    """Carries the signature of a program out of a call, before anything is compiled."""


@pytest.fixture
def signature_of(monkeypatch):
    def refuse(signature):
        raise AskedError(signature)

    def signature_of(name, **options):
        with pytest.raises(AskedError) as asked:
            CALLS[name](**options)
        return asked.value.args[0]

    monkeypatch.setattr(programs, "program", refuse)
    return signature_of


@pytest.mark.parametrize("name", CALLS)
def test_the_precision_and_the_devices_reach_the_program(name, signature_of):
    usual = signature_of(name)
    assert (usual.dtype, usual.devices) == (np.float64, (jax.devices()[0],))
    chosen = signature_of(name, dtype="float32", devices=jax.devices()[::-1])
    assert (chosen.dtype, chosen.devices) == (np.float32, tuple(jax.devices()[::-1]))


@pytest.mark.parametrize("name", ["fit", "regress", "maximize"])
def test_an_optimiser_reaches_the_program(name, signature_of, as_one_program):
    assert as_one_program(signature_of, name).kernel.settings.optimizer is None
    assert signature_of(name, optimizer=optax.sgd(0.1)).kernel.settings.optimizer is not None


@pytest.fixture
def task_of(monkeypatch):
    """What the door hands on. Every model reads a task's weights and settings in the same way."""

    def refuse(task):
        raise AskedError(task)

    def task_of(call, *arguments, **options):
        with pytest.raises(AskedError) as asked:
            call(*arguments, **options)
        return asked.value.args[0]

    monkeypatch.setattr(solving, "run", refuse)
    monkeypatch.setattr(solving, "prepare", lambda tasks: None)
    return task_of


@pytest.mark.parametrize("name", ["compare", "curve_fit", "maximize", "garch"])
def test_the_axis_is_that_of_the_observations(name, task_of):
    call = CALLS[name]
    columns = np.column_stack([Y, 2 * Y])
    arguments = [columns if argument is Y else argument for argument in call.args]
    task = task_of(call.func, *arguments, axis=0)
    assert (task.batch, task.length) == ((2,), 60)


@pytest.mark.parametrize("name", ["compare", "curve_fit"])
def test_weights_and_known_errors_reach_the_task(name, task_of):
    data = task_of(CALLS[name], weights=1 + X, weight_type="counts", sigma=2 + X).data
    assert_array_equal([data.weights, data.measurement.sigma], [1 + X, 2 + X])


def test_rounding_and_truncation_reach_a_comparison(task_of):
    measured = task_of(CALLS["compare"], resolution=0.1, truncation=(-99, 98)).data.measurement
    assert [np.max(d) for d in (measured.resolution, measured.low, measured.high)] == [0.1, -99, 98]


@pytest.mark.parametrize("name", ["fit", "regress", "curve_fit", "maximize"])
def test_clusters_and_lags_reach_the_task(name, task_of):
    task = task_of(CALLS[name], cov_type="cluster", clusters=np.arange(60) // 6)
    assert len(np.unique(task.data.clusters)) == 10
    assert task_of(CALLS[name], cov_type="hac", lags=17).settings.lags == 17


@pytest.mark.parametrize("name", ["fit", "compare", "regress"])
def test_the_step_spaces_the_windows(name, task_of):
    assert task_of(CALLS[name], window=40, step=10).batch == (3,)


def test_a_start_reaches_a_garch_task(task_of):
    assert np.nanmax(task_of(CALLS["garch"], start={"beta[1]": 0.77}).series.start) == 0.77


def test_a_level_sets_the_width_of_each_interval():
    result = fit(Y)
    low, _ = result.confint(0.5)["loc"]
    assert f"{low:.5g}" in str(result.summary(0.5)) and "[0.25" in str(result.summary(0.5))
    for fitted in (result, regress(Y, 1 + X, estimator="ml")):
        narrow, wide = (np.subtract(*fitted.quantile_interval(0.5, level)) for level in (0.1, 0.2))
        assert_allclose(narrow / wide, stats.norm.ppf(0.55) / stats.norm.ppf(0.6), 1e-3)
    table = compare(Y, ["twint"], level=0.5, method="wald").summary()
    assert f"{result.confint(0.5)['df'][0]:.5g}" in str(table)


def test_new_rows_have_their_own_dispersion_and_sigma():
    design = np.column_stack([np.ones(60), X])
    result = regress(Y, design, dispersion=design, sigma=np.ones(60), estimator="ml")
    rows = {"new": design[:2], "dispersion": 3 * design[-2:], "sigma": [2.0, 5.0]}
    scale = np.exp(rows["dispersion"] @ result.dispersion_coef / 2) * rows["sigma"]
    law = (result.params["df"], result.predict(design[:2]), scale)
    quantile = result.quantile(0.1, **rows)
    assert_allclose(quantile, twint.ppf(0.1, *law), rtol=1e-9)
    shortfall = result.expected_shortfall(0.1, **rows)
    assert_allclose(shortfall, twint.expected_shortfall(0.1, *law), rtol=1e-9)
    assert_allclose(result.quantile_interval(0.1, 1e-9, **rows), [quantile] * 2, 1e-6)


@pytest.mark.slow
def test_a_seed_decides_what_is_resampled():
    plain, line, curve = (CALLS[name]() for name in ("fit", "regress", "curve_fit"))
    calls = [
        lambda **options: plain.goodness_of_fit(**options).pvalue,
        lambda **options: plain.confint(method="bootstrap", **options)["loc"],
        functools.partial(plain.quantile_interval, 0.1, method="bootstrap"),
        functools.partial(line.quantile_interval, 0.1, method="bootstrap"),
        functools.partial(curve.confidence_band, method="bootstrap"),
    ]
    for call in calls:
        first, again, *others = (call(draws=16, seed=seed) for seed in (1, 1, 2, 3, 4))
        assert_array_equal(first, again)
        assert not all(np.array_equal(first, other) for other in others)
        assert not np.array_equal(first, call(draws=2, seed=1))


def test_float32_is_what_is_computed_in():
    single, double = fit(Y, dtype="float32"), fit(Y)
    for name, value in single.params.items():
        assert value == np.float32(value) != double.params[name]
        assert value == pytest.approx(double.params[name], abs=0.01 * double.stderr[name])


# With so small a scale there is a peak at each value. The highest is at the tight cluster, which
# is too far from the centre for any of the usual starts.
CLUSTERED = np.concatenate([np.linspace(-1, 1, 50), 0.93 + 1e-4 * np.arange(10)])
SHARP = {"df": 0.2, "scale": 1e-3}


def location_by_fit(start):
    return fit(CLUSTERED, fixed=SHARP, start={"loc": start}).params["loc"]


def location_by_regress(start):
    design = np.ones((60, 1))
    return regress(CLUSTERED, design, fixed=SHARP, start={"coef": [start]}, estimator="ml").coef[0]


def location_by_estimate(start):
    return mle.estimate(CLUSTERED, fixed=SHARP, start={"loc": start}).params["loc"]


@pytest.mark.parametrize(
    "location",
    [
        location_by_fit,
        pytest.param(location_by_regress, marks=pytest.mark.slow),
        pytest.param(location_by_estimate, marks=pytest.mark.slow),
    ],
)
def test_a_start_finds_a_peak_that_the_usual_ones_miss(location):
    assert abs(location(0.93) - 0.93) < 1e-3 < 0.05 < abs(location(np.nan) - 0.93)
