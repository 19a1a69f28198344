"""A reviewed law and the operator's orders, between real processes on loopback."""

import json

import pytest
from support.rigs import Started, emulating, private_sockets, write_rig

from hil.api import emulate_test, write_recording
from hil.journal import JournalReader

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _sockets():
    with private_sockets():
        yield


def test_a_law_from_hil_design_damps_the_emulator_with_no_probe(hil, tmp_path):
    rig = write_rig(tmp_path, "kundur", {"control": {"probing": "never"}})
    write_recording(tmp_path / "test.csv", emulate_test("kundur", 400))
    hil("design", tmp_path / "test.csv", "--out", tmp_path / "law.json")
    with emulating(rig) as plant, Started("run", rig, "--law", "law.json", "--json") as run:
        given_s = run.until_status(lambda status: status["has_gains"])["time_s"]
        run.until_status(lambda status: status["time_s"] > given_s + 25 and status["level"] == 1)
        assert "The gains, from law.json, are unverified" in hil("status").stdout
        assert "forbids probing" in hil("probe").stderr
        truth, summary = plant.finish(), run.finish()
    print(truth)
    assert truth["least_damping_open"] < 0.031 and truth["least_damping_closed"] > 0.09
    assert not summary["verified"]
    with JournalReader(tmp_path / "kundur.journal") as journal:
        assert not any(part.commands["probe_pu"].any() for part in journal.run().stretches())
    assert hil("replay", tmp_path / "kundur.journal").returncode == 0


def test_a_design_waits_in_real_time_until_hil_approve(hil, tmp_path):
    cautious = {"approval": True, "probing": "on_order", "listen_s": 10}
    rig = write_rig(tmp_path, "kundur", {"control": cautious, "plant": {"loads": {"share": 0.003}}})
    with emulating(rig) as plant, Started("run", rig, "--json") as run:
        run.until_status(lambda status: status["state"] == "active")
        assert hil("probe").returncode == 0
        made_s = run.until_status(lambda status: status["proposal"], patience_s=600)["time_s"]
        assert "Design 1 waits for hil approve" in hil("status").stdout
        run.until_status(lambda status: status["time_s"] > made_s + 8)
        ordered_s = json.loads(hil("approve", "--design", 1, "--json").stdout)["time_s"]
        run.until_status(lambda status: status["time_s"] > ordered_s + 10 and status["level"] == 1)
        truth = plant.finish()
        run.finish()
    print(truth)
    assert truth["least_damping_closed"] > 2 * truth["least_damping_open"]
    with JournalReader(tmp_path / "kundur.journal") as journal:
        updates = journal.run().records("update")
    assert min(each.time_s for each in updates if not each.value.gains.is_zero) >= ordered_s
