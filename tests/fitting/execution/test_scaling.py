"""Compilations, chunks, memory, devices and hosts."""

import os
import socket
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tests.conftest import ROOT
from tests.strict import assert_allclose
from twint_jax import fit, regress
from twint_jax.fitting.execution import chunks, shapes


def test_threads_are_kept_between_calls_and_a_job_runs_its_own_jobs_itself():
    outer, inner = set(), set()

    def job(_):
        own = threading.current_thread()
        outer.add(own)
        chunks.side_by_side(lambda _: inner.add(threading.current_thread() is own), range(2), 3)

    for _ in range(3):
        chunks.side_by_side(job, range(4), threads=2)
    assert len(outer) <= 2 and threading.current_thread() not in outer and inner == {True}


@pytest.mark.optimised
def test_lengths_and_batch_sizes_share_a_few_programs(signatures, rng):
    for length in range(260, 513, 21):
        for count in (1, 3, 5, 77, 700):
            assert fit(rng.standard_t(4, (count, length)), fixed={"df": count}).converged.all()
    assert len(signatures) == 3  # for a few series, a modest batch and a large one


def test_single_series_share_two_programs_weighted_or_not(signatures, rng):
    for length in np.geomspace(20, 16_000, 12).astype(int):
        y = rng.standard_t(4, length)
        doubled = fit(y, weights=np.full(length, 2.0), estimator="ml")
        assert doubled.loglik >= 2 * fit(y, estimator="ml").loglik - 1e-6
    assert len(signatures) == 2


def test_small_regressions_of_any_width_share_a_program(signatures, rng):
    design, y = rng.normal(size=(100, 8)), rng.normal(size=100)
    for columns in range(1, 9):
        x = design[:, :columns]
        result = regress(y, x, family="normal")
        coef, (squares,), *_ = np.linalg.lstsq(x, y)
        assert_allclose(result.coef, coef, rtol=1e-9)
        variance = squares / (100 - columns)
        assert_allclose(result.cov[:-1, :-1], np.linalg.inv(x.T @ x) * variance)
        assert result.aic == pytest.approx(2 * (columns + 1) - 2 * result.loglik)
    assert len(signatures) == 1


def test_long_series_are_padded_little():
    assert all(n <= shapes.padded_length(n) < 1.26 * n for n in (2**17 + 1, 10**6, 10**7))


def test_a_mapped_file_is_neither_copied_nor_silently_changed(tmp_path, rng):
    data = np.lib.format.open_memmap(tmp_path / "data.npy", "w+", np.float32, (500, 20_000))
    data[:] = rng.standard_t(4, data.shape)
    first = fit(data[:, :9], axis=0)
    tracemalloc.start()
    result = fit(data, axis=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    assert_allclose(result.loglik[:9], first.loglik)
    data *= 2
    with pytest.raises(ValueError, match="changed in place"):
        result.confint(method="profile")


_SHARDED = """
import jax, numpy as np, twint_jax
from twint_jax.fitting.execution.compiling import compilation
assert jax.device_count() == 3
made, compiled = [], compilation.compiled
compilation.compiled = lambda *arguments: made.append(compiled(*arguments)) or made[-1]
rng = np.random.default_rng(0)
y, x = rng.standard_t(3, (1001, 64)), rng.normal(size=(64, 2))
for call in (lambda **k: twint_jax.fit(y, **k), lambda **k: twint_jax.regress(y[:2], x, **k)):
    sharded, alone = call(devices=jax.devices()), call()
    np.testing.assert_allclose(sharded.loglik, alone.loglik, rtol=1e-9, equal_nan=False)
    np.testing.assert_allclose(sharded.cov, alone.cov, rtol=1e-6)  # NaN for a df on its bound
assert twint_jax.fit(y[0], devices=jax.devices()[2:]).converged
used = [sorted(d.id for d in program.output_shardings.device_set) for program in made]
assert used == [[0, 1, 2], [0], [0, 1, 2], [0], [2]], used
"""


@pytest.mark.core
def test_sharding_over_devices_changes_nothing():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", _SHARDED], env=environment, check=True, timeout=600)


@pytest.mark.slow
def test_two_processes_give_one_processs_answers(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, ROOT / "examples" / "multi_host.py", address, "2"]
    hosts = [
        subprocess.Popen(
            [*command, rank, "--save", tmp_path / rank], env=environment | {"JAX_PLATFORMS": "cpu"}
        )
        for rank in "01"
    ]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    alone = fit(np.random.default_rng(0).standard_t(4, (301, 500))).to_frame()
    for rank in "01":
        shared = pd.read_csv(tmp_path / rank, index_col=0)
        pd.testing.assert_frame_equal(shared, alone, rtol=1e-8, check_index_type=False)
