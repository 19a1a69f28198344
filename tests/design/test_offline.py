import json

import numpy as np
import pytest
from scipy import signal
from support.grids import case
from support.probed import DELAY_S, edited, probed

from hil.control import probe
from hil.design.offline import design_from_recording
from hil.errors import InputError, Refusal
from hil.plant import Emulator, Frequency, Pmus, Settings
from hil.recordings import Recording, write_recording
from hil.studies.probing import probing_test, true_modes


@pytest.mark.parametrize(
    "settings",
    [
        {"pmus": Pmus(rate=10)},
        {"pmus": Pmus(rate=120, machines=("G1", "G3"))},
        {"pmus": Pmus(rate=25, noise=0), "frequency": Frequency(nominal_hz=50, offset_hz=0.3)},
    ],
    ids=["10 frames a second", "two PMUs at 120", "noiseless at 50.3 Hz"],
)
def test_the_inter_area_mode_is_damped_from_any_ordinary_test(settings):
    plant, recording = probed(**settings)
    modes = true_modes(plant, design_from_recording(recording), DELAY_S)
    assert modes.stable
    assert modes.damping_ratio[modes.frequency_hz < 0.9].min() >= 0.1


def test_a_delay_that_the_recording_lacks_is_designed_for():
    plant, recording = probed(link_delay_s=0.0)
    told, untold = (design_from_recording(recording, delay_s=each) for each in (0.33, 0.0))
    assert true_modes(plant, told, 0.33).least_damping >= 0.1
    assert true_modes(plant, untold, 0.33).least_damping < 0.08


def test_a_probe_that_stops_at_1_6_hz_will_do(monkeypatch):
    monkeypatch.setattr(probe, "BAND_HZ", (0.1, 1.6))
    monkeypatch.setattr(probe, "_lines", probe._lines.__wrapped__)  # or its cache would answer
    plant, recording = probed.__wrapped__("ieee68", 600, pmus=Pmus(kind="rotor"))
    assert true_modes(plant, design_from_recording(recording), DELAY_S).least_damping >= 0.1


def test_gaps_a_spike_and_a_dead_pmu_do_not_spoil_it():
    def spoil(columns):
        for values in columns.values():
            values[3000:3300] = values[::97] = np.nan
        columns["G1.vang"][5000] += 1.0
        columns["G2.freq"][:] = 60.0

    plant, recording = probed()
    law = design_from_recording(edited(recording, spoil))
    assert not [name for name in law.inputs if name.startswith("G2")]
    assert true_modes(plant, law, DELAY_S).least_damping >= 0.1


def test_rotor_columns_give_the_same_law_in_their_own_units():
    _, recording = probed(pmus=Pmus(rate=50, kind="rotor"))
    columns = {
        name.replace(".vang", ".delta").replace(".freq", ".omega"): values
        / (60 if ".freq" in name else 1)
        for name, values in recording.columns.items()
    }
    in_hz = design_from_recording(recording).controller.D
    law = design_from_recording(Recording(recording.time_s, columns))
    assert law.inputs[0] == "G1.delta" and law.inputs[4] == "G1.omega"
    np.testing.assert_allclose(law.controller.D, in_hz * np.repeat([1, 60], 4), rtol=1e-3)


def test_the_law_ignores_a_common_offset_and_washes_out_a_new_steady_state():
    law = design_from_recording(probed()[1]).controller
    system = (law.A, law.B, law.C, law.D, law.dt)
    common = np.outer(np.arange(900), np.repeat([0.1, 0.0], 4)) + np.repeat([0, 0.5], 4)
    assert abs(signal.dlsim(system, common)[1]).max() < 1e-9
    step = signal.dlsim(system, np.tile(np.eye(8)[0], (900, 1)))[1]
    assert abs(step[-1]).max() < 1e-5 * abs(step).max()


@pytest.mark.parametrize("name", ["kundur", "ieee68"])
def test_a_test_whose_converters_were_offline_is_refused(name):
    with pytest.raises(Refusal, match="never reached the grid"):
        design_from_recording(probed(name, online=False)[1])


def test_a_probe_that_was_too_weak_is_not_blamed_on_the_converters():
    plant = Emulator(case("kundur"), Settings(pmus=Pmus(rate=30)), 1)
    with pytest.raises(Refusal, match="the probe was too weak"):
        design_from_recording(probing_test(plant, 120, rms_pu=0.0005))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (
            lambda columns: [columns.pop(name) for name in ("VSC7.probe", "VSC9.probe")],
            "no probing",
        ),
        (lambda columns: [columns.pop(f"G{n}.freq") for n in (1, 2, 3)], "two sites or more"),
        (lambda columns: columns["VSC7.probe"][900:].fill(np.nan), "too short"),
        (lambda columns: columns.update({"VSC7.probe": columns["VSC9.probe"]}), "probed alike"),
    ],
)
def test_a_recording_that_lacks_something_is_refused_by_name(edit, cause):
    with pytest.raises(Refusal, match=cause):
        design_from_recording(edited(probed()[1], edit))


@pytest.mark.parametrize("option", [{"delay_s": 100}, {"target": 10}, {"limit_pu": -1}])
def test_an_option_in_the_wrong_unit_is_bad_input(option):
    with pytest.raises(InputError, match="is not"):
        design_from_recording(probed()[1], **option)


@pytest.mark.parametrize("band_hz", [(1.0, 0.5), (0.0, 1.0), (0.1, 60), (0.5,), (0.1, np.nan)])
def test_a_band_that_is_none_is_bad_input(band_hz):
    with pytest.raises(InputError, match="a band is two rising frequencies"):
        design_from_recording(probed()[1], band_hz=band_hz)


def test_the_command_prints_and_saves_the_law(hil, tmp_path):
    test, saved = tmp_path / "test.csv", tmp_path / "law.json"
    write_recording(test, probed()[1])
    assert "Accepted" in hil("design", test, "--out", saved, check=True).stdout
    answer = json.loads(hil("design", test, "--json", check=True).stdout)
    assert answer == json.loads(saved.read_text())
    assert answer["accepted"] and answer["version"] == 1
    law = answer["controller"]
    assert law["dt"] == pytest.approx(1 / 30)
    assert np.shape(law["D"]) == (len(law["outputs"]), len(law["inputs"])) == (2, 8)
    assert hil("design", test, "--out", test).returncode == 2


def test_the_command_refuses_with_status_3(hil, tmp_path):
    write_recording(tmp_path / "test.csv", probed(online=False)[1])
    done = hil("design", tmp_path / "test.csv", "--json")
    assert done.returncode == 3
    assert json.loads(done.stdout)["accepted"] is False
