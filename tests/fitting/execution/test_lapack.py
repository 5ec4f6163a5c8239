"""No program hands LAPACK a batch of matrices, on a version of JAX in which that can hang."""

import math
import re

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from tests.strict import assert_allclose
from twint_jax import curve_fit, fit, regress
from twint_jax.fitting.execution import hardware, programs

pytestmark = pytest.mark.skipif(not hardware.BATCHED_LAPACK_MAY_HANG, reason="this JAX is safe")

_MATRICES_OF_A_CALL = re.compile(r'= \(?f\d+\[([\d,]+)\].*custom_call_target="lapack')


@pytest.fixture(autouse=True)
def _refusing_batches(monkeypatch):
    """Each program is read before its first run, so that a fault fails here and does not hang."""
    call = programs.Program.__call__
    batches = {}

    def checked(program, *arguments):
        if program not in batches:
            shapes = _MATRICES_OF_A_CALL.findall(program._compiled.as_text())
            batches[program] = [math.prod(map(int, shape.split(",")[:-2])) for shape in shapes]
        assert max(batches[program], default=1) == 1
        return call(program, *arguments)

    monkeypatch.setattr(programs.Program, "__call__", checked)
    yield
    assert any(batches.values())  # or the pattern is out of date


@pytest.mark.slow
def test_a_batch_of_multivariate_series(rng):
    y = rng.standard_t(4, (600, 60, 8))
    assert fit(y, "multivariate").converged.all()


@pytest.mark.slow
def test_the_errors_of_multivariate_series(rng):
    result = fit(rng.standard_t(4, (20, 200, 2)), "multivariate")
    assert np.isfinite(result.stderr["loc"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ml", "robust"])
def test_a_batch_of_wide_regressions(rng, estimator):
    x, y = rng.normal(size=(18, 64, 23)), rng.normal(size=(18, 64))
    result = regress(y, x, fixed={"df": 10.0}, estimator=estimator)
    assert np.median(np.abs(result.coef)) < 0.2


@pytest.mark.slow
def test_a_batch_of_gaussian_processes():
    result = workloads.processes(18, length=40)()
    assert np.median(result.params["reach"]) == pytest.approx(3, rel=0.2)


@pytest.mark.slow
def test_a_curve_and_a_derived_value_that_solve_equations(rng):
    def solution(slope):
        return jnp.linalg.solve(jnp.array([[1, slope], [0, 1]]), jnp.array([0.0, -1.0]))[0]

    x = np.linspace(0, 1, 60)
    y = 2 * x + 0.01 * rng.normal(size=(18, 60))
    result = curve_fit(lambda x, slope: solution(slope) * x, x, y, [1.0], family="normal")
    assert_allclose(result.predict(x[-1:]), 2, atol=0.01)
    derived = result.derive(lambda params: solution(params["coef"]["slope"]))
    assert_allclose(derived.value, np.ravel(result.coef))
