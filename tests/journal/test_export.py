import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import dlsim
from support.journals import VERSION_1, eventful, record, whole_job

from hil.journal import JournalReader
from hil.journal.export import write_designs, write_frames
from hil.recordings import read_recording


@pytest.fixture(scope="module")
def exported(tmp_path_factory, hil):
    made, out = whole_job(), tmp_path_factory.mktemp("export")
    assert hil("export", made.path, "--out", out).returncode == 0
    return made, out


def test_the_recording_holds_the_samples_and_all_power_commanded(exported):
    made, out = exported
    recording = read_recording(out / "recording.csv")
    assert recording.step_s == 1 / 30
    assert recording.columns["G3.vang"] == pytest.approx(
        [s.angle_rad[2] for s in made.samples], abs=1e-6
    )
    assert recording.columns["G1.freq"] == pytest.approx([s.frequency_hz[0] for s in made.samples])
    assert recording.columns["VSC9.probe"] == pytest.approx([c.power_pu[1] for c in made.commands])


def test_the_exported_controller_turns_the_recording_into_the_commands(exported):
    made, out = exported
    stored = json.loads((out / "designs.json").read_text())
    (law,) = [design["controller"] for design in stored["designs"] if design["installed"]]
    columns = read_recording(out / "recording.csv").columns
    signals = np.unwrap([columns[name] for name in law["inputs"]]).T
    _, power_pu, _ = dlsim(
        tuple(law[key] for key in ("A", "B", "C", "D", "dt")), signals - signals[0]
    )
    feedback = np.array([command.power_pu - command.probe_pu for command in made.commands])
    assert (stored["version"], law["outputs"]) == (1, ["VSC7", "VSC9"])
    assert np.abs(feedback[-60:]).max() > 0.01
    assert power_pu[-60:] == pytest.approx(feedback[-60:], abs=1e-4)


def test_hil_design_works_from_the_recording(exported, hil):
    _, out = exported
    done = hil("design", out / "recording.csv", "--json")
    assert json.loads(done.stdout)["controller"]["outputs"] == ["VSC7", "VSC9"]


def test_the_mat_file_holds_what_the_json_does(exported):
    _, out = exported
    stored = json.loads((out / "designs.json").read_text())
    matlab = loadmat(out / "designs.mat", simplify_cells=True)
    assert list(matlab["sites"]) == stored["sites"]
    designs = np.atleast_1d(matlab["designs"])
    for theirs, ours in zip(designs, stored["designs"], strict=True):
        assert theirs["model"]["A"].tolist() == ours["model"]["A"]
        assert theirs["gains"]["angle"].tolist() == ours["gains"]["angle"]
        assert list(theirs["model"]["outputs"]) == ours["model"]["outputs"]
        assert len(ours["model"]["outputs"]) == len(ours["model"]["C"])
        assert len(ours["model"]["inputs"]) == len(ours["model"]["B"][0])


def test_a_span_of_a_run_with_a_silence_and_no_design(tmp_path):
    made = record(tmp_path / "j", eventful)
    with JournalReader(made.path) as journal:
        assert write_frames(journal.run(), tmp_path / "r.csv") == len(made.samples)
        assert write_frames(journal.run(), tmp_path / "r.csv", (0.49, 1.49)) == 30
        assert write_designs(journal.run(), tmp_path / "d.json", tmp_path / "d.mat") == 0
    assert loadmat(tmp_path / "d.mat")["designs"].size == 0


def test_a_stored_journal_of_format_1_is_exported(tmp_path):
    with JournalReader(VERSION_1) as journal:
        assert write_frames(journal.run(1), tmp_path / "r.csv") > 0
        assert write_designs(journal.run(1), tmp_path / "d.json", tmp_path / "d.mat") > 0
