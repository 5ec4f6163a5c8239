"""Chunks keep within the device's memory, and shrink when it runs out."""

import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from tests.strict import assert_allclose
from twint_jax import fit
from twint_jax.fitting.execution import chunks, hardware, plans, programs, shapes
from twint_jax.fitting.execution.programs import Kernel, Signature
from twint_jax.mle.models.custom.model import CustomModel

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 71000000000 bytes."
WIDTH = 200


@dataclasses.dataclass(frozen=True)
class Hungry(Kernel):
    """The fourth power of each row's length, by way of a matrix, as in a Gaussian process."""

    is_built_in = False

    def __call__(self, rows):
        matrices = jax.vmap(jnp.outer)(rows, rows)
        return jnp.trace(matrices @ matrices, axis1=1, axis2=2)[:, None]


SIGNATURE = Signature.on_default_device(Hungry(), [(32, WIDTH)])
MATRIX = 8 * WIDTH**2  # bytes


def assert_evaluates(rng, signature=SIGNATURE):
    rows = rng.normal(size=(75, WIDTH))
    found = chunks.evaluate(signature, rows, shape=(1,))
    assert_allclose(found[:, 0], np.sum(rows**2, axis=1) ** 2)


@pytest.fixture
def runs(monkeypatch):
    """Takes a function that is handed each chunk's rows before it is run, and may raise."""
    call = programs.Program.__call__
    monkeypatch.setattr(hardware, "thread_count", lambda devices: 2 if len(devices) == 1 else 1)

    def watch(before):
        def watched(program, *arguments):
            before(len(arguments[-1]))
            return call(program, *arguments)

        monkeypatch.setattr(programs.Program, "__call__", watched)

    return watch


def failing(error, when):
    def before(rows):
        if when(rows):
            raise error

    return before


def test_the_systems_memory_is_known():
    assert 2**28 < hardware.memory_of(SIGNATURE.devices) < 2**46


def test_chunks_are_sized_by_the_compilers_count(monkeypatch, runs, rng):
    assert 32 * MATRIX <= plans.within_memory(SIGNATURE).program.memory <= 4 * 32 * MATRIX
    memory = 160 * MATRIX
    monkeypatch.setattr(hardware, "memory_of", lambda devices: memory)
    plan = plans.within_memory(SIGNATURE)
    assert memory / 8 < plan.threads * plan.program.memory <= memory / 4
    sizes = []
    runs(sizes.append)
    assert_evaluates(rng)
    assert set(sizes) == {plan.signature.shapes[0][0]} and sizes[0] < 32


def test_a_large_series_runs_alone_and_one_too_large_is_refused(monkeypatch, runs, rng):
    monkeypatch.setattr(hardware, "memory_of", lambda devices: 5 * MATRIX)
    plan = plans.within_memory(SIGNATURE)
    assert (plan.signature.shapes[0][0], plan.threads) == (1, 1)
    monkeypatch.setattr(hardware, "memory_of", lambda devices: MATRIX // 2)
    runs(lambda rows: pytest.fail("It was run."))
    with pytest.raises(MemoryError, match=r"One series needs 0\.000\d+ GB.*shorter series"):
        assert_evaluates(rng)


@pytest.mark.parametrize(
    "error", [jax.errors.JaxRuntimeError(EXHAUSTED), ValueError(EXHAUSTED), MemoryError()]
)
def test_a_chunk_is_halved_until_it_fits(runs, rng, error):
    sizes = []
    runs(failing(error, lambda rows: sizes.append(rows) or rows > 8))
    assert_evaluates(rng)
    assert sorted(set(sizes)) == [8, 16, 32] and sizes.count(8) == 10


def test_finished_chunks_are_not_run_again(runs):
    calls = iter(range(100))
    runs(failing(jax.errors.JaxRuntimeError(EXHAUSTED), lambda rows: next(calls) == 2))
    times_kept = np.zeros(150, int)

    def keep(chunk, answers):
        times_kept[chunk] += 1

    chunks.run(SIGNATURE, 150, lambda chunk: [np.ones((1, WIDTH))], keep)
    assert np.all(times_kept == 1) and next(calls) > 6


def test_the_compiler_may_run_out_too(monkeypatch, rng):
    program = programs.program

    def if_small(signature):
        if signature.shapes[0][0] > 16:
            raise jax.errors.JaxRuntimeError(EXHAUSTED)
        return program(signature)

    monkeypatch.setattr(programs, "program", if_small)
    assert_evaluates(rng)


def test_each_device_keeps_an_equal_share(runs, rng):
    sizes = []
    runs(failing(MemoryError(), lambda rows: sizes.append(rows) or rows > 4))
    assert_evaluates(rng, Signature(Hungry(), ((6, WIDTH),), np.dtype(float), tuple(jax.devices())))
    assert set(sizes) == {6, 2}


def test_the_last_resorts_are_one_thread_and_a_clear_error(runs, rng):
    alone = SIGNATURE._replace(shapes=((1, WIDTH),))
    threads = []
    runs(
        failing(MemoryError(), lambda _: threads.append(threading.get_ident()) or len(threads) < 2)
    )
    assert_evaluates(rng, alone)
    assert set(threads[-50:]) == {threading.get_ident()}
    runs(failing(jax.errors.JaxRuntimeError(EXHAUSTED), lambda rows: True))
    with pytest.raises(MemoryError, match="One series needs"):
        assert_evaluates(rng, alone)


def test_other_errors_are_not_taken_for_a_lack_of_memory(runs, rng):
    sizes = []
    runs(failing(jax.errors.JaxRuntimeError("INTERNAL: bad"), lambda n: sizes.append(n) or True))
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        assert_evaluates(rng)
    assert set(sizes) == {32}


def test_a_fit_goes_on_after_memory_runs_out(runs, rng):
    y = rng.standard_t(4, (300, 200))
    expected = fit(y)
    sizes = []
    runs(failing(jax.errors.JaxRuntimeError(EXHAUSTED), lambda n: sizes.append(n) or n > 128))
    assert workloads.worst_gap(fit(y), expected) < 1e-6 and set(sizes) == {256, 128}


def test_a_users_function_is_padded_at_most_twofold_on_a_cpu_too():
    model = CustomModel("f", ((0.0, 1.0),), (("p", ()),), (("y", None, False),), False, rows=50)
    task = dataclasses.replace(workloads.plain(1)()._task, model=model)
    for count in range(1, 1200):
        rows = shapes.chunk_rows(task, shapes.Load(count, 50, row_cost=1), SIGNATURE.devices)
        assert count + -count % rows < 2 * count


@pytest.mark.parametrize(
    ("files", "cores"),
    [(["150000 100000\n"], 2), (["50000\n", "100000\n"], 1), (["max 100000"], 8), (["-1", "9"], 8)],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    paths = [tmp_path / str(k) for k in range(len(files))]
    for path, text in zip(paths, files):
        path.write_text(text)
    monkeypatch.setattr(hardware, "_CONTAINER_QUOTAS", [[tmp_path / "absent"], paths])
    monkeypatch.setattr(hardware.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert hardware.cores.__wrapped__() == cores
