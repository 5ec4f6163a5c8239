"""Options that leave the answer much as it was, and so could be ignored without anyone seeing."""

import functools

import jax
import numpy as np
import optax
import pytest

from twint_jax import compare, curve_fit, fit, garch, maximize, mle, regress
from twint_jax.fitting.execution import programs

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
def test_an_optimiser_reaches_the_program(name, signature_of):
    assert signature_of(name).kernel.settings.optimizer is None
    assert signature_of(name, optimizer=optax.sgd(0.1)).kernel.settings.optimizer is not None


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
    return regress(CLUSTERED, design, fixed=SHARP, start={"coef": [start]}).coef[0]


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
