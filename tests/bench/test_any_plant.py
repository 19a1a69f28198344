"""`run_rig` on a linear case, and on a plant that has only the members that the manual lists."""

import json

import numpy as np
import pytest
from support.linear_cases import ring_rig, saved

from hil.api import InputError, Measurement, run_rig
from hil.bench.virtual import VirtualRun
from hil.plant.linear_case import load_linear_case
from hil.plant.linear_plant import LinearPlant

OUTAGES = [
    {"kind": "pmu_outage", "site": "S1", "at_s": 1, "duration_s": 1},
    {"kind": "converter_outage", "converter": "B1", "at_s": 3},
]


class Bare:
    def __init__(self, folder, dead=()):
        self._grid, self._dead = LinearPlant(load_linear_case(saved(folder))), list(dead)
        self.site_names, self.converter_names = ["S1", "S2", "S3"], ["B1", "B2"]
        self.nominal_hz, self.time_s, self.link_delay_s = 50, 0.0, 0.0
        self.commands = []

    def command(self, power_pu, reactive_pu=None):
        self.commands.append((self.link_delay_s, list(power_pu)))

    def advance(self, duration_s):
        self._grid.advance(duration_s)
        self.time_s += duration_s

    def measure(self):
        rows = np.array(self._grid.measure())
        rows[:, self._dead] = np.nan
        return Measurement(*rows)


def said(result):
    return " ".join(event["text"] for event in result["events"])


def test_a_bare_plant_runs_for_exactly_as_long_as_asked_and_has_no_truth(tmp_path):
    plant = Bare(tmp_path)
    result = run_rig(ring_rig(tmp_path), plant=plant, seconds=2.4).as_json()
    assert (plant.time_s, result["time_s"]) == pytest.approx((2.4, 2.4))
    nothing = {"time_s": 0, "controller": None, "least_damping": None, "stable": None}
    assert json.loads(json.dumps(result))["timeline"] == [nothing]
    assert {"meets_target", "least_damping", "interval"} <= set(result["claim"])
    assert result["target_met"] is False


def test_the_rigs_delays_and_order_apply_to_a_bare_plant(tmp_path):
    plant = Bare(tmp_path)
    run = VirtualRun(ring_rig(tmp_path, pmu_delay_s=0.05, link_delay_s=0.1), plant=plant)
    run.run(1)
    # The frame arrives 10 ms into the second period after it was measured.
    assert plant.commands[-1][0] == pytest.approx(0.11)
    run.simulation.command([0.2, 0.1], [0, 0], 0.0)
    assert plant.commands[-1][1] == [0.1, 0.2]


def test_a_site_whose_measurement_is_nan_is_missed(tmp_path):
    result = run_rig(ring_rig(tmp_path), plant=Bare(tmp_path, dead=[1]), seconds=2)
    assert "PMU S2" in said(result.as_json()) + result.status.activity


@pytest.mark.parametrize("bare", [False, True])
def test_devices_can_be_taken_out_on_any_plant(tmp_path, bare):
    rig = ring_rig(tmp_path, case=None if bare else saved(tmp_path).name, events=OUTAGES)
    result = run_rig(rig, plant=Bare(tmp_path) if bare else None, seconds=5).as_json()
    assert "PMU S1" in said(result)
    assert "converter B1" in said(result)
    assert [entry["time_s"] for entry in result["timeline"]] == [0, 1, 2, 3]
    # The stiffer mode of the ring is at 5.5 rad/s, and decays at 0.15 /s.
    truth = None if bare else pytest.approx(0.15 / 28.9**0.5, rel=0.02)
    assert [entry["least_damping"] for entry in result["timeline"]] == [truth] * 4


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"nominal_hz": 60}, "the plant runs at 60 Hz"),
        ({"site_names": ["S1", "S2", "X"]}, "the plant has no site S3"),
        ({"measure": lambda: [1, 2]}, "must give a Measurement"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(tmp_path, changes, complaint):
    plant = Bare(tmp_path)
    vars(plant).update(changes)
    with pytest.raises(InputError, match=complaint):
        run_rig(ring_rig(tmp_path), plant=plant, seconds=1)


def test_what_is_missing_is_named(tmp_path):
    with pytest.raises(InputError, match="has no site_names"):
        run_rig(ring_rig(tmp_path), plant=object(), seconds=1)
    with pytest.raises(InputError, match=r"plant\.case is missing"):
        run_rig(ring_rig(tmp_path), seconds=1)
    fault = {"kind": "bus_fault", "bus": 1, "at_s": 1}
    with pytest.raises(InputError, match="no schedule"):
        run_rig(ring_rig(tmp_path, events=[fault]), plant=Bare(tmp_path), seconds=1)
