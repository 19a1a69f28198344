"""How often the default method reaches its target under harder conditions than the benchmark's.

    python -m benchmarks.accuracy.control offline field quiet --seeds 20

`offline` designs from one 600 s test with the converters at varied buses, and again with them
offline. `field` runs the controller with a long delay and with half of the PMUs. `quiet` leaves it
on an unchanged grid and counts what it does needlessly.
"""

import argparse
import os
import resource

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from hil.bench.virtual import VirtualRun
from hil.cli.output import print_table
from hil.design.offline import design_from_recording
from hil.errors import Refusal
from hil.plant import Converter, Emulator, Pmus, Settings, load_case
from hil.rig.rig import Rig, load_rig
from hil.studies.adaptive import changes
from hil.studies.adaptive.course import Outcome, follow
from hil.studies.probing import probing_test, true_modes
from hil.studies.study import on_all_cores

DELAY_S = 0.1
TARGET = 0.1
# One converter is drawn from each list: two ends of New England, and the ties to the far areas.
BUSES = ((54, 55, 56, 57, 58, 37, 25, 27), (19, 20, 21, 22, 23, 24, 68, 29), (42, 41))
HALF_OF_THE_PMUS = ["G1", "G3", "G5", "G9", "G13", "G14", "G15", "G16"]


def designed(seed: int, online: bool) -> float | str:
    """The true least damping, or the reason for refusing. The recording holds no link delay."""
    random = np.random.default_rng(seed)
    converters = [Converter(bus=int(random.choice(each)), steady_pu=0.5) for each in BUSES]
    settings = Settings(converters=tuple(converters), pmus=Pmus(rate=50))
    plant = Emulator(load_case("ieee68"), settings, seed)
    try:
        law = design_from_recording(probing_test(plant, 600, online=online), delay_s=DELAY_S)
    except Refusal as refusal:
        return str(refusal)
    modes = true_modes(plant, law, DELAY_S)
    return modes.least_damping if modes.stable else -1.0


def offline(seeds: range, hours: float) -> None:
    runs = [(seed, online) for online in (True, False) for seed in seeds]
    results = on_all_cores(designed, runs, lambda share: None)
    live, dead = results[: len(seeds)], results[len(seeds) :]
    damping = [each for each in live if isinstance(each, float)]
    print("least damping:", *(f"{each:.1%}" if each in damping else each for each in live))
    print(f"reached: {sum(each >= TARGET for each in damping)} of {len(seeds)}")
    print(f"median {np.median(damping):.1%}, worst {min(damping):.1%}")
    refused = sum("never reached the grid" in str(each) for each in dead)
    print(f"refused with the converters offline: {refused} of {len(seeds)}")


def settled(rig: Rig, seed: int) -> Outcome:
    return follow(VirtualRun(rig, seed), changed=False)


def field(seeds: range, hours: float) -> None:
    benchmark = load_rig("ieee68")
    conditions = {
        "200 ms of delay": {"plant": {"pmu_delay_s": 0.12, "link_delay_s": 0.08}},
        "8 of 16 PMUs": {"sources": {"pdc": {"sites": HALF_OF_THE_PMUS}}},
    }
    rows = []
    for name, change in conditions.items():
        runs = [(benchmark.changed(change), seed) for seed in seeds]
        outcomes = on_all_cores(settled, runs, lambda share: None)
        rows.append([name, changes.told(changes.summarise(name, outcomes, TARGET))])
    print_table("The base case under field conditions", ["Condition", "Result"], rows)


def left_alone(seed: int, hours: float) -> list[str]:
    run = VirtualRun(load_rig("ieee68"), seed)
    run.run_until_settled(1500)
    events, peaks_mib = len(run.events), []
    for _ in range(4):
        run.run(hours * 900)
        peaks_mib.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    later = "; ".join(event.text for event in run.events[events:]) or "none"
    memory = ", ".join(f"{peak:.0f}" for peak in peaks_mib)
    return [str(seed), f"{run.true_modes().least_damping:.1%}", memory, later]


def quiet(seeds: range, hours: float) -> None:
    rows = on_all_cores(left_alone, [(seed, hours) for seed in seeds], lambda share: None)
    header = ["Seed", "Least damping", "Peak MiB after each quarter", "Events after settling"]
    print_table(f"{hours:g} hours of an unchanged grid", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (offline, field, quiet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--hours", type=float, default=4.0)
    given = parser.parse_args()
    for part in given.parts:
        parts[part](range(given.first_seed, given.first_seed + given.seeds), given.hours)
