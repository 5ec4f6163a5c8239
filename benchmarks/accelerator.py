"""Check a GPU's answers against the CPU's, and time the two.

python benchmarks/accelerator.py
"""

import functools
import os
import sys

import jax
from fits import plain_lbfgs
from timing import race
from trials import header, line, quietly
from workloads import WORKLOADS, worst_gap

MOST_GAP = 0.01  # standard errors


def _milliseconds(seconds):
    return "" if seconds is None else f"{1e3 * seconds:,.0f}"


def _by_lbfgs(data, device):
    """It is timed from host memory, as our fits are."""
    minima = jax.jit(jax.vmap(plain_lbfgs))

    def call():
        with jax.enable_x64():
            return jax.device_get(minima(jax.device_put(data, device)))

    return call


def _timed(workload, device, cpu):
    """The seconds for the whole batch in each way, and the gap between the device and the CPU."""
    whole = workload.make(workload.count)
    part = workload.make(workload.count // workload.cpu_share)
    calls = {
        "device": functools.partial(quietly, whole, devices=[device]),
        "cpu": functools.partial(quietly, part, devices=[cpu]),
    }
    if workload.aim is not None:
        calls["float32"] = functools.partial(calls["device"], dtype="float32")
    if workload.has_lbfgs:
        calls["lbfgs"] = _by_lbfgs(*whole.args, device)
    seconds, results = race(calls, rounds=3)
    seconds["cpu"] *= workload.cpu_share
    return seconds, worst_gap(results["device"], results["cpu"])


def compare(workloads, device, cpu):
    """Prints a row for each, and returns whether all their answers agree."""
    print(f"JAX {jax.__version__}: {device.device_kind}, beside {os.cpu_count()} cores.")
    print("Times are in milliseconds, from host memory, and in float64 unless a column says not.")
    columns = "Device", "In float32", "Aim", "vmapped `optax.lbfgs`", "CPU"
    print(header("Work", *columns, "Device over CPU", "Worst gap, standard errors"))
    gaps = []
    for workload in workloads:
        seconds, gap = _timed(workload, device, cpu)
        gaps.append(gap)
        seconds["aim"] = workload.aim
        times = (seconds.get(way) for way in ("device", "float32", "aim", "lbfgs", "cpu"))
        ratio = f"{seconds['cpu'] / seconds['device']:.3g}x faster"
        print(line(workload.title, *map(_milliseconds, times), ratio, f"{gap:.0e}"), flush=True)
    return max(gaps) <= MOST_GAP


if __name__ == "__main__":
    accelerator = jax.devices()[0]
    if accelerator.platform == "cpu":
        sys.exit('JAX finds no accelerator; for an NVIDIA GPU, run pip install "jax[cuda13]".')
    if not compare(WORKLOADS.values(), accelerator, jax.devices("cpu")[0]):
        sys.exit(f"Some estimates differ by over {MOST_GAP} standard errors; please report this.")
    print("\nThe answers agree.")
