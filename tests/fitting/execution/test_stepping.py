"""A search that is driven from Python is the one that a batch compiles whole."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.fitting.curve.test_curve_fit import CLEAN, P0, X, Y, peak
from tests.strict import assert_allclose
from twint_jax import curve_fit, maximize
from twint_jax.fitting.execution import programs, shapes, solving
from twint_jax.fitting.execution.stepping import driver, memory, pausing


def collatz_lengths(starts, following):
    """Nested loops, of which some never run, around a call; their state has three dtypes."""

    def add_length(state):
        k, lengths = state
        _, length, _ = lax.while_loop(
            lambda run: run[2],
            lambda run: (new := jax.jit(following)(run[0]), run[1] + 1, new > 1),
            (starts[k], 0, starts[k] > 1),
        )
        return k + 1, lengths.at[k].set(length * 1.0)

    return lax.while_loop(lambda state: state[0] < len(starts), add_length, (0, 0 * starts))[1]


def asked(number):
    return pausing.ask(0, [number], ((),))[0]


@pytest.mark.core
def test_a_paused_computation_asks_its_questions_in_order():
    starts = np.array([6.0, 1.0, 5.0])
    paused = pausing.Pausing(functools.partial(collatz_lengths, following=asked), [starts], 3, 1)
    resume = jax.jit(paused.resume, static_argnums=0)
    state, reply, questions = np.asarray(paused.begin(starts)), np.zeros(1), []
    while (heading := memory.heading_of(state)).question != memory.FINISHED:
        if heading.question == 0:
            (number,) = memory.message_in(state, 1)
            questions.append(number)
            reply = np.array([3 * number + 1 if number % 2 else number / 2])
        state = np.asarray(resume(heading.next_block, state, reply))
    assert questions == [6, 3, 10, 5, 16, 8, 4, 2, 5, 16, 8, 4, 2]
    assert list(memory.message_in(state, 3)) == [8, 0, 5]


def test_a_question_that_cannot_be_paused_at_is_refused():
    with pytest.raises(NotImplementedError, match="inside scan"):
        pausing.Pausing(lambda starts: lax.map(asked, starts), [np.ones(3)], 3, 1)


def assert_alike(driven, whole):
    tolerance = 1e-5  # as a share of a standard error
    assert list(driven.status) == list(whole.status)
    assert np.isfinite(whole.loglik[:3]).all()  # only the later series are meant to fail
    assert_allclose(driven.loglik, whole.loglik, atol=tolerance, equal_nan=True)
    for name, error in whole.stderr.items():
        assert_allclose(driven.stderr[name], error, rtol=tolerance, equal_nan=True)
        is_equal = np.isclose(driven.params[name], whole.params[name], 1e-12, equal_nan=True)
        with np.errstate(invalid="ignore"):
            distance = np.abs(driven.params[name] - whole.params[name])
        assert np.all(is_equal | (distance < tolerance * error))


def awkward_curves():
    """Ordinary, spoiled, with gaps, without noise, and with too few points."""
    spoiled = Y + 50 * (np.arange(60) % 13 == 0)
    gaps = np.where(np.arange(60) % 3 == 0, np.nan, Y)
    return [Y, spoiled, gaps, CLEAN, np.where(np.arange(60) < 3, Y, np.nan)]


@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"estimator": "robust", "sigma": 1 + X**2 / 25}, marks=pytest.mark.slow),
        pytest.param({"family": "two_piece", "cov_type": "sandwich"}, marks=pytest.mark.slow),
    ],
)
def test_both_routes_fit_the_same_curves(options, as_one_program, monkeypatch):
    driven = curve_fit(peak, X, awkward_curves(), P0, **options)
    monkeypatch.delattr(driver, "_Driver")
    assert_alike(driven, as_one_program(curve_fit, peak, X, awkward_curves(), P0, **options))


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.filterwarnings("ignore::twint_jax.FitWarning")
def test_a_plate_is_driven_in_chunks_and_an_edit_compiles_none_of_the_search(monkeypatch, rng):
    plate = np.array([*awkward_curves(), *(CLEAN + 0.1 * rng.standard_t(3, (30, 60)))])
    together = curve_fit(peak, X, plate, P0)
    for some in (slice(5), slice(30, 35)):
        one_at_a_time = curve_fit(peak, X, plate[some], P0)
        assert list(together.status[some]) == list(one_at_a_time.status)
        errors = one_at_a_time.stderr["coef"][:3]  # the fourth of the awkward curves has no noise
        assert_allclose(together.stderr["coef"][some][:3], errors, rtol=1e-3)
        assert np.all(np.abs(together.coef[some] - one_at_a_time.coef)[:3] < 1e-3 * errors)

    kernels = []
    compile_program = programs._compile
    monkeypatch.setattr(
        programs, "_compile", lambda new: kernels.append(new.kernel) or compile_program(new)
    )
    doubled = curve_fit(lambda x, *coef: 2 * peak(x, *coef), X, np.tile(2 * plate[5:], (9, 1)), P0)
    assert [type(kernel) for kernel in kernels] == [driver._Reply]
    assert_allclose(doubled.coef[-30:], np.asarray(together.coef)[5:], atol=1e-4)


def test_a_plate_is_compiled_whole_for_a_likelihood_whose_search_may_be_long(monkeypatch):
    class Whole(Exception):
        pass

    def stop(*arguments):
        raise Whole

    monkeypatch.setattr(solving, "_in_rounds", stop)
    with pytest.raises(Whole):
        curve_fit(peak, X, np.tile(Y, (shapes.FEW + 1, 1)), P0, estimator="ml")


def autoregression(params, y):
    z = (y[1:] - params["rho"] * y[:-1]) / params["scale"]
    return -z * z / 2 - jnp.log(params["scale"])


@pytest.mark.parametrize("cov_type", ["observed", pytest.param("sandwich", marks=pytest.mark.slow)])
def test_both_routes_maximize_the_same_density(cov_type, as_one_program, rng):
    data = np.cumsum(rng.normal(size=(3, 50)), axis=1)
    data[1, 20] = np.nan
    arguments = autoregression, data, {"rho": 0.0, "scale": 3.0}, {"scale": (0, None)}
    options = {"cov_type": cov_type, "weights": rng.integers(0, 3, 50)}
    assert_alike(maximize(*arguments, **options), as_one_program(maximize, *arguments, **options))


@pytest.mark.slow
def test_a_search_in_float32_can_be_driven():
    single, double = (curve_fit(peak, X, Y, P0, dtype=dtype) for dtype in ("float32", "float64"))
    assert np.all(np.abs(single.coef - double.coef) < 0.02 * double.stderr["coef"])


def test_a_new_function_compiles_none_of_the_search(monkeypatch):
    curve_fit(peak, X, Y, P0)
    kernels = []
    compile_program = programs._compile
    monkeypatch.setattr(
        programs, "_compile", lambda new: kernels.append(new.kernel) or compile_program(new)
    )

    def lorentzian(frame, top, middle, spread, floor):
        return top / (1 + ((frame["place"] - middle) / spread) ** 2) + floor

    assert curve_fit(lorentzian, {"place": X[:50]}, Y[:50], P0, bounds=(-9, 9)).converged
    assert [type(kernel) for kernel in kernels] == [driver._Reply]


F0 = 429228004229873.0  # the strontium clock's line in hertz, where floats are 1/16 apart


@pytest.mark.core
@pytest.mark.optimised
@pytest.mark.filterwarnings("error")
def test_a_users_arithmetic_is_not_reordered(as_one_program, rng):
    def line(f, height, centre, width):
        return height / (1 + ((f - F0 - centre) / width) ** 2)

    offsets = np.arange(-5, 5, 0.125)
    y = 2 / (1 + ((offsets - 0.3) / 0.9) ** 2) + 0.02 * rng.normal(size=80)
    options = {"p0": [1.5, 0.1, 1.0], "family": "normal"}
    expected = curve_fit(
        lambda f, *coef: coef[0] / (1 + ((f - coef[1]) / coef[2]) ** 2), offsets, y, **options
    )
    for fit in (curve_fit, functools.partial(as_one_program, curve_fit)):
        result = fit(line, F0 + offsets, y, **options)
        assert_allclose(result.coef, expected.coef, rtol=1e-7)
        assert_allclose(result.stderr["coef"], expected.stderr["coef"], rtol=1e-6)
