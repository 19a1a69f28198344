"""Reading a recording of 50 PMUs: against numpy's bare parser, and an hour against a quarter."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from hil.recordings import read_recording

SITES, RATE = 50, 30
TYPICAL = {"vmag": 2e5, "vang": 1.0, "imag": 400.0, "iang": 0.8, "freq": 60.0}


def write_minutes(path: Path, minutes: int) -> None:
    """Ten seconds of values come round again: formatting them all would outlast the reading."""
    noise = np.random.default_rng(0).normal(1, 1e-3, (10 * RATE, SITES * len(TYPICAL)))
    values = noise * np.tile(list(TYPICAL.values()), SITES)
    lines = [",".join(f"{value:.8g}" for value in row) for row in values]
    names = (f"S{site}.{quantity}" for site in range(SITES) for quantity in TYPICAL)
    with path.open("w") as file:
        print("time", *names, sep=",", file=file)
        for row in range(minutes * 60 * RATE):
            print(f"{1.7e9 + row / RATE:.3f}", lines[row % len(lines)], sep=",", file=file)


def cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(path: Path, minutes: int) -> tuple[float, str]:
    write_minutes(path, minutes)
    taken_s = cpu_s(lambda: read_recording(path))
    tracemalloc.start()
    read_recording(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        taken_s,
        f"{minutes} min: {path.stat().st_size / 1e6:.0f} MB, peak {peak_bytes / 1e6:.0f} MB",
    )


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.csv")
        quarter_s, quarter_sizes = measure(path, 15)
        bare_s = cpu_s(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
        yield Row(
            "read 15 min of 50 PMUs", "numpy.loadtxt", quarter_s, bare_s, 1 / 3, quarter_sizes
        )
        hour_s, hour_sizes = measure(path, 60)
        yield Row("read 60 min of 50 PMUs", "4 × 15 min", hour_s, 4 * quarter_s, 2 / 3, hour_sizes)
