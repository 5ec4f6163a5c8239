"""Check a GPU's answers against the CPU's, and time the two.

python benchmarks/accelerator.py
"""

import sys

import jax
from timing import race
from workloads import WORKLOADS, worst_gap

MOST_GAP = 0.01  # standard errors
CPU_SHARE = 10  # the CPU fits one series in so many, and its time is scaled up


def compare(workloads, device, cpu):
    """Prints a row for each, and returns whether all their answers agree."""
    print(f"JAX {jax.__version__}: {device.device_kind} beside the CPU, in float64.\n")
    print(
        "| Work | Device, ms | CPU, ms | Ratio | Worst gap, standard errors |\n" + "|---" * 5 + "|"
    )
    gaps = []
    for title, make, count in workloads:
        whole, part = make(count), make(count // CPU_SHARE)
        calls = {
            "device": lambda fit=whole: fit(devices=[device]),
            "cpu": lambda fit=part: fit(devices=[cpu]),
        }
        seconds, results = race(calls, rounds=3)
        ours, theirs = seconds["device"], CPU_SHARE * seconds["cpu"]
        gaps.append(worst_gap(results["device"], results["cpu"]))
        times = f"{1e3 * ours:,.0f} | {1e3 * theirs:,.0f} | {theirs / ours:.3g}x faster"
        print(f"| {title} | {times} | {gaps[-1]:.0e} |", flush=True)
    return max(gaps) <= MOST_GAP


if __name__ == "__main__":
    accelerator = jax.devices()[0]
    if accelerator.platform == "cpu":
        sys.exit('JAX finds no accelerator; for an NVIDIA GPU, run pip install "jax[cuda13]".')
    if not compare(WORKLOADS.values(), accelerator, jax.devices("cpu")[0]):
        sys.exit(f"Some estimates differ by over {MOST_GAP} standard errors; please report this.")
    print("\nThe answers agree.")
