"""How often the mode meter's 95 % intervals hold the emulator's true damping.

    python -m benchmarks.accuracy.meter [--seeds 20] [--first-seed 2000] [CASE ...]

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
from hil.identify.meter.reading import ModeReading
from hil.identify.mode import Mode
from hil.plant import (
    BusFault,
    Emulator,
    Event,
    ForcedOscillation,
    GeneratorTrip,
    LineOutage,
    LoadNoise,
    LoadStep,
    Modes,
    Pmus,
    Settings,
    load_case,
    open_loop_modes,
)

WHITE = LoadNoise(correlation_s=0)
SETTLING_S = 30.0
EVENT_S = SETTLING_S + 15.0
CALM = LoadNoise(share=0.001)
ROTOR = Pmus(kind="rotor")
EIGHT = Pmus(machines=("G1", "G3", "G5", "G9", "G11", "G13", "G14", "G16"))


@dataclass(frozen=True)
class Trial:
    grid: str
    settings: Settings
    duration_s: float = 600.0

    @property
    def forcing(self) -> list[ForcedOscillation]:
        return [event for event in self.settings.events if isinstance(event, ForcedOscillation)]


def forced(machine: str, frequency_hz: float, amplitude_pu: float, start_s: float) -> Settings:
    """A minute of forcing, from `start_s` into the recording."""
    event = ForcedOscillation(
        at_s=SETTLING_S + start_s,
        machine=machine,
        frequency_hz=frequency_hz,
        amplitude_pu=amplitude_pu,
        duration_s=60.0,
    )
    return Settings(events=(event,))


def disturbed(grid: str, event: Event, loads: LoadNoise | None = None) -> Trial:
    return Trial(grid, Settings(events=(event,), loads=loads or LoadNoise()), 60.0)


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
    "ieee68-forced-at-mode-90-s": Trial("ieee68", forced("G13", 0.522, 0.3, 30), 90.0),
    "ieee68-forced-minute": Trial("ieee68", forced("G9", 0.9, 0.2, 300)),
    "kundur-forced-at-mode-90-s": Trial("kundur", forced("G1", 0.627, 0.05, 30), 90.0),
    "kundur-forced-at-mode-minute": Trial("kundur", forced("G1", 0.627, 0.05, 300)),
    "ieee68-fault-60-s": disturbed("ieee68", BusFault(at_s=EVENT_S, bus=53)),
    "ieee68-outage-60-s": disturbed("ieee68", LineOutage(at_s=EVENT_S, from_bus=60, to_bus=61)),
    "ieee68-trip-60-s": disturbed("ieee68", GeneratorTrip(at_s=EVENT_S, machine="G1")),
    "ieee68-calm-fault-60-s": disturbed("ieee68", BusFault(at_s=EVENT_S, bus=53), CALM),
    "kundur-fault-60-s": disturbed("kundur", BusFault(at_s=EVENT_S, bus=8)),
    "kundur-calm-step-60-s": disturbed("kundur", LoadStep(at_s=EVENT_S, bus=7, share=0.1), CALM),
}


def record(trial: Trial, seed: int) -> tuple[float, dict[str, Floats], Modes]:
    """The step and columns of a run, and the grid's true modes after any outage or step."""
    plant = Emulator(load_case(trial.grid), trial.settings, seed)
    truth = open_loop_modes(plant.linearise())
    plant.advance(SETTLING_S)
    frames = []
    for _ in range(round(trial.duration_s / plant.frame_s)):
        plant.advance(plant.frame_s)
        frames.append(plant.measure())
    if any(
        isinstance(event, LineOutage | LoadStep | GeneratorTrip) for event in trial.settings.events
    ):
        truth = open_loop_modes(plant.linearise())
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


def score_lines(reading: ModeReading, trial: Trial) -> Counter[str]:
    """A line is named if its frequency is right to 0.01 Hz, and its start and end to 5 s."""
    counts = Counter(forcings=len(trial.forcing), forced=len(reading.forced))
    for event in trial.forcing:
        start_s = event.at_s - SETTLING_S
        span_s = (start_s, min(start_s + (event.duration_s or 0), trial.duration_s))
        for line in reading.forced:
            # The grid's nonlinearity gives a true line harmonics.
            order = max(1, round(line.frequency_hz / event.frequency_hz))
            if abs(line.frequency_hz / order - event.frequency_hz) < 0.01:
                counts["forced"] -= 1
                timed = np.allclose((line.start_s or 0, line.end_s or 0), span_s, atol=5)
                counts["named"] += order == 1 and timed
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
        f"{counts['named']} of {counts['forcings']}" if counts["forcings"] else "",
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.meter")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(TRIALS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=2000)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(TRIALS):
        parser.error(f"no case is named {min(unknown)!r}")

    print("| Case | Modes | Held | Light: held | Light: close | Phantoms | False lines | Named |")
    print("|---|" + "--:|" * 7)
    total: Counter[str] = Counter()
    for name in options.cases or TRIALS:
        counts: Counter[str] = Counter()
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            step_s, columns, truth = record(TRIALS[name], seed)
            reading = measure_modes(step_s, columns)
            counts.update(score(reading.modes, truth) + score_lines(reading, TRIALS[name]))
        print(row(name, counts), flush=True)
        total += counts
    print(row("all", total))
    return 0 if 0.90 <= total["held"] / max(total["reported"], 1) <= 0.99 else 1


if __name__ == "__main__":
    sys.exit(main())
