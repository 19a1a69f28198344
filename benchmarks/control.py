"""The controller: the cost of a frame by size, and start-up."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Row, best_times
from hil.control.core import Controller
from hil.control.messages import GainUpdate, Link
from hil.control.settings import ControlSettings, ConverterLimits, Setup
from hil.pmu.sample import Sample


def frame_row(sites: int, rate: int = 60) -> Row:
    """The whole core: screens, law, history, covariances and single-lag model.

    Its input is noise, whose spread spectrum takes the logarithm by its slower routes.
    """
    converters = tuple(ConverterLimits(f"C{number}", 1.0, 20.0) for number in range(3))
    names = tuple(f"G{number}" for number in range(sites))
    setup = Setup(names, converters, rate, 60.0, ControlSettings(armed=True))
    random, links, good = np.random.default_rng(0), [Link()] * 3, np.zeros(sites, np.uint8)
    tracemalloc.start()
    controller = Controller(setup)
    memory_mib = tracemalloc.get_traced_memory()[0] >> 20
    tracemalloc.stop()
    longest_s, start_s, first, end = 0.0, 0.0, 30 * rate, 40 * rate
    for index in range(1, end):
        angles, off_hz = random.normal(0, 1e-3, (2, sites))
        time_s = index / rate
        sample = Sample(index, time_s, time_s, angles, np.ones(sites), 60 + off_hz, good)
        if index == first:
            longest_s, start_s = 0.0, time.process_time()
        arrival_s = time.thread_time()
        controller.step(sample, links)
        longest_s = max(longest_s, time.thread_time() - arrival_s)
        for request in controller.outbox:
            if isinstance(request, GainUpdate):
                controller.finish_update(request.sequence, None)
        controller.outbox.clear()
    mean_s = (time.process_time() - start_s) / (end - first)
    refresh_hz = controller.single_lag.refresh_hz
    note = f"longest {longest_s * 1e3:.1f} ms, {memory_mib} MiB, {refresh_hz:.3g} models/s"
    sound = controller.state == "active"
    return Row(
        f"Controller, {sites} machines", f"a frame at {rate}/s", mean_s, 1 / rate, 1, note, sound
    )


def start_up_row() -> Row:
    def python(*arguments: str) -> object:
        return subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    ours_s, peer_s = best_times(
        lambda: python("-m", "hil", "--help"),
        lambda: python("-c", "import numpy"),
        rounds=5,
        clock=time.perf_counter,
    )
    return Row("hil --help", "python -c 'import numpy'", ours_s, peer_s, 1 / 3)


def rows() -> Iterator[Row]:
    yield from map(frame_row, (4, 16, 50, 160))
    yield start_up_row()
