"""What users stored with release 1 opens whole."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from support.release1 import STORED

from firmware_bridge.profile import load_profile
from hil.api import design_law, load_rig, read_recording
from hil.journal import JournalReader, last_verified
from hil.plant import Emulator, load_case, open_loop_modes


def stored(name):
    return json.loads((STORED / name).read_text())


def assert_holds(opened, written, path=""):
    """Every value that was written stands at its place in what was opened."""
    if isinstance(written, dict):
        for key, value in written.items():
            assert_holds(opened[key], value, f"{path}.{key}")
    elif isinstance(written, list):
        assert len(opened) == len(written), path
        for inner, value in zip(opened, written, strict=True):
            assert_holds(inner, value, f"{path}[]")
    elif isinstance(written, float):
        assert opened == pytest.approx(written, rel=1e-9, abs=1e-12), path
    elif isinstance(opened, dict):  # a site may be written as its name alone
        assert opened["name"] == written, path
    else:
        assert opened == written, path


@pytest.mark.parametrize("path", sorted(STORED.glob("rigs/*.toml")), ids=lambda path: path.stem)
def test_a_rig(path):
    assert_holds(load_rig(path).model_dump(), tomllib.loads(path.read_text()))


def test_a_case():
    case = load_case(STORED / "case.toml")
    assert_holds(case.model_dump(), tomllib.loads((STORED / "case.toml").read_text()))
    assert open_loop_modes(Emulator(case).linearise()).least_damping == pytest.approx(
        0.03, abs=1e-3
    )


def test_a_profile():
    profile = load_profile("profile.toml", STORED)
    assert_holds(profile.model_dump(), tomllib.loads((STORED / "profile.toml").read_text()))


@pytest.fixture
def journal(tmp_path):
    return shutil.copy(STORED / "journal.sqlite", tmp_path / "run.journal")


def test_a_journal_holds_its_events_and_its_verified_law(journal):
    with JournalReader(journal) as reader:
        assert len(reader.run().events()) == 14
    gains = stored("designs.json")["designs"][-1]["gains"]
    assert last_verified(journal).design.gains.speed.tolist() == gains["speed"]


def test_a_journal_replays_reports_and_exports_as_it_did(journal, hil, tmp_path):
    replayed = json.loads(hil("replay", journal, "--json").stdout)
    assert replayed["same"]
    assert replayed["exact"] + replayed["partial"] == 2720
    assert hil("report", journal, "--out", tmp_path / "report.html").returncode == 0
    assert hil("export", journal, "--out", tmp_path, "--end", 70).returncode == 0
    assert_holds(json.loads((tmp_path / "designs.json").read_text()), stored("designs.json"))
    old, new = (
        read_recording(STORED / "recording.csv.gz"),
        read_recording(tmp_path / "recording.csv"),
    )
    assert len(old.time_s) == 701
    for name, values in old.columns.items():
        np.testing.assert_array_equal(new.columns[name], values)


def test_a_law_is_still_exported_in_the_same_form():
    old = stored("law.json")
    new = design_law(read_recording(STORED / "recording.csv.gz")).as_json()
    assert old.keys() <= new.keys()
    assert old["margins"].keys() <= new["margins"].keys()
    for key in ("dt", "inputs", "outputs"):
        assert new["controller"][key] == old["controller"][key]
    for key in "ABCD":
        assert np.shape(new["controller"][key]) == np.shape(old["controller"][key])
