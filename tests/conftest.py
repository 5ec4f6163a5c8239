import atexit
import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from tests import quick

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # for meshes; all else runs on the first

ROOT = Path(__file__).resolve().parents[1]
MOST_EXECUTABLES = 600  # that one file of tests leaves for the next to use again
SHARED = Path(os.environ.get("TWINT_SHARED", ROOT.parent / "shared"))

# Most of the time goes in compiling, so workers and child processes share one folder of programs.
# JAX's own cache is left off, since under a tenth of its entries would be read again.
if "TWINT_TEST_PROGRAMS" not in os.environ:
    os.environ["TWINT_TEST_PROGRAMS"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["TWINT_TEST_PROGRAMS"], ignore_errors=True)
os.environ["TWINT_JAX_CACHE_DIR"] = os.environ["TWINT_TEST_PROGRAMS"]


def pytest_addoption(parser):
    text = "compile the tests of our own models' fits as a user's fits are compiled"
    parser.addoption("--optimise-fits", action="store_true", help=text)


def pytest_itemcollected(item):
    item.runtest = functools.partial(quick.with_a_deep_stack, item.runtest)


def pytest_collection_finish():
    gc.freeze()  # so that no later collection looks through all that has been imported


def pytest_sessionfinish():
    gc.freeze()  # since pytest ends with five collections, each through all that JAX has kept


@pytest.fixture(autouse=True)
def _optimised_if_marked(request):
    from twint_jax.fitting.execution import programs  # after the settings above

    is_of_fits = request.path.parent.name in ("plain", "regression", "garch")
    is_wanted = bool(request.node.get_closest_marker("optimised"))
    is_wanted |= is_of_fits and request.config.getoption("optimise_fits")
    if is_wanted == jax.config.values["jax_disable_most_optimizations"]:
        programs._kept.cache_clear()  # which holds those of the other kind
        quick.optimise(is_wanted)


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
