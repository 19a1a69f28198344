import numpy as np
import pytest

from hil.api import InputError, run_rig
from hil.bench.virtual import VirtualRun
from hil.rig.rig import load_rig

STATCOM = {"mode": "power", "reactive_only": True}


def statcoms(**control):
    plant = {"converters": [{"bus": bus, "limit_pu": 0} for bus in (7, 9)], "fault_bus": None}
    converters = {"VSC7": STATCOM, "VSC9": STATCOM}
    return load_rig("kundur").changed(
        {"converters": converters, "plant": plant, "control": control}
    )


def test_its_commands_reach_the_grid_as_reactive_power_and_are_scored_so():
    run = VirtualRun(statcoms())
    for _ in range(30):
        run.fleet.send(run.time_s, np.zeros(4), np.zeros(4), 1.0, power_pu=[0.3, -0.2])
        active, reactive = run.fleet.tick(1 / 30)
    assert [*active, *reactive] == pytest.approx([0, 0, 0.3, -0.2])
    assert [health.power_pu for health in run.fleet.health()] == pytest.approx([0.3, -0.2])
    assert [health.fault for health in run.fleet.health()] == [None, None]
    linear = run.plant.linearise()
    assert np.array_equal(run.simulation.wired(linear).b[:, :2], linear.b[:, 2:])


def test_it_needs_power_mode_and_has_no_second_channel():
    with pytest.raises(InputError, match='reactive_only needs mode = "power"'):
        statcoms().changed({"converters": {"VSC7": {"mode": "gains"}}})
    with pytest.raises(InputError, match=r"leave out control\.reactive"):
        statcoms(reactive=True)


@pytest.mark.slow
def test_two_statcoms_damp_kundur():
    result = run_rig(statcoms()).as_json()
    assert result["stable"]
    assert result["least_damping_closed"] > 2 * result["least_damping_open"]
    assert result["timeline"][-1]["controller"]["outputs"] == ["VSC7.reactive", "VSC9.reactive"]
