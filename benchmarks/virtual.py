"""A frame of virtual time, against the controller and the emulator doing their parts of it alone.

The difference is what the wires cost: C37.118 out and in, the loop, the drivers and the firmware.
"""

import copy
import time

from benchmarks.harness import Row
from hil.api import load_rig
from hil.bench.virtual import NoJobs, VirtualRun
from hil.control.messages import Command
from hil.loop.loop import Input, Output
from hil.pmu.sample import Sample

ROUNDS, ROUND_S = 12, 4.0


def rows() -> list[Row]:
    run = VirtualRun(load_rig("ieee68"), seed=1)
    run.tampering = NoJobs()
    run.run(20.0)
    times_s = [_round(run) for _ in range(ROUNDS)]
    whole_s, controller_s, emulator_s = map(min, zip(*times_s, strict=True))
    note = f"controller {controller_s * 1e6:.0f} µs, emulator {emulator_s * 1e6:.0f} µs"
    work, peer = "Virtual time, ieee68, one frame", "controller and emulator alone"
    sound = run.controller.state == "probing"
    return [Row(work, peer, whole_s, controller_s + emulator_s, 1 / 1.5, note, sound)]


def _round(run: VirtualRun) -> tuple[float, float, float]:
    """The time for a frame of the whole and of each part, over the same stretch of the run."""
    outputs: list[Output] = []

    def keep(_: Input, more: list[Output]) -> None:
        outputs.extend(more)

    controller, emulator, rehearsal = (
        copy.deepcopy(run.controller),
        copy.deepcopy(run.plant),
        run.branch(),
    )
    rehearsal.loop.tap = keep
    rehearsal.run(ROUND_S)
    samples = [each for each in outputs if isinstance(each, Sample)]
    powers_pu = [each.power_pu for each in outputs if isinstance(each, Command)]
    links = run.loop.links

    start_s = time.process_time()
    run.run(ROUND_S)
    run_end_s = time.process_time()
    for sample in samples:
        controller.step(sample, links)
        controller.outbox.clear()
    controller_end_s = time.process_time()
    for power_pu in powers_pu:
        emulator.step(power_pu)
    end_s = time.process_time()
    frames = len(samples)
    return (
        (run_end_s - start_s) / frames,
        (controller_end_s - run_end_s) / frames,
        (end_s - controller_end_s) / frames,
    )
