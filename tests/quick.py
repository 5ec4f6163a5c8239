"""Settings that make tracing and compiling quicker, which is where the tests' time goes.

`conftest.py` imports this before any array is made. Child processes inherit the environment.
"""

import gc
import os
from collections.abc import Callable

import jax

# Idle BLAS threads spin, and treble the cost of SciPy's fits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# These halve the time of compiling. CI repeats the accuracy table with XLA_FLAGS empty.
QUICK_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 12):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)

# Noting the line of source behind each operation takes a tenth of the time of compiling.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

gc.set_threshold(500_000, 50)  # tracing makes millions of objects, and few of them are garbage


def optimise(is_on):
    """Without LLVM's optimisation the same operations compile in a third of the time."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not is_on)
    jax.config.update("jax_disable_most_optimizations", not is_on)


optimise(False)


def with_a_deep_stack(run: Callable[[], None]) -> None:
    """Python asks the system for memory whenever its calls outgrow a block of 16 kB, and gives it
    back as they return. Tracing is deep, and does that all the time. A huge frame gets a block of
    twice its size, whose other half then holds every call."""
    run()


with_a_deep_stack.__code__ = with_a_deep_stack.__code__.replace(co_stacksize=2**17)
