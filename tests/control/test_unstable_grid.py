"""Without G2, `kundur` is unstable with no gains, and most laws are then too strong for it."""

import pytest

from hil.bench.virtual import VirtualRun
from hil.plant import GeneratorTrip
from hil.rig.rig import load_rig


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_law_that_a_change_makes_too_strong_is_halved_and_never_given_up(seed):
    run = VirtualRun(load_rig("kundur"), seed)
    assert run.run_until_settled(900)
    run.simulation.schedule(GeneratorTrip(at_s=0, machine="G2"))
    run.run(2)
    assert run.true_modes(closed=False).least_damping < -0.01
    for _ in range(12):
        run.run(10)
        assert run.true_modes().least_damping > 0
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
