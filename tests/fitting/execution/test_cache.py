"""Compiled programs are kept between processes, and no fault in that costs more than time."""

import errno
import hashlib
import io
import os
import subprocess
import sys
import threading
import time
import uuid

import jax
import jax.experimental.serialize_executable
import numpy as np
import optax
import pytest

from tests import declared
from tests.strict import assert_array_equal
from twint_jax import compare, fit
from twint_jax.fitting.execution import programs
from twint_jax.fitting.execution.compiling import cache, cache_key, compilation
from twint_jax.mle import families

pytestmark = pytest.mark.core

DEVICE = jax.devices()[0]
VECTOR = jax.ShapeDtypeStruct((3,), np.float64)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


def is_compiled(factor=2.0):
    """Ask for a program, check what it computes, and say whether it had to be compiled."""
    builds = []

    def times(x):
        return factor * x

    # On a busy machine even this is slow enough to enter JAX's own cache, and a program out of that
    # may not be fit to store. A new name keeps it from being found there.
    times.__name__ = f"times_{uuid.uuid4().hex}"

    def build():
        builds.append(factor)
        return jax.jit(times).lower(VECTOR).compile()

    program = compilation.compiled(build, f"times {factor}", [VECTOR], DEVICE)
    assert_array_equal(program(np.arange(3.0)), factor * np.arange(3.0))
    return bool(builds)


def test_a_program_is_compiled_once_and_kept_privately(folder):
    assert [is_compiled(), is_compiled(), is_compiled(3.0)] == [True, False, True]
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_the_folder_is_the_users_cache_unless_it_is_moved_or_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(cache.FOLDER_VARIABLE, "")
    assert is_compiled() and is_compiled() and not list(tmp_path.iterdir())
    monkeypatch.delenv(cache.FOLDER_VARIABLE)
    assert is_compiled() and not is_compiled()
    assert [entry.parent.name for entry in tmp_path.rglob("*.program")] == ["twint_jax"]


def swap_for_a_pipe(entry):
    entry.unlink()
    os.mkfifo(entry)


def swap_for_a_link(entry):
    entry.symlink_to(entry.rename(entry.with_name("elsewhere")))


def swap_for_another_program(entry):
    is_compiled(3.0)
    (other,) = set(entry.parent.iterdir()) - {entry}
    other.replace(entry)


DAMAGE = {
    "truncated": lambda entry: entry.write_bytes(entry.read_bytes()[:-100]),
    "empty": lambda entry: entry.write_bytes(b""),
    "altered": lambda entry: entry.write_bytes(entry.read_bytes().replace(b"jax", b"xaj")),
    "whole but no program": lambda entry: cache.write(entry.stem, b"something else"),
    "writable by others": lambda entry: entry.chmod(0o666),
    "a pipe": swap_for_a_pipe,
    "a link": swap_for_a_link,
    "another program": swap_for_another_program,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_entry_costs_one_compilation(folder, damage):
    is_compiled()
    DAMAGE[damage](*folder.iterdir())
    assert is_compiled() and not is_compiled()


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode):
    is_compiled()
    folder.chmod(mode)
    assert is_compiled() and is_compiled(3.0) and len(list(folder.iterdir())) == 1


def test_someone_elses_folder_is_not_used(folder, monkeypatch):
    is_compiled()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert is_compiled()


def failing(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_read_only_disk_serves_what_it_has(folder, monkeypatch):
    is_compiled()
    real_open = os.open

    def open_to_read(path, flags, *args, **kwargs):
        opener = failing(errno.EROFS) if flags & os.O_CREAT else real_open
        return opener(path, flags, *args, **kwargs)

    monkeypatch.setattr(os, "open", open_to_read)
    monkeypatch.setattr(os, "utime", failing(errno.EROFS))
    assert [is_compiled(), is_compiled(3.0), is_compiled(3.0)] == [False, True, True]


def test_a_full_disk_is_left_as_it_was(folder, monkeypatch):
    class Full(io.FileIO):
        write = failing(errno.ENOSPC)

    monkeypatch.setattr(cache, "open", Full, raising=False)
    assert is_compiled() and is_compiled() and not list(folder.iterdir())


def test_a_file_in_place_of_the_folder(folder):
    folder.write_text("mine")
    assert is_compiled() and is_compiled() and folder.read_text() == "mine"


def test_a_jax_without_the_api(folder, monkeypatch):
    is_compiled()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert is_compiled() and is_compiled(3.0)


def test_the_least_recently_used_entries_go_first_and_no_other_file_does(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    keys = [hashlib.sha256(bytes([k])).hexdigest() for k in range(4)]
    for age, key in enumerate(keys[:3]):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.program").write_bytes(bytes(5000))
    cache.read(keys[0])
    cache.write(keys[3], bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"notes", keys[0], *keys[2:]}


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(cache_key, "_SOURCE", "edited"),
        lambda patch: patch.setattr(cache_key, "_processor", lambda: ["another"]),
        lambda patch: patch.setattr("jax.__version__", "9.9"),
        lambda patch: patch.setattr("jaxlib.__version__", "9.9"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"),
    ],
)
def test_the_key_follows_all_that_a_program_depends_on(monkeypatch, change):
    before = cache_key.key_of("program", DEVICE)
    assert before != cache_key.key_of("program", jax.devices()[1])
    change(monkeypatch)
    assert cache_key.key_of("program", DEVICE) != before


def test_a_users_family_or_optimiser_is_never_kept(folder, monkeypatch):
    monkeypatch.setitem(
        families.FAMILIES,
        "logistic",
        families.Fittable(declared.logistic, families.Parametrisation),
    )
    y = np.random.default_rng(0).normal(size=50)
    assert fit(y, "logistic").quantile(0.1) < 0
    assert fit(y, "normal", optimizer=optax.sgd(0.1)).converged
    assert not folder.exists()


SCRIPT = """
import sys, jax, numpy as np, twint_jax
from twint_jax.fitting.execution.compiling import compilation

if sys.argv[1] == "loading":
    jax.stages.Lowered.compile = None
before = dict(jax.config.values)
y = np.random.default_rng(0).standard_t(3, (60, 2))
result = twint_jax.fit(y, "multivariate")  # which calls LAPACK
print(result.loglik, twint_jax.fit(y[:, 0], "normal").quantile(0.1))
assert before.items() <= jax.config.values.items()
"""


@pytest.mark.slow
def test_two_processes_at_once_and_then_one_that_compiles_nothing(folder, tmp_path):
    def start(role, **variables):
        command = [sys.executable, "-c", SCRIPT, role]
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | variables)

    def answers(*processes):
        printed = {process.communicate(timeout=300)[0] for process in processes}
        assert not any(process.returncode for process in processes)
        return printed

    jax_cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    printed = answers(start("compiling"), start("compiling", **jax_cache))
    assert len(printed) == 1 and answers(start("loading")) == printed
    # A program that came out of JAX's own cache must not leave a broken entry in ours.
    for entry in folder.iterdir():
        entry.unlink()
    assert answers(start("compiling", **jax_cache)) == answers(start("compiling")) == printed


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "notices"), [(Terminal, 1), (io.StringIO, 0)])
def test_a_long_wait_is_explained_once_on_a_terminal(monkeypatch, stream, notices):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(compilation, "_notice_is_given", threading.Lock())
    compilation.compiled(lambda: None, None, [], DEVICE)
    assert not sys.stderr.getvalue()
    monkeypatch.setattr(compilation, "_PATIENCE", 0.0)
    for _ in range(2):
        compilation.compiled(lambda: time.sleep(0.3), None, [], DEVICE)
    assert sys.stderr.getvalue().count("compiling") == notices


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_compare_compiles_its_families_side_by_side(monkeypatch):
    both_have_begun = threading.Barrier(2, timeout=60)
    waiting = {"normal", "twint"}
    program = programs.program

    def program_once_both_have_begun(signature):
        if waiting and signature.kernel.model.family in waiting:
            waiting.remove(signature.kernel.model.family)
            both_have_begun.wait()
        return program(signature)

    monkeypatch.setattr(programs, "program", program_once_both_have_begun)
    y = np.random.default_rng(0).standard_t(2, 200)
    assert compare(y, ["normal", "twint"]).best == "twint" and not waiting
