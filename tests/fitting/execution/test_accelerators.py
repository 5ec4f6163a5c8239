"""The choices that are made for an accelerator, run on the CPU to check their answers."""

import contextlib
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import workloads
from benchmarks.workloads import WORKLOADS, worst_gap
from tests.conftest import ROOT
from tests.strict import assert_allclose
from twint_jax import fit
from twint_jax.fitting.execution import hardware, programs, shapes


@pytest.fixture
def as_accelerator(monkeypatch):
    """A context in which the CPU counts as one. It gives the shape of each chunk that is run."""

    @contextlib.contextmanager
    def context():
        launches = []
        call = programs.Program.__call__

        def noting(program, *arguments):
            launches.append(next(a.shape for a in arguments if a.ndim))
            return call(program, *arguments)

        with monkeypatch.context() as patch:
            patch.setattr(hardware, "is_accelerator", lambda devices=None: True)
            patch.setattr(programs.Program, "__call__", noting)
            yield launches

    return context


@pytest.mark.parametrize("device_count", [1, 2])
def test_a_batch_is_padded_at_most_twofold(as_accelerator, device_count):
    devices = tuple(jax.devices()[:device_count])

    task = WORKLOADS["fit"].make(1)()._task

    def rows(count):
        load = shapes.Load(count, 1024, row_cost=1)
        return device_count * shapes.chunk_rows(task, load, devices)

    on_cpu = rows(10**6)
    with as_accelerator():
        sizes = {count: rows(count) for count in [*range(2, 40), *range(40, 10**5, 97)]}
    assert all(count + -count % size < 2 * count for count, size in sizes.items())
    assert all(size >= count for count, size in sizes.items() if count <= 2**13)
    assert len(set(sizes.values())) <= 14 and max(sizes.values()) >= 64 * on_cpu


@pytest.mark.parametrize(
    "name",
    ["fit", *(pytest.param(name, marks=pytest.mark.slow) for name in ("regress", "curve_fit"))],
)
def test_a_few_series_are_fitted_together(as_accelerator, name):
    call = WORKLOADS[name].make(6)
    expected = call()
    with as_accelerator() as launches:
        found = call()
    assert [shape[0] for shape in launches] == [8]
    assert worst_gap(found, expected) < 1e-4 and found.converged.all()
    if name == "curve_fit":
        with as_accelerator() as launches:
            curves = found.predict(np.linspace(0, 1, 9))
            doubled = found.derive(lambda params: 2 * params["coef"]["height"]).value
        assert {shape[0] for shape in launches} == {8}
        assert_allclose(curves, expected.predict(np.linspace(0, 1, 9)), rtol=1e-5)
        assert_allclose(doubled, 2 * np.asarray(expected.coef)[:, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_few_densities_are_fitted_together(as_accelerator):
    call = workloads.processes(3, length=20)
    expected = call()
    with as_accelerator() as launches:
        found = call()
    assert launches.count((4, 20)) == 1 and worst_gap(found, expected) < 1e-4


@pytest.mark.slow
def test_volatilities_take_one_call(as_accelerator):
    call = workloads.garch(40)  # which is more than a CPU's chunk of volatilities
    expected = call()
    with as_accelerator() as launches:
        found = call()
        volatility = found.volatility
    assert [shape[0] for shape in launches] == [64, 64]
    assert worst_gap(found, expected) < 1e-3
    assert_allclose(volatility, expected.volatility, rtol=1e-4)


@pytest.mark.slow
def test_simulations_and_quantiles_take_one_call_a_step(as_accelerator, rng):
    result = fit(rng.standard_t(4, 1000))
    levels = np.linspace(0.01, 0.99, 70_000)
    expected = result.goodness_of_fit(draws=99), result.quantile(levels)
    with as_accelerator() as launches:
        found = result.goodness_of_fit(draws=99), result.quantile(levels)
    # The data's tails; the simulations' values, fits and tails; and the quantiles.
    assert [shape[0] for shape in launches] == [1, 128, 128, 128, 2**17]
    for got, want in zip(found, expected):
        assert_allclose(got, want, rtol=1e-9)


def test_the_check_of_answers_sees_a_different_fit():
    call = workloads.plain(6)
    held = call(fixed={"loc": 0.5})
    assert worst_gap(call(), call()) == 0 and 5 < worst_gap(held, call()) < np.inf


_OWNERS_CHECK = """
import jax, accelerator
from workloads import WORKLOADS
from twint_jax.fitting.execution import hardware
jax.config.update("jax_num_cpu_devices", 2)
cpu, other = jax.devices()
hardware.is_accelerator = lambda devices=None: devices == (other,)
assert accelerator.compare([WORKLOADS["fit"]._replace(count=60)], other, cpu)
"""


@pytest.mark.slow
def test_the_owners_command_runs_and_refuses_a_cpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    options = {"cwd": ROOT / "benchmarks", "text": True, "capture_output": True, "timeout": 600}
    table = subprocess.run([sys.executable, "-c", _OWNERS_CHECK], check=True, **options).stdout
    assert "x faster" in table and "| |" not in table.splitlines()[-1].replace("  ", " ")
    refusal = subprocess.run([sys.executable, "accelerator.py"], check=False, **options)
    assert refusal.returncode and "no accelerator" in refusal.stderr
