import atexit
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if jax.__version_info__ < (0, 12):
    # These halve the time of compiling. CI repeats the accuracy table with XLA_FLAGS empty.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", quick)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # for meshes; all else runs on the first

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("TWINT_SHARED", ROOT.parent / "shared"))

# Our own programs go in a temporary folder, which workers and child processes inherit.
if "TWINT_TEST_PROGRAMS" not in os.environ:
    os.environ["TWINT_TEST_PROGRAMS"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["TWINT_TEST_PROGRAMS"], ignore_errors=True)
os.environ["TWINT_JAX_CACHE_DIR"] = os.environ["TWINT_TEST_PROGRAMS"]

# Most of the time goes in compiling, so workers and later runs share what has been compiled.
if not jax.config.jax_compilation_cache_dir:
    jax.config.update("jax_compilation_cache_dir", str(ROOT / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture(scope="session")
def shared():
    """Reads a table that cannot be distributed with the project, or skips the test."""

    def read(name, **options):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not distributed; set TWINT_SHARED to the folder that holds it")
        return pd.read_csv(SHARED / name, **options)

    return read


@pytest.fixture
def signatures(monkeypatch):
    """Those of the programs that are asked for."""
    from twint_jax.fitting.execution import programs  # after the settings above

    asked = set()
    program = programs.program
    monkeypatch.setattr(programs, "program", lambda own: asked.add(own) or program(own))
    return asked


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules that run very many small programs, to test how they fit together."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    # Thousands of live executables exhaust a process's memory maps.
    yield
    jax.clear_caches()
