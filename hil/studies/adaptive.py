"""The paper's Tables I and II on the benchmark: open loop, a fixed design, and the adaptive one.

The controller settles on the base case. Then the grid changes, and nobody tells it. "Fixed" is the
base case's law on the changed grid. Every figure is from the plant's own linearisation.
"""

from dataclasses import dataclass, replace

import numpy as np

from hil.bench.virtual import VirtualRun
from hil.plant import Event, GenerationStep, LineOutage, LoadStep, Modes
from hil.rig.rig import Rig, load_rig
from hil.studies.study import Case, Progress, Study, on_all_cores
from hil.view import charts
from hil.view.blocks import Html, columns, percent, section

DEFAULT_SEEDS = 5
ALLOWED_S = 900.0
LEAST_SHARE = 0.9
BYSTANDER_DAMPING = 0.2

BASE = "base"
TIE_60_61, TIE_53_54, LOAD_THEN_TIE = "60-61 out", "53-54 out", "load change, then 53-54 out"
CHANGES = {54: (TIE_60_61, TIE_53_54, LOAD_THEN_TIE), 56: (TIE_53_54, LOAD_THEN_TIE)}
"""By the bus of the first converter. The others are at 20 and 42."""


@dataclass(frozen=True)
class Outcome:
    open_loop: Modes
    fixed: Modes
    adaptive: Modes
    reached_s: float | None
    """From the change until the target was met for good."""
    always_stable: bool
    tripped: bool

    def bystander_loss(self, target: float) -> float:
        """The most that a mode between the target and 20 % lost, each matched to its nearest."""
        before, after = (_poles(modes) for modes in (self.open_loop, self.adaptive))
        damping = self.open_loop.damping_ratio
        bystanders = (damping >= target) & (damping < BYSTANDER_DAMPING)
        twins = np.abs(before[bystanders, None] - after).argmin(axis=1)
        return float((damping[bystanders] - self.adaptive.damping_ratio[twins]).max(initial=0))


def _poles(modes: Modes) -> np.ndarray:
    slope = -modes.damping_ratio / np.sqrt(1 - modes.damping_ratio**2)
    return modes.frequency_hz * (slope + 1j)


def events_of(change: str, at_s: float) -> list[Event]:
    if change == TIE_60_61:
        return [LineOutage(at_s=at_s, from_bus=60, to_bus=61)]
    if change == TIE_53_54:
        return [LineOutage(at_s=at_s, from_bus=53, to_bus=54)]
    return [
        LoadStep(at_s=at_s, bus=17, share=0.1),
        *(GenerationStep(at_s=at_s, machine=name, share=0.1) for name in ("G8", "G9", "G10")),
        LineOutage(at_s=at_s + 1, from_bus=53, to_bus=54),
    ]


def rig_with_converters(*buses: int) -> Rig:
    """The benchmark with its three converters moved to these buses."""
    rig = load_rig("ieee68")
    assert rig.plant and rig.plant.converters
    moved = [
        converter.model_dump() | {"bus": bus}
        for converter, bus in zip(rig.plant.converters, buses, strict=True)
    ]
    return rig.changed({"plant": {"converters": moved}})


def follow(run: VirtualRun, changed: bool) -> Outcome:
    """Run until the controller has settled, or the time is up, scoring every law it installs."""
    start_s, target = run.time_s, run.rig.control.target_damping
    run.run(2.0)
    fixed = modes = run.true_modes()
    gains, stable = run.controller.gains, modes.stable
    reached_s = 0.0 if modes.least_damping >= target else None
    unnoticed, tripped = changed, False
    while run.time_s - start_s < ALLOWED_S:
        run.run(1.0)
        status = run.controller.status()
        tripped |= status.state == "tripped"
        if run.controller.gains is not gains:
            gains, modes = run.controller.gains, run.true_modes()
            stable &= modes.stable
            met = modes.least_damping >= target
            reached_s = (run.time_s - start_s if reached_s is None else reached_s) if met else None
        unnoticed &= status.settled
        if status.settled and not unnoticed:
            break
    open_loop = run.true_modes(closed=False)
    if tripped:
        modes, reached_s = open_loop, None
    return Outcome(open_loop, fixed, modes, reached_s, stable, tripped)


def one_seed(first_bus: int, seed: int) -> dict[str, Outcome]:
    run = VirtualRun(rig_with_converters(first_bus, 20, 42), seed)
    base = follow(run, changed=False)
    outcomes = {BASE: replace(base, fixed=base.adaptive)}
    run.run(30.0)
    for change in CHANGES[first_bus]:
        branch = run.branch()
        branch.plant.schedule(*events_of(change, branch.time_s))
        outcomes[change] = follow(branch, changed=True)
    return outcomes


def run(seeds: range, progress: Progress) -> Study:
    target = load_rig("ieee68").control.target_damping
    arguments = [(bus, seed) for bus in CHANGES for seed in seeds]
    by_case: dict[str, list[Outcome]] = {}
    for (bus, _), outcomes in zip(
        arguments, on_all_cores(one_seed, arguments, progress), strict=True
    ):
        for change, outcome in outcomes.items():
            by_case.setdefault(f"{change}; converters at {bus}, 20, 42", []).append(outcome)
    cases = [summarise(name, outcomes, target) for name, outcomes in by_case.items()]
    plots = [_plot(name, outcomes, target) for name, outcomes in by_case.items()]
    return Study(
        "Damping while the grid changes",
        cases,
        HEADER,
        [row(case) for case in cases],
        [section("The true modes of every run", columns(*plots))],
    )


def summarise(name: str, outcomes: list[Outcome], target: float) -> Case:
    adaptive = [each.adaptive.least_damping for each in outcomes]
    times_s = [each.reached_s for each in outcomes if each.reached_s is not None]
    open_loop = outcomes[0].open_loop.least_damping
    unstable = sum(not each.always_stable for each in outcomes)
    worse = sum(damping < open_loop for damping in adaptive)
    figures = {
        "runs": len(outcomes),
        "reached": len(times_s),
        "least_damping_open": open_loop,
        "least_damping_fixed": float(np.median([each.fixed.least_damping for each in outcomes])),
        "least_damping_adaptive": float(np.median(adaptive)),
        "least_damping_adaptive_runs": adaptive,
        "slowest_s": max(times_s, default=None),
        "most_lost_by_other_modes": max(each.bystander_loss(target) for each in outcomes),
        "ever_unstable": unstable,
        "worse_than_open": worse,
        "tripped": sum(each.tripped for each in outcomes),
    }
    return Case(name, len(times_s) >= LEAST_SHARE * len(outcomes) and not unstable + worse, figures)


HEADER = [
    "Case",
    "Open",
    "Fixed",
    "Adaptive",
    "Worst",
    "Reached",
    "Slowest",
    "Others lose",
    "Unstable",
]


def row(case: Case) -> list[str]:
    figures = case.figures
    return [
        case.name,
        *(percent(figures[f"least_damping_{kind}"]) for kind in ("open", "fixed", "adaptive")),
        percent(min(figures["least_damping_adaptive_runs"])),
        f"{figures['reached']} of {figures['runs']}",
        "–" if figures["slowest_s"] is None else f"{figures['slowest_s']:.0f} s",
        percent(figures["most_lost_by_other_modes"]),
        str(figures["ever_unstable"]),
    ]


def _plot(name: str, outcomes: list[Outcome], target: float) -> Html:
    def pooled(label: str, runs: list[Modes], colour: str) -> charts.ModeSet:
        frequency_hz = np.concatenate([modes.frequency_hz for modes in runs])
        damping = np.concatenate([modes.damping_ratio for modes in runs])
        return charts.ModeSet(label, frequency_hz, damping, colour)

    sets = [
        pooled("Open loop", [outcomes[0].open_loop], charts.BEFORE),
        pooled("Fixed", [each.fixed for each in outcomes], charts.GUIDE),
        pooled("Adaptive", [each.adaptive for each in outcomes], charts.AFTER),
    ]
    return charts.chart(name, charts.mode_map(sets, target))
