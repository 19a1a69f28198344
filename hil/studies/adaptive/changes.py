"""The paper's Tables I and II: the grid changes under a settled controller, and nobody tells it."""

from math import inf

import numpy as np

from hil.bench.virtual import NoReserves, VirtualRun
from hil.plant import Event, GenerationStep, LineOutage, LoadStep, Modes
from hil.rig.rig import Rig, load_rig
from hil.studies.adaptive.course import Outcome, follow
from hil.studies.study import Case
from hil.view import charts
from hil.view.blocks import Html, percent

FOLLOWED_S = 300.0
LEAST_SHARE = 0.9

BASE = "base"
TIE_60_61, TIE_53_54, LOAD_THEN_TIE = "60-61 out", "53-54 out", "load change, then 53-54 out"
CHANGES = {54: (TIE_60_61, TIE_53_54, LOAD_THEN_TIE), 56: (TIE_53_54, LOAD_THEN_TIE)}
"""By the bus of the first converter. The others are at 20 and 42."""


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


def after(change: str, settled: VirtualRun) -> Outcome:
    run = settled.branch()
    run.tampering = NoReserves()
    run.plant.schedule(*events_of(change, run.time_s))
    return follow(run, changed=True, allowed_s=FOLLOWED_S)


def summarise(name: str, outcomes: list[Outcome], target: float) -> Case:
    adaptive = [each.adaptive.least_damping for each in outcomes]
    times_s = [time_s for each in outcomes if (time_s := each.reached_s(target)) < inf]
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
        "courses": [each.course for each in outcomes],
    }
    return Case(name, len(times_s) >= LEAST_SHARE * len(outcomes) and not unstable + worse, figures)


def told(case: Case) -> str:
    figures = case.figures
    kinds = ("open", "fixed", "adaptive")
    medians = ", ".join(f"{kind} {percent(figures[f'least_damping_{kind}'])}" for kind in kinds)
    slowest = f" within {figures['slowest_s']:.0f} s" if figures["reached"] else ""
    return (
        f"{medians} (worst {percent(min(figures['least_damping_adaptive_runs']))}); "
        f"{figures['reached']} of {figures['runs']} reach the target{slowest}; "
        f"{figures['ever_unstable']} ever unstable"
    )


def plot(name: str, outcomes: list[Outcome], target: float) -> Html:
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
