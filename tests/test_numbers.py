"""Wherever a public function takes a float, it takes an integer or a numpy scalar too."""

import json

import numpy as np
import pytest
from support.converters import EPOCH_S, endpoints
from support.probed import probed

from firmware_bridge.virtual import VirtualFleet
from hil import api
from hil.identify.single_lag import SingleLagEstimator
from hil.plant import BusFault, Emulator, Settings, closed_loop_modes, load_case
from hil.pmu import Configuration, Phasor, Receiver, Site, Station, StreamEncoder

each_kind = pytest.mark.parametrize("kind", [int, np.int64, np.float32, np.float64])


@pytest.fixture(scope="module")
def law():
    return api.design_law(probed()[1], limit_pu=1.0, delay_s=0.0, target=0.125).as_json()


@each_kind
def test_design_law(kind, law):
    target = np.float32(0.125)
    found = api.design_law(probed()[1], limit_pu=kind(1), delay_s=kind(0), target=target)
    assert json.dumps(found.as_json()) == json.dumps(law)


@each_kind
def test_emulate_test_and_reading_it_back(kind, tmp_path):
    recording = api.emulate_test("kundur", kind(2), seed=np.int64(3))
    expected = api.emulate_test("kundur", 2.0, seed=3)
    np.testing.assert_array_equal(recording.columns["G1.freq"], expected.columns["G1.freq"])
    api.write_recording(tmp_path / "test.csv", recording)
    assert api.read_recording(tmp_path / "test.csv", rate=kind(30)).step_s == 1 / 30


@each_kind
def test_a_changed_rig(kind):
    changes = {"probe_rms_pu": kind(2), "paper": {"start_gains": np.full((2, 4), kind(3))}}
    control = api.load_rig("kundur").changed({"control": changes}).control
    assert (control.probe_rms_pu, control.paper.start_gains) == (2, ((3,) * 4,) * 2)


@each_kind
def test_the_emulator(kind):
    def run(number):
        events = [BusFault(at_s=number(1), bus=8)]
        grid = Emulator(load_case("kundur"), Settings(link_delay_s=number(1), events=events), 1)
        grid.step([number(1), number(0)])
        grid.advance(number(2))
        law = number(1), [], [], [], np.ones((2, 8))
        modes = closed_loop_modes(grid.linearise(), law, number(1))
        return grid.time_s, grid.measure().angle_rad.tolist(), modes.poles.tolist()

    assert run(kind) == run(float)


@each_kind
def test_the_single_lag_estimator(kind):
    estimator = SingleLagEstimator(2, kind(10), kind(1), kind(30))
    assert json.dumps([estimator.lag_s, estimator.refresh_interval_s]) == "[1.0, 0.1]"


@each_kind
def test_the_receiver(kind):
    encoder = StreamEncoder(Configuration(7, (Station("North", 1, (Phasor("V"),)),), 50))
    receiver = Receiver({"G1": Site("pdc", "North")}, 50, kind(1))
    receiver.feed("pdc", b"".join(encoder.configuration_frames()), kind(0))
    frames = b"".join(encoder.data_frame(index, kind(1), kind(2), kind(60)) for index in range(5))
    assert receiver.feed("pdc", frames, kind(1))[-1].angle_rad.tolist() == [2]


@each_kind
def test_a_fleet(kind):
    fleet = VirtualFleet(endpoints([""]), 1, kind(10), timeout_s=kind(1))
    assert fleet.update_gains([[1]], [[0]], activate_s=kind(EPOCH_S), ramp_s=kind(0)).accepted
    for frame in range(30):
        fleet.send(EPOCH_S + frame / 10, [0.5], [0], kind(1))
        power_pu, _ = fleet.tick(0.1)
    assert power_pu == [0.5]
