"""Every single line, generator and stabiliser goes out under a settled controller's law."""

import copy
from contextlib import suppress
from functools import cache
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
    StabiliserOutage,
    load_case,
    open_loop_modes,
)
from hil.rig.rig import load_rig

WATCHED_S = 90.0
"""Three minutes after G16 trips, regulation has moved more power than the grid can carry."""
WATCHED_WITHOUT_STABILISER_S = 240.0
LONGEST_S = 900.0
"""A grid that is still unstable when the watch ends is followed until it is not, or for so long."""


@cache
def of_lines_and_generators() -> list[tuple[Event, Linear]]:
    case = load_case("ieee68")
    ends = dict.fromkeys((branch.from_bus, branch.to_bus) for branch in case.branches)
    events: list[Event] = [LineOutage(at_s=0, from_bus=one, to_bus=other) for one, other in ends]
    events += [GeneratorTrip(at_s=0, machine=machine.name) for machine in case.machines]
    return _stable(events)


@cache
def of_stabilisers() -> list[tuple[Event, Linear]]:
    machines = load_case("ieee68").machines
    return _stable([StabiliserOutage(at_s=0, machine=machine.name) for machine in machines])


def _stable(events: list[Event]) -> list[tuple[Event, Linear]]:
    """Those that leave the benchmark whole, with an equilibrium, and stable without control."""
    rig = load_rig("ieee68")
    plant, found = Simulation(rig, 0).plant, []
    for event in events:
        with suppress(InputError, DivergedError):
            changed = copy.deepcopy(plant)
            changed.schedule(event)
            changed.advance(1 / rig.grid.frames_per_s)
            if open_loop_modes(linear := changed.linearise()).stable:
                found.append((event, linear))
    return found


def unstable_s(
    settled: VirtualRun, outages: list[tuple[Event, Linear]], watched_s: float
) -> list[float]:
    """For each outage, how long the controller leaves the grid unstable."""
    gains, delay_s = settled.controller.gains, settled.pmu_delay_s + settled.link_delay_s
    return [
        0.0
        if settled.simulation.true_modes(linear, gains, delay_s).stable
        else _lived(settled, event, watched_s)
        for event, linear in outages
    ]


def _lived(settled: VirtualRun, event: Event, watched_s: float) -> float:
    run = settled.branch()
    run.tampering = NoReserves()
    run.plant.schedule(event)
    run.step()
    timeline = Timeline(run)
    try:
        run.run(watched_s, timeline.follow)
        while timeline.unstable_s == inf and run.time_s < settled.time_s + LONGEST_S:
            run.run(10.0, timeline.follow)
    except DivergedError:
        return inf
    return timeline.unstable_s
