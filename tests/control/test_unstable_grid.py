"""Grids that an event leaves unstable with no gains.

Without G2 `kundur` is one, and most laws are then too strong for it.
"""

import pytest

from hil.bench.timeline import Timeline
from hil.bench.virtual import NoJobs, VirtualRun
from hil.plant import DivergedError, GeneratorTrip
from hil.rig.rig import load_rig
from hil.studies.adaptive import transfer


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 10, 34])
def test_a_law_that_a_change_makes_too_strong_is_halved_and_never_given_up(seed):
    run = VirtualRun(load_rig("kundur"), seed)
    assert run.run_until_settled(900)
    run.simulation.schedule(GeneratorTrip(at_s=0, machine="G2"))
    run.run(10)
    assert run.true_modes(closed=False).least_damping < -0.01
    timeline = Timeline(run)
    run.run(120, timeline.follow)
    assert all(entry.modes.stable for entry in timeline.entries)
    assert sum("gains are halved" in event.text for event in run.events) == 1


@pytest.mark.slow
def test_the_halved_law_does_without_the_site_that_lost_its_machine():
    run = VirtualRun(load_rig("kundur"), 101)
    assert run.run_until_settled(900)
    run.run(20)
    assert run.controller.acting.speed[:, 1].all()
    run.simulation.schedule(GeneratorTrip(at_s=0, machine="G2"))
    run.run(10)
    law = run.controller.acting
    assert list(law.speed.any(axis=0) | law.angle.any(axis=0)) == [True, False, True, True]
    assert run.true_modes().least_damping > 0.02


@pytest.mark.slow
def test_once_the_grid_has_settled_neither_its_path_there_nor_a_harmonic_is_shown_as_a_mode():
    run = VirtualRun(load_rig("kundur"), 22)
    assert run.run_until_settled(900)
    run.simulation.schedule(GeneratorTrip(at_s=0, machine="G2"))
    run.run(10)
    assert run.run_until_settled(900)
    low, high = run.controller.status().claim.interval
    assert 0.1 <= low <= run.true_modes().least_damping <= high


@pytest.mark.slow
def test_the_benchmark_keeps_synchronism_through_an_export_that_it_cannot_bear_alone():
    run = VirtualRun(load_rig("ieee68"), 6)
    alone = run.branch()
    assert run.run_until_settled(2.5 * run.rig.control.probe_round_s)
    run.run(30)
    held = transfer.held(run, 6)
    assert held.open_loop < -0.03
    assert max(held.with_all_pmus.unstable_s, held.with_dead_pmu.unstable_s) < 65
    alone.tampering = NoJobs()
    alone.simulation.schedule(*transfer.ramp(0.0))
    with pytest.raises(DivergedError):
        alone.run(transfer.RAMP_S + transfer.FOLLOWED_S)
