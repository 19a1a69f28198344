"""Every single line and generator goes out under a settled controller's law."""

import copy
from contextlib import suppress
from functools import cache
from itertools import pairwise
from math import inf

from hil.bench.simulation import Simulation
from hil.bench.timeline import Timeline
from hil.bench.virtual import NoReserves, VirtualRun
from hil.errors import InputError
from hil.plant import (
    DivergedError,
    Event,
    GeneratorTrip,
    Linear,
    LineOutage,
    load_case,
    open_loop_modes,
)
from hil.rig.rig import load_rig

WATCHED_S = 90.0


@cache
def stable_outages() -> list[tuple[Event, Linear]]:
    """Those that leave the benchmark whole, with an equilibrium, and stable without control."""
    case, rig = load_case("ieee68"), load_rig("ieee68")
    plant = Simulation(rig, 0).plant
    ends = dict.fromkeys((branch.from_bus, branch.to_bus) for branch in case.branches)
    events: list[Event] = [LineOutage(at_s=0, from_bus=one, to_bus=other) for one, other in ends]
    events += [GeneratorTrip(at_s=0, machine=machine.name) for machine in case.machines]
    found = []
    for event in events:
        with suppress(InputError, DivergedError):
            changed = copy.deepcopy(plant)
            changed.schedule(event)
            changed.advance(1 / rig.grid.frames_per_s)
            if open_loop_modes(linear := changed.linearise()).stable:
                found.append((event, linear))
    return found


def unstable_s(settled: VirtualRun) -> list[float]:
    """For each outage, how long the controller leaves the grid unstable."""
    gains, delay_s = settled.controller.gains, settled.pmu_delay_s + settled.link_delay_s
    return [
        0.0
        if settled.simulation.true_modes(linear, gains, delay_s).stable
        else _lived(settled, event)
        for event, linear in stable_outages()
    ]


def _lived(settled: VirtualRun, event: Event) -> float:
    run = settled.branch()
    run.tampering = NoReserves()
    run.plant.schedule(event)
    run.step()
    timeline = Timeline(run)
    try:
        run.run(WATCHED_S, timeline.follow)
    except DivergedError:
        return inf
    spans = pairwise([*(entry.time_s for entry in timeline.entries), inf])
    return sum(
        end_s - start_s
        for entry, (start_s, end_s) in zip(timeline.entries, spans, strict=True)
        if entry.modes and not entry.modes.stable
    )
