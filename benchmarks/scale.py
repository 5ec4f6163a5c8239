"""Time and working memory as the input grows. Each size runs in a process of its own."""

import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

HEADER = "| Input | Seconds | ns a point | Working memory, MB |\n" + "|---" * 4 + "|"
SHAPES = {
    "fit": ((2_000, 1000), (20_000, 1000), (200_000, 1000), (1, 10**7)),
    "garch": ((1_000, 2000), (20_000, 2000)),
}


def anonymous_megabytes() -> float:
    """Resident memory that no file backs, which leaves out the mapped input. Linux only."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1e3 for line in lines if "RssAnon" in line), np.nan)


def measure(name: str, path: str) -> None:
    import twint_jax

    data, peak, done = np.load(path, mmap_mode="r"), [anonymous_megabytes()], threading.Event()

    def watch():
        while not done.wait(0.01):
            peak.append(anonymous_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    entry_point = getattr(twint_jax, name)
    entry_point(data[:200])
    start = time.perf_counter()
    result = entry_point(data)
    seconds = time.perf_counter() - start
    done.set()
    assert result.converged.all()
    size = f"`{name}`, {data.shape[0]:,} x {data.shape[1]:,}"
    print(f"| {size} | {seconds:.2f} | {1e9 * seconds / data.size:.0f} | {max(peak):,.0f} |")


def series_for(name: str, count: int, length: int, rng: np.random.Generator) -> np.ndarray:
    from volatility import market

    if name == "garch":
        return market(count, length)
    return rng.standard_t(rng.uniform(2.5, 10, (count, 1)), (count, length))


def rows() -> Iterator[str]:
    rng = np.random.default_rng(0)
    inputs = [(name, shape) for name, shapes in SHAPES.items() for shape in shapes]
    for name, shape in inputs:
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "data.npy")
            data = np.lib.format.open_memmap(path, "w+", float, shape)
            for block in np.split(data, range(2000, len(data), 2000)):
                block[:] = series_for(name, *block.shape, rng)
            data.flush()
            yield subprocess.check_output([sys.executable, __file__, name, path], text=True).strip()


if __name__ == "__main__":
    measure(*sys.argv[1:])
