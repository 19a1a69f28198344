import pytest

from hil.bench.ringdown import ring_down
from hil.bench.virtual import VirtualRun
from hil.rig.rig import load_rig

pytest.importorskip("tops")


@pytest.mark.slow
def test_the_inter_area_mode_in_tops_rings_down_at_the_target():
    run = VirtualRun(load_rig("tops39"), seed=1)
    run.run(280)
    ringing = ring_down(run, bus=16)
    before, after = (
        min(mode.damping_ratio for mode in fit if mode.frequency_hz < 0.8)
        for fit in (ringing.open_fit, ringing.closed_fit)
    )
    assert before == pytest.approx(0.031, abs=0.005)
    assert after >= 0.1
