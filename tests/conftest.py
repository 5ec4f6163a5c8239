import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers, which start later. Idle BLAS threads spin, and treble the cost of SciPy's fits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# These halve the time of compiling. CI repeats the accuracy table with XLA_FLAGS empty.
QUICK_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 12):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # for meshes; all else runs on the first
gc.set_threshold(50_000, 20)  # tracing makes millions of objects, and few of them are garbage

ROOT = Path(__file__).resolve().parents[1]
MOST_EXECUTABLES = 600  # that one file of tests leaves for the next to use again
SHARED = Path(os.environ.get("TWINT_SHARED", ROOT.parent / "shared"))

# Most of the time goes in compiling, so workers and child processes share one folder of programs.
# JAX's own cache is left off, since under a tenth of its entries would be read again.
if "TWINT_TEST_PROGRAMS" not in os.environ:
    os.environ["TWINT_TEST_PROGRAMS"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["TWINT_TEST_PROGRAMS"], ignore_errors=True)
os.environ["TWINT_JAX_CACHE_DIR"] = os.environ["TWINT_TEST_PROGRAMS"]


def optimise(is_on):
    """Without LLVM's optimisation the same operations compile in a third of the time."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not is_on)  # for child processes
    jax.config.update("jax_disable_most_optimizations", not is_on)


optimise(False)
# Noting the line of source behind each operation takes a tenth of the time of compiling.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_addoption(parser):
    text = "compile the tests of our own models' fits as a user's fits are compiled"
    parser.addoption("--optimise-fits", action="store_true", help=text)


def pytest_collection_finish():
    gc.freeze()  # so that no later collection looks through all that has been imported


@pytest.fixture(autouse=True)
def _optimised_if_marked(request):
    from twint_jax.fitting.execution import programs  # after the settings above

    is_of_fits = request.path.parent.name in ("plain", "regression", "garch")
    is_wanted = bool(request.node.get_closest_marker("optimised"))
    is_wanted |= is_of_fits and request.config.getoption("optimise_fits")
    if is_wanted == jax.config.values["jax_disable_most_optimizations"]:
        programs._kept.cache_clear()  # which holds those of the other kind
        optimise(is_wanted)


def shared_path(name):
    """A file that cannot be distributed with the project. A test skips without it, unless the
    folder was named."""
    if not (SHARED / name).exists():
        if "TWINT_SHARED" in os.environ:
            pytest.fail(f"TWINT_SHARED is {SHARED}, which lacks {name}")
        pytest.skip(f"{name} is not distributed; set TWINT_SHARED to the folder that holds it")
    return SHARED / name


@pytest.fixture(scope="session")
def shared():
    return lambda name, **options: pd.read_csv(shared_path(name), **options)


@pytest.fixture
def rng():
    """Each test has its own, so that its data do not depend on which others have run."""
    return np.random.default_rng(100)


@pytest.fixture
def signatures(monkeypatch):
    """The signatures of the fits that are run, whether compiled whole or driven from Python."""
    from twint_jax.fitting.execution import solving

    asked = set()
    signature_of = solving._signature

    def noting(task, load):
        asked.add(signature := signature_of(task, load))
        return signature

    monkeypatch.setattr(solving, "_signature", noting)
    return asked


@pytest.fixture
def as_one_program(monkeypatch):
    """Calls a fit with its function and search compiled together, however small it is."""
    from twint_jax.fitting.execution import shapes

    def call(fit, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(shapes, "is_driven_from_python", lambda task, load: False)
            return fit(*arguments, **options)

    return call


@pytest.fixture
def executables(monkeypatch):
    """What XLA makes for the programs that are new to this process."""
    from twint_jax.fitting.execution.compiling import compilation

    made = []
    compiled = compilation.compiled
    monkeypatch.setattr(compilation, "compiled", lambda *a: made.append(compiled(*a)) or made[-1])
    return made


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of live executables would exhaust a process's memory maps."""
    yield
    if len(jax.devices()[0].client.live_executables()) > MOST_EXECUTABLES:
        jax.clear_caches()
        gc.collect()
