"""The trip of G16 reshapes the benchmark's modes more than any other outage does."""

import pytest

from hil.bench.virtual import NoReserves, VirtualRun
from hil.plant import GeneratorTrip
from hil.rig.rig import load_rig


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_settled_law_leaves_the_grid_stable_when_its_largest_machine_trips(seed):
    run = VirtualRun(load_rig("ieee68"), seed)
    run.tampering = NoReserves()
    assert run.run_until_settled(1300)
    assert run.true_modes().least_damping > 0.1
    run.simulation.schedule(GeneratorTrip(at_s=0, machine="G16"))
    run.run(0.1)
    assert run.true_modes().stable
