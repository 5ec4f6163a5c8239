"""Each entry point compiles for an A100, within the memory that the manual gives."""

import json
import os
import re
import subprocess
import sys

import pytest

from benchmarks.workloads import WORKLOADS
from tests.a100 import USABLE_MEMORY
from tests.conftest import ROOT

pytestmark = pytest.mark.a100


def compiled(names, memory=USABLE_MEMORY):
    """In a process with none of the settings by which the other tests save time."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, "-m", "tests.a100", "--json", *names, "--memory", str(memory)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment, timeout=900))


def in_the_manual(title):
    manual = (ROOT / "docs" / "devices.md").read_text()
    row = re.search(rf"^\| {re.escape(title)} \| ([\d,]+) \| ([\d,]+) \|$", manual, re.MULTILINE)
    series, megabytes = (int(cell.replace(",", "")) for cell in row.groups())
    return series, 1e6 * megabytes


@pytest.fixture(scope="module")
def figures():
    return compiled(WORKLOADS)


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_large_batch_compiles_within_its_memory(name, figures):
    workload, found = WORKLOADS[name], figures[name]
    series, memory = in_the_manual(workload.title)
    assert found["platform"] == "gpu" and not found["calls_host"]
    assert found["series"] == series < 2 * workload.count
    assert memory / 2 < found["memory"] < 1.25 * memory  # which leaves room for a newer compiler
    assert found["threads"] * found["memory"] <= USABLE_MEMORY / 4


def test_a_card_with_less_memory_gets_smaller_chunks():
    memory = 8 * 10**9
    found = compiled(["maximize"], memory)["maximize"]
    assert memory / 16 < found["threads"] * found["memory"] <= memory / 4
