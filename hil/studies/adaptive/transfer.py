"""New England exports more, until the benchmark is unstable without control."""

from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from hil.bench.timeline import Timeline
from hil.bench.virtual import NoReserves, VirtualRun
from hil.control.standby import AWAY_S
from hil.plant import DivergedError, GenerationStep, PmuOutage, load_case

SENDERS, RECEIVER, MORE = tuple(f"G{number}" for number in range(1, 10)), "G16", 0.25
RAMP_S, STEPS = 20.0, 100
"""In one step the grid loses synchronism. These are too close together to stir a mode."""
PMU_DIES_AFTER_S, PMU_DEAD_S = 10.0, 60.0
FOLLOWED_S = 180.0
LOST = -1.0
"""Stands for the damping of a grid that loses synchronism, or drifts away."""


class Way(NamedTuple):
    least_damping: float
    """Under the worst law that acts for as long as a reserve takes to fade in."""
    unstable_s: float


class Held(NamedTuple):
    """After the ramp."""

    open_loop: float
    with_all_pmus: Way
    with_dead_pmu: Way


def ramp(start_s: float) -> list[GenerationStep]:
    powers = {machine.name: machine.p for machine in load_case("ieee68").machines}
    sent = MORE * sum(powers[name] for name in SENDERS)
    shares = dict.fromkeys(SENDERS, MORE) | {RECEIVER: -sent / powers[RECEIVER]}
    return [
        GenerationStep(at_s=start_s + step * RAMP_S / STEPS, machine=name, share=after / before - 1)
        for name, share in shares.items()
        for step, (before, after) in enumerate(pairwise(np.linspace(1, 1 + share, STEPS + 1)))
    ]


def held(settled: VirtualRun, seed: int) -> Held:
    """The seed chooses the PMU."""
    run = settled.branch()
    run.simulation.schedule(*ramp(run.time_s))
    try:
        run.run(RAMP_S)
    except DivergedError:
        return Held(LOST, Way(LOST, inf), Way(LOST, inf))
    whole, site = run.branch(), np.random.default_rng([seed, 0x7A]).choice(run.rig.site_names)
    whole.tampering = NoReserves()
    dies_s = run.time_s + PMU_DIES_AFTER_S
    run.simulation.schedule(PmuOutage(at_s=dies_s, site=str(site), duration_s=PMU_DEAD_S))
    return Held(run.true_modes(closed=False).least_damping, _way(whole), _way(run))


def _way(run: VirtualRun) -> Way:
    timeline = Timeline(run)
    try:
        run.run(FOLLOWED_S, timeline.follow)
    except DivergedError:
        return Way(LOST, inf)
    found = [modes for modes, span_s in timeline.spans() if span_s >= AWAY_S]
    least = min(m.least_damping if m.stable or m.least_damping < 0 else LOST for m in found)
    return Way(least, timeline.unstable_s)
