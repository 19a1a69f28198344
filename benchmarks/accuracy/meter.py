"""How often the mode meter's 95 % intervals hold the emulator's true damping.

    python -m benchmarks.accuracy.meter [--seeds 20] [--first-seed 1000] [CASE ...]

The exit status is 1 unless they hold it 90-99 % of the time over all the cases run.
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from hil.arrays import Floats
from hil.identify.meter import measure_modes
from hil.identify.mode import Mode
from hil.plant import Emulator, LoadNoise, Modes, Pmus, Settings, load_case, open_loop_modes

WHITE = LoadNoise(correlation_s=0)
ROTOR = Pmus(kind="rotor")
EIGHT = Pmus(machines=("G1", "G3", "G5", "G9", "G11", "G13", "G14", "G16"))


@dataclass(frozen=True)
class Trial:
    grid: str
    settings: Settings
    duration_s: float = 600.0


TRIALS = {
    "ieee68": Trial("ieee68", Settings()),
    "ieee68-white": Trial("ieee68", Settings(loads=WHITE)),
    "ieee68-rotor": Trial("ieee68", Settings(pmus=ROTOR)),
    "ieee68-rotor-white": Trial("ieee68", Settings(pmus=ROTOR, loads=WHITE)),
    "ieee68-8-pmus": Trial("ieee68", Settings(pmus=EIGHT)),
    "ieee68-2-minutes": Trial("ieee68", Settings(), 120.0),
    "ieee68-classical": Trial("ieee68", Settings(machine_model="classical")),
    "kundur": Trial("kundur", Settings()),
    "kundur-white": Trial("kundur", Settings(loads=WHITE)),
    "kundur-rotor": Trial("kundur", Settings(pmus=ROTOR)),
    "kundur-rotor-white": Trial("kundur", Settings(pmus=ROTOR, loads=WHITE)),
    "kundur-1-pmu": Trial("kundur", Settings(pmus=Pmus(machines=("G3",)))),
}


def record(trial: Trial, seed: int) -> tuple[float, dict[str, Floats], Modes]:
    """The step and columns of an ambient run, and the grid's true modes."""
    plant = Emulator(load_case(trial.grid), trial.settings, seed)
    truth = open_loop_modes(plant.linearise())
    plant.advance(30.0)
    frames = []
    for _ in range(round(trial.duration_s / plant.frame_s)):
        plant.advance(plant.frame_s)
        frames.append(plant.measure())
    fields = dict(
        zip(("vmag", "vang", "imag", "iang", "freq"), np.swapaxes(frames, 0, 1), strict=True)
    )
    if trial.settings.pmus.kind == "rotor":
        fields = {"delta": fields["vang"], "omega": fields["freq"] / plant.nominal_hz}
    columns = {
        f"{site}.{quantity}": values[:, place]
        for place, site in enumerate(plant.site_names)
        for quantity, values in fields.items()
    }
    return plant.frame_s, columns, truth


def score(modes: list[Mode], truth: Modes) -> Counter[str]:
    """Pair each reported mode with a true one. One with no partner counts as a missed interval."""
    frequency_error = np.array([m.frequency_hz for m in modes])[:, None] / truth.frequency_hz - 1
    damping_error = np.array([m.damping_ratio for m in modes])[:, None] - truth.damping_ratio
    distance = np.minimum(np.hypot(frequency_error, damping_error), 0.25)
    light = truth.damping_ratio < 0.05
    counts = Counter(reported=len(modes), light=int(light.sum()))
    for found, true in zip(*linear_sum_assignment(distance), strict=True):
        low, high = modes[found].damping_interval
        held = distance[found, true] < 0.25 and low <= truth.damping_ratio[true] <= high
        close = abs(frequency_error[found, true]) < 0.02 and abs(damping_error[found, true]) < 0.015
        counts["held"] += int(held)
        counts["light held"] += int(light[true] and held)
        counts["light close"] += int(light[true] and close)
    explained = ((abs(frequency_error) < 0.05) & (truth.damping_ratio < 0.1)).any(axis=1)
    counts["phantoms"] = sum(
        mode.damping_ratio < 0.05 and not real for mode, real in zip(modes, explained, strict=True)
    )
    return counts


def row(name: str, counts: Counter[str]) -> str:
    def share(part: str, whole: str) -> str:
        return f"{100 * counts[part] / max(counts[whole], 1):.0f} %"

    cells = (
        name,
        counts["reported"],
        share("held", "reported"),
        share("light held", "light"),
        share("light close", "light"),
        counts["phantoms"],
        counts["forced"],
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.meter")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(TRIALS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(TRIALS):
        parser.error(f"no case is named {min(unknown)!r}")

    print("| Case | Modes | Held | Light: held | Light: close | Phantoms | False lines |")
    print("|---|" + "--:|" * 6)
    total: Counter[str] = Counter()
    for name in options.cases or TRIALS:
        counts: Counter[str] = Counter()
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            step_s, columns, truth = record(TRIALS[name], seed)
            reading = measure_modes(step_s, columns)
            counts.update(score(reading.modes, truth), forced=len(reading.forced))
        print(row(name, counts), flush=True)
        total += counts
    print(row("all", total))
    return 0 if 0.90 <= total["held"] / max(total["reported"], 1) <= 0.99 else 1


if __name__ == "__main__":
    sys.exit(main())
