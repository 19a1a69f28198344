"""PMUs and converters are lost under a settled controller."""

import numpy as np

from hil.bench.virtual import VirtualRun
from hil.plant import ConverterOutage, Event, PmuOutage

SWITCHED_S = 2.0
BURST_S, OUT_SHARE, BURSTS_FOR_S = 10.0, 0.01, 600.0


def without_each_pmu(settled: VirtualRun) -> list[float]:
    return _without(settled, [PmuOutage(at_s=0, site=name) for name in settled.rig.site_names])


def without_each_converter(settled: VirtualRun) -> list[float]:
    names = settled.rig.converters
    return _without(settled, [ConverterOutage(at_s=0, converter=name) for name in names])


def _without(settled: VirtualRun, losses: list[Event]) -> list[float]:
    """The true least damping a moment after each loss."""
    linear, found = settled.plant.linearise(), []
    for loss in losses:
        run = settled.branch()
        run.simulation.schedule(loss)
        run.run(SWITCHED_S)
        delay_s = run.pmu_delay_s + run.link_delay_s
        modes = run.simulation.true_modes(linear, run.controller.acting, delay_s)
        found.append(modes.least_damping if modes.stable else -1.0)
    return found


def acting_through_bursts(settled: VirtualRun, seed: int) -> float:
    """The share of the time for which a law acts, while each PMU drops out now and then."""
    run, random = settled.branch(), np.random.default_rng([seed, 0xB0257])
    for site in run.rig.site_names:
        count = random.poisson(OUT_SHARE * BURSTS_FOR_S / BURST_S)
        starts_s = run.time_s + random.uniform(0, BURSTS_FOR_S, count)
        run.simulation.schedule(
            *(PmuOutage(at_s=at_s, site=site, duration_s=BURST_S) for at_s in starts_s.tolist())
        )
    acted: list[bool] = []
    run.run(BURSTS_FOR_S, lambda run: acted.append(run.controller.acting is not None))
    return sum(acted) / len(acted)
