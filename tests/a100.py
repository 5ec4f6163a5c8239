"""Compiles fits for an A100 that is not attached. `python -m tests.a100` prints the docs' table.

Nothing is run on it. This needs the `a100` extra, and a process in which JAX has not yet started.
"""

import argparse
import dataclasses
import json
import os
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.workloads import WORKLOADS
from twint_jax.fitting.estimators import priors
from twint_jax.fitting.execution import hardware, plans

MEMORY = 85_100_068_864
USABLE_MEMORY = int(0.75 * MEMORY)  # the share that JAX takes by default

# The A100-SXM4-80GB's figures, by their names in XLA's GpuDeviceInfoProto.
_FIGURES = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Tuning kernels, and sizing the workspace of CUB's sort, would each need the device itself.
_FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


class _Planned(BaseException):
    """Ends a fit at the moment when its first chunk would be run."""


def absent_device():
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    text = f"gpu_device_info {{ {figures} }} "
    text += 'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return topology.devices[0]


def plan_of(fit, device, memory):
    """The chunks that this fit would run on the device. Any other work runs on the CPU."""
    real_memory_of, within_memory = hardware.memory_of, plans.within_memory
    with_learnt_prior = priors.with_learnt_prior

    def learning_on_the_cpu(task):
        """A pooled fit cannot be planned until its prior has been learnt."""
        learnt = with_learnt_prior(dataclasses.replace(task, devices=None))
        return dataclasses.replace(learnt, devices=task.devices)

    def memory_of(devices):
        return memory if devices == (device,) else real_memory_of(devices)

    def stopping(signature):
        plan = within_memory(signature)
        if signature.devices == (device,):
            raise _Planned(plan)
        return plan

    with (
        mock.patch.object(hardware, "memory_of", memory_of),
        mock.patch.object(plans, "within_memory", stopping),
        mock.patch.object(priors, "with_learnt_prior", learning_on_the_cpu),
    ):
        try:
            fit(devices=[device])
        except _Planned as planned:
            return planned.args[0]
    raise AssertionError("The fit never planned a chunk for the device.")


def figures(name, device, memory=USABLE_MEMORY):
    workload = WORKLOADS[name]
    plan = plan_of(workload.make(workload.count), device, memory)
    code = plan.program._compiled.as_text()
    return {
        "platform": plan.signature.devices[0].platform,
        "series": plan.signature.shapes[0][0],
        "memory": plan.program.memory,
        "threads": plan.threads,
        "calls_host": "_callback" in code,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", nargs="+", choices=WORKLOADS, help="print these ones' figures")
    parser.add_argument("--memory", type=int, default=USABLE_MEMORY, help="with --json, in bytes")
    options = parser.parse_args()
    os.environ.update(XLA_FLAGS=_FLAGS, TWINT_JAX_CACHE_DIR="")
    jax.config.update("jax_platforms", "cpu")
    device = absent_device()
    if options.json:
        print(json.dumps({name: figures(name, device, options.memory) for name in options.json}))
        return
    print("| Work | Series in a chunk | A chunk's memory, MB |\n|---|---|---|")
    for name, workload in WORKLOADS.items():
        found = figures(name, device)
        print(f"| {workload.title} | {found['series']:,} | {found['memory'] / 1e6:,.0f} |")


if __name__ == "__main__":
    main()
